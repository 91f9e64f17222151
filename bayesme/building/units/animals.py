"""The animals of a trapping study: their captures, and what was read of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.readings import CovariateReadings, is_plain_noise, without_known_bias
from bayesme.data import table
from bayesme.model.measurement.sharing import by_group
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class Animals:
    frame: pd.DataFrame
    """The exact covariates, under the animals' labels."""
    captures: Array
    """(animals, occasions), or each animal's number of captures."""
    occasion_data: pd.DataFrame
    records: Groups
    """The animal to which each row of the log of captures belongs."""
    readings: Sequence[CovariateReadings]
    """The covariates' readings, with a row for each record."""

    @property
    def occasions(self) -> list[Any]:
        return self.occasion_data.index.tolist()

    @property
    def histories(self) -> Array | None:
        return self.captures if self.captures.ndim == 2 else None

    @cached_property
    def counts(self) -> Array:
        return self.captures if self.histories is None else self.histories.sum(axis=1)

    @property
    def is_removal(self) -> bool:
        """Whether none was recaptured, as when each is taken away."""
        return not (self.counts > 1).any()

    @property
    def first_catches(self) -> Array:
        """The number of new animals on each occasion."""
        assert self.histories is not None
        return np.bincount(self.histories.argmax(axis=1), minlength=len(self.occasions))

    @cached_property
    def plain_readings(self) -> dict[str, CovariateReadings]:
        """The readings whose error is plain noise, by animal and less any known bias."""
        plain = [readings for readings in self.readings if is_plain_noise(readings)]
        return {readings.name: without_known_bias(readings, self.records) for readings in plain}

    @cached_property
    def typical(self) -> dict[str, Array]:
        """Each animal's true values roughly, or NaN."""
        typical = {}
        for readings in self.readings:
            plain = self.plain_readings.get(readings.name)
            typical[readings.name] = by_group(readings, self.records).typical if plain is None else plain.mean
        return typical


def total_members(frame: pd.DataFrame, by: Sequence[str]) -> dict[str, Array]:
    """Return which animals each total counts: N itself, and N in each group of the covariates `by`."""
    members = {"N": np.ones(len(frame), dtype=bool)}
    for name in by:
        levels = frame[name].drop_duplicates().sort_values()
        for level, label in zip(levels, table.identifiers(levels), strict=True):
            members[f"N[{name}={label}]"] = (frame[name] == level).to_numpy()
    return members
