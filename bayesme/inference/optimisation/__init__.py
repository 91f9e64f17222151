"""Searches for modes and maxima."""
