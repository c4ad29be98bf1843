"""Gaussian priors for an unknown curve, chosen by marginal likelihood."""
