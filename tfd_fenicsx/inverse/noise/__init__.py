"""The readings' noise: its covariance, and its outliers."""
