"""Checks of the coefficients on the mesh."""
