"""Rows whose outcomes are known, or were sampled, only set by set: tested pools and matched sets."""
