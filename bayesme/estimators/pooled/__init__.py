"""The published estimators of this design."""
