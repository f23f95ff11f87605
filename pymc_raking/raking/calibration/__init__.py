"""Raking weights to moments: the dual of raking a table, on any terms."""
