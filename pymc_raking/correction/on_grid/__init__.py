"""The correction through fitted densities, raked on a grid."""
