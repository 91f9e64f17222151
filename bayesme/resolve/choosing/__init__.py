"""The parts of a true value's model that are chosen from the data."""
