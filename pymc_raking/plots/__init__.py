"""Figures of results. Nothing here runs inference."""
