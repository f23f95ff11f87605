"""Comparison, diagnostics and plots."""
