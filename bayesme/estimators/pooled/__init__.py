"""The published estimators for an outcome that is assayed in pools."""
