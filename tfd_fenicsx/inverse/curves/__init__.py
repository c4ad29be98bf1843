"""The fit of free curves, by a Kalman filter and smoother on the linearised model."""
