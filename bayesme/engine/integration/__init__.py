"""Closed forms and rules by which true values are integrated out."""
