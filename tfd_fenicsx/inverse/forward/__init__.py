"""The fit's forward map, from the unknowns to the readings."""
