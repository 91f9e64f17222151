"""Regression on covariates that were measured with error."""
