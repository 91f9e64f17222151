"""Default priors and starting values."""
