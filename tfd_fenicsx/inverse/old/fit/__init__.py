"""The fit: penalised least squares with its own choice of prior. It imports no DOLFINx."""
