"""Plug-in, posterior and bootstrap inference, and their results."""
