"""Families as PyMC models, with their maximum likelihood, scores and posterior draws."""
