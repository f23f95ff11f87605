"""Draws of gamma, pushed through raking to draws of theta."""
