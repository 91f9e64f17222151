"""What a regression refuses or warns of: in its readings, in its error models, and in its fits."""
