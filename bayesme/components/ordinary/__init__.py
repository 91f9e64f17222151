"""Ordinary regressions on exact covariates, which the reference estimators fit many times."""
