"""The questions that are put to a finished fit, and the warnings that follow."""
