"""Adaptive quadrature, for features that are narrower than the cells."""
