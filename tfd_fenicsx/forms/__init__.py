"""A Caputo derivative in any UFL form: its steps, checkpoints and gradients."""
