"""Errors, display, parameters and graph evaluation: what every other layer uses."""
