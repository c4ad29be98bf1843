"""Hyper-reduction: greedy bases and empirical interpolation (EIM), for non-affine terms."""
