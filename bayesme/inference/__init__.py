"""Posteriors and maxima of any likelihood. This layer knows only parameters and blocks."""
