"""A user's own PyMC or bambi model as one log-likelihood a person: its maximum, and its draws."""
