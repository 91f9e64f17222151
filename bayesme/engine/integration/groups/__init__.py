"""Integrals over values that several rows share: group effects, and one true value for each group."""
