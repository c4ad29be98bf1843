"""The linear solver for `shift M + K`, and what it needs to know of the spectrum."""
