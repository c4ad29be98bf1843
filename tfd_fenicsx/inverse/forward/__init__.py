"""The fit's forward map, from the unknowns to the readings, and its adjoint."""
