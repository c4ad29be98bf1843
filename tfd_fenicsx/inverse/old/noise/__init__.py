"""The readings' noise: its covariance, its outliers, and bins that average it."""
