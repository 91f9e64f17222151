"""Models whose rows share group effects, or one true value for each group."""
