"""The dense fit of free curves, until the filter replaces it."""
