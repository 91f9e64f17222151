"""Saved fits. docs/files.md describes their formats."""
