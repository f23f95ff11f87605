"""Moment conditions, and solving them under a raked distribution."""
