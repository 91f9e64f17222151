"""Rows that stand for more than themselves: frequencies, and the design of a survey."""
