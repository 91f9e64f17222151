"""Integrals over all the members of a pool."""
