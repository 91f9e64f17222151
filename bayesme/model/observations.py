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
    """How many identical units each label stands for."""
    are_groups: bool = False
    conditional: Callable[[str, int], Sequence[Block]] | None = None
    """Set if these units are not the likelihood's. Takes a score and a level of integration, and gives their blocks."""

    @property
    def size(self) -> int:
        return len(self.labels) if self.counts is None else int(self.counts.sum())

    def expand(self, values: Any) -> Any:
        """Repeat each entry of the last axis, which follows `labels`, once for every unit that it stands for."""
        if self.counts is None:
            return values
        return values[..., np.repeat(np.arange(len(self.labels)), self.counts)]

    @property
    def expanded_labels(self) -> pd.Index:
        return self.labels if self.counts is None else self.labels.repeat(self.counts)

    @property
    def remark(self) -> str:
        if not self.are_groups:
            return ""
        given = "" if self.conditional is None else ", given the effects of the factors that cross it"
        return (
            f"Cross-validation leaves out one whole {self.unit} at a time{given}, and so scores predictions for a "
            "new one."
        )


def in_order(observations: Observations) -> dict[str, Array]:
    """Return `observed`, with members and replicates in an order that does not depend on the rows'."""
    observed = observations.observed
    if observations.has_members:
        order = np.lexsort([observed[name] for name in sorted(observed)], axis=1)
        return {name: np.take_along_axis(values, order, axis=1) for name, values in observed.items()}
    ordered = {}
    for position, (name, values) in enumerate(observed.items()):
        # The columns of a discrete outcome are occasions or categories, so their order matters.
        is_discrete_outcome = position == 0 and not observations.continuous
        has_replicates = values.ndim == 2 and not is_discrete_outcome
        ordered[name] = np.sort(values, axis=1) if has_replicates else values
    return ordered
