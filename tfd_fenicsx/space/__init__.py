"""Space discretisation: forms, the linear solver, sensors, and the two models."""
