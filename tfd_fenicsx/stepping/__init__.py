"""Time steps: uniform, adaptive and graded. It imports no DOLFINx."""
