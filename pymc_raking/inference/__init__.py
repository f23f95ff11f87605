"""Plug-in, posterior and resampling, each written once for any correction."""
