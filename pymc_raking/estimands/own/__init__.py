"""Estimands that are the user's own code, and take the stayers as a DataFrame."""
