"""Recover the potential from readings: a file per method, and one result type."""
