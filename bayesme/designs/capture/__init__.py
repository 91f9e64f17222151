"""The size of a closed population, when capture depends on covariates that may be noisy or missing."""
