"""The default estimator: every frame, under its own noise, in one Gaussian estimate."""
