"""What a fit needs for free curves, beside its scalar unknowns."""
