"""The models that a skilled user would write by hand, and how they are run."""
