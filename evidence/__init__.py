"""The simulations behind docs/evidence.md."""
