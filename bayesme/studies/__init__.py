"""Repeated simulation, for any design: to plan a study, or to test a method."""

from bayesme.studies.budget import PoolSizes, pool_sizes
from bayesme.studies.results import Study
from bayesme.studies.runner import run

__all__ = ["PoolSizes", "Study", "pool_sizes", "run"]
