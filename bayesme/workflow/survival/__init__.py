"""The checks and plots of a survival outcome, in any design."""
