"""Ordinary regressions, many at once: for starting values, checks and the reference estimators."""
