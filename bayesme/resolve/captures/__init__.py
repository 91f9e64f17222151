"""Capture histories, from the layouts and the files that field workers keep."""
