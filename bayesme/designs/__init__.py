"""The study designs. None imports another."""
