"""Specimens that were assayed in pools: their tables, their assays and their default priors."""
