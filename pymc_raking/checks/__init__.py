"""Verdicts on results. Nothing here runs inference."""
