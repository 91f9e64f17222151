"""What every way of integrating a joint model offers.

| Plan              | Its independent units                                    |
|-------------------|----------------------------------------------------------|
| `RowPlan`         | Rows, or matched sets of rows                            |
| `SetPlan`         | Rows whose outcomes are joined in tested or matched sets |
| `PoolPlan`        | Pools whose members were read only together              |
| `GroupPlan`       | Rows or pools that group effects or shared values link   |
| `CaseControl`     | Pools that were formed within outcome, or sets of those  |
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.engine.rows import Sample


class Plan(Protocol):
    """A model's integrals. A higher `level` has more nodes, and so is more accurate and slower."""

    @property
    def finest_level(self) -> int:
        """The highest level that is worth its cost."""

    @property
    def coarsest_level(self) -> int:
        """The lowest level, which is below zero where a very rough rule may do with a correction."""

    def log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of each unit's log density of its outcomes and readings."""

    def outcome_log_likelihood(self, level: int) -> list[Block]:
        """Return the blocks of each unit's log density of its outcomes, given its covariates' readings."""

    def draw(self, names: Sequence[str], draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Draw each true value given the data, as (draws, rows). `draws` is (draws, the parameters in `names`)."""


class PooledOutcome(Plan, Protocol):
    """What a joint model asks of its `CaseControl`, which it cannot import because that holds a joint model."""

    @property
    def case(self) -> Array:
        """Each pool's outcome."""

    def simulate(self, names: Sequence[str], draws: Array, rng: np.random.Generator) -> Sample:
        """Simulate the pools' outcomes and readings, for each row of `draws`."""
