"""From error models and the columns that they name to measurements and checked readings."""
