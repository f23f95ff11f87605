"""The families of `Regression`, one a file."""
