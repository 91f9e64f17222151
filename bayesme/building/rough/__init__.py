"""Rough estimates, from which come starting values, the scale of default priors and the range of the nodes."""
