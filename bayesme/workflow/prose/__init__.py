"""A model in words: as it is printed, and as a paper's methods section would give it."""
