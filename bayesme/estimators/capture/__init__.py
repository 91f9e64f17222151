"""The published estimators of a population's size from captures and recaptures."""
