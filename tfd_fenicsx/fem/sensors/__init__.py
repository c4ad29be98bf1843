"""Sensors as linear functionals of the finite element solution."""
