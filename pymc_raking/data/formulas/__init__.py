"""Text that names columns: formulas, and the Python inside them and inside expressions."""
