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
    """A grouping of rows by one or more columns, with a group for each combination of their ids."""

    columns: tuple[str, ...]
    groups: Groups
    ids: pd.DataFrame
    """The ids of each group, in a row of its own."""

    @classmethod
    def read(cls, frame: pd.DataFrame, columns: Sequence[str]) -> "Factor":
        """Group the rows by these columns, which must exist and have no gaps."""
        id_columns = [
            table.covariate(frame, name, categorical=True) if table.is_text(frame[name]) else frame[name].to_numpy()
            for name in columns
        ]
        codes = np.array([pd.factorize(column, sort=True)[0] for column in id_columns])
        _, first_rows, index = np.unique(codes, axis=1, return_index=True, return_inverse=True)
        ids = frame[list(columns)].iloc[first_rows]
        labels = ids.iloc[:, 0].tolist() if len(columns) == 1 else [":".join(key) for key in _keys(ids, columns)]
        groups = Groups(index.ravel(), pd.Index(labels, name=":".join(columns)))
        return cls(tuple(columns), groups, ids)

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @cached_property
    def _group_by_key(self) -> pd.Series:
        groups = pd.Series(np.arange(len(self.ids)), _keys(self.ids, self.columns))
        return groups[~groups.index.duplicated()]

    def find(self, frame: pd.DataFrame) -> Array:
        """Return the group of each of some new rows, or -1 where it is new, empty or has no column."""
        if not set(self.columns) <= set(frame.columns):
            return np.full(len(frame), -1)
        groups = self._group_by_key.reindex(_keys(frame, self.columns), fill_value=-1).to_numpy()
        has_gap = frame[list(self.columns)].isna().any(axis=1)
        return np.where(has_gap, -1, groups)
