"""The people of a calibration study: their labs, readings, outcomes and matched sets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.model.data import Data
from bayesme.model.error_models.labs import REFERENCE
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class People:
    frame: pd.DataFrame
    outcome: Array
    studies: tuple[str, ...]
    study: Array
    """Each person's study, by its position in `studies`."""
    readings: Array
    """(people, 2): the local reading and the reference one, NaN where there is none."""
    unit: Array
    """Each person's matched set, by its position in `labels`; with no sets, the person's own position."""
    labels: pd.Index

    @property
    def labs(self) -> tuple[str, ...]:
        return (*self.studies, REFERENCE)

    @cached_property
    def lab(self) -> Array:
        """(people, 2): the lab of each reading, by position in `labs`."""
        return np.column_stack([self.study, np.full(len(self.study), len(self.studies))])

    @cached_property
    def in_study(self) -> Array:
        return np.eye(len(self.studies))[self.study]

    @cached_property
    def is_reassayed(self) -> Array:
        """Whether each person has both a local reading and a reference one."""
        return ~np.isnan(self.readings).any(axis=1)

    @cached_property
    def mean_reading(self) -> Array:
        return np.nanmean(self.readings, axis=1)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.unit, self.labels)

    @property
    def size(self) -> Array:
        return self.groups.size

    @cached_property
    def cases(self) -> Array:
        """The number of cases in each unit."""
        return np.bincount(self.unit, self.outcome).astype(int)

    def reassays(self, study: int) -> Array:
        """Return the readings of those whom both labs measured, in the study at this position."""
        return self.readings[self.is_reassayed & (self.study == study)]


def people_of(data: Data, frame: pd.DataFrame) -> People:
    assert data.studies is not None
    assert data.outcome is not None
    (recorded,) = data.readings.values()
    units = Groups(np.arange(len(frame)), frame.index) if data.sets is None else data.sets
    studies = tuple(data.studies.labels)
    return People(frame, data.outcome, studies, data.studies.index, recorded.values, units.index, units.labels)
