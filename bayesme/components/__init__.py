"""The parts from which a design describes its model."""
