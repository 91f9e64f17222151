"""An exposure that several labs measured, in unmatched people or matched sets."""
