"""The joint model as PyMC models."""
