"""Samplers, maximum likelihood and integration rules. Nothing here knows a design, a table or a `Model`."""
