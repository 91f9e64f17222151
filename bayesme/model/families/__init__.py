"""Distributions of true values and of outcomes."""
