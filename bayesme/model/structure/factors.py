"""Columns of ids that sort a table's rows into groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.data import table
from bayesme.model.structure.grouping import Groups


def _keys(frame: pd.DataFrame, columns: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([table.identifiers(frame[column]) for column in columns])


@dataclass(frozen=True)
class Factor:
    """Several columns give a group for each combination of their ids."""

    columns: tuple[str, ...]
    groups: Groups
    ids: pd.DataFrame
    """Those of each group."""

    @classmethod
    def read(cls, frame: pd.DataFrame, columns: Sequence[str]) -> "Factor":
        """The columns must exist, and have no gaps."""
        ids = [
            table.covariate(frame, name, categorical=True) if table.is_text(frame[name]) else frame[name].to_numpy()
            for name in columns
        ]
        codes = np.array([pd.factorize(own, sort=True)[0] for own in ids])
        _, first, index = np.unique(codes, axis=1, return_index=True, return_inverse=True)
        own = frame[list(columns)].iloc[first]
        labels = own.iloc[:, 0].tolist() if len(columns) == 1 else [":".join(key) for key in _keys(own, columns)]
        return cls(tuple(columns), Groups(index.ravel(), pd.Index(labels, name=":".join(columns))), own)

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @cached_property
    def _known(self) -> pd.Series:
        known = pd.Series(np.arange(len(self.ids)), _keys(self.ids, self.columns))
        return known[~known.index.duplicated()]

    def find(self, frame: pd.DataFrame) -> Array:
        """Return the group of each of some new rows, or -1 where it is new, empty or has no column."""
        if not set(self.columns) <= set(frame.columns):
            return np.full(len(frame), -1)
        found = self._known.reindex(_keys(frame, self.columns), fill_value=-1).to_numpy()
        return np.where(frame[list(self.columns)].isna().any(axis=1), -1, found)
