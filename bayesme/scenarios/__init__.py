"""Simulated studies, written from the papers and independent of the library's own simulator."""
