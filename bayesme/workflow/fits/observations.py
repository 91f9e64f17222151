"""What a likelihood scores."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block


@dataclass(frozen=True)
class Observations:
    """What the likelihood scores. Only fits that agree in all of this can be compared.

    Parameters
    ----------
    unit : str
        What one unit is, such as "row".
    labels : pandas.Index
    observed : dict
        Arrays by name and scale, as "log(y)"; the first is the outcome. Their first axis is the units.
    given : tuple of str
        What is conditioned on, and not scored, such as Berkson readings.
    continuous : bool
        Whether the outcome has a density, and not a probability.
    has_members : bool
        Whether a second axis is the unit's members, the same in every array. Otherwise it is a reading's replicates.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> sites = bm.extending.Observations("site", pd.Index(["a", "b"]), {"found": np.array([0, 3])})
    """

    unit: str
    labels: pd.Index
    observed: Mapping[str, Array]
    given: tuple[str, ...] = ()
    continuous: bool = False
    has_members: bool = False


@dataclass(frozen=True)
class LeftOut:
    """The units that cross-validation leaves out, one at a time."""

    unit: str
    labels: pd.Index
    counts: Array | None = None
    """How many identical units each stands for."""
    are_groups: bool = False
    conditional: Callable[[str, int], Sequence[Block]] | None = None
    """Where they are not the likelihood's own units: takes a score and a level, and gives their blocks."""

    @property
    def size(self) -> int:
        return len(self.labels) if self.counts is None else int(self.counts.sum())

    def each(self, values: Any) -> Any:
        """Repeat a last axis of `labels` for the identical units."""
        return values if self.counts is None else values[..., np.repeat(np.arange(len(self.labels)), self.counts)]

    @property
    def each_label(self) -> pd.Index:
        return self.labels if self.counts is None else self.labels.repeat(self.counts)

    @property
    def remark(self) -> str:
        if not self.are_groups:
            return ""
        given = ", given the effects of the factors that cross it" * (self.conditional is not None)
        return (
            f"Cross-validation leaves out one whole {self.unit} at a time{given}, and so scores predictions for a "
            "new one."
        )


def in_order(observations: Observations) -> dict[str, Array]:
    """Return `observed`, with members and replicates in an order that does not depend on the rows'."""
    if observations.has_members:
        order = np.lexsort([observations.observed[name] for name in sorted(observations.observed)], axis=1)
        return {name: np.take_along_axis(values, order, axis=1) for name, values in observations.observed.items()}
    # The columns of a discrete outcome are occasions or categories.
    return {
        name: np.sort(values, axis=1) if values.ndim == 2 and (i or observations.continuous) else values
        for i, (name, values) in enumerate(observations.observed.items())
    }
