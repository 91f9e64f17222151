"""PyTensor expressions, and their evaluation on NumPy with no compile."""
