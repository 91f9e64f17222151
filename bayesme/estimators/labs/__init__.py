"""The published estimators for studies whose labs are calibrated by re-assays."""
