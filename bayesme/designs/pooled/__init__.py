"""Regression for individuals, from assays of their pooled specimens."""
