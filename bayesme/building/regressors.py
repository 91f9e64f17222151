"""The columns on which a true value's mean and SD are regressed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import solve
from bayesme.formula.covariates import Covariates
from bayesme.model.structure.grouping import Groups


@dataclass(frozen=True)
class MeanColumns:
    """The design matrix of a true value's mean: its intercepts, its covariates, and any added columns."""

    intercepts: Array
    """A column of ones, or an indicator of each study."""
    covariates: Covariates
    added: Mapping[str, Array] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The names of the columns after the intercepts."""
        return [*self.covariates.names, *self.added]

    @property
    def plain_count(self) -> int:
        """The number of columns before the added ones."""
        return self.intercepts.shape[1] + len(self.covariates.names)

    @cached_property
    def values(self) -> Array:
        """The matrix for the model's own rows."""
        return np.column_stack([self.intercepts, self.covariates.values, *self.added.values()])

    def at(self, frame: pd.DataFrame | None, in_study: Array | None = None) -> Array:
        """Return the matrix for new rows. Their added columns are those to be expected from their covariates."""
        if frame is None:
            return self.values
        intercepts = np.ones(len(frame)) if in_study is None else in_study
        plain = np.column_stack([intercepts, self.covariates.at(frame)])
        if not self.added:
            return plain
        regression = solve(*np.split(self.values, [self.plain_count], axis=1))
        return np.hstack([plain, plain @ regression])


@dataclass(frozen=True)
class SpreadColumns:
    """The design matrix of a true value's log SD: an indicator of each study if they differ, and centred covariates."""

    covariates: Covariates
    studies: Groups | None = None

    @property
    def study_names(self) -> list[str]:
        return [] if self.studies is None else list(self.studies.labels)

    @property
    def names(self) -> list[str]:
        return [*self.study_names, *self.covariates.names]

    def at(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> Array:
        """Return the matrix for the model's own rows, or for new ones."""
        centred = self.covariates.centred(frame)
        if self.studies is None:
            return centred
        return np.column_stack([indicators(self.studies) if in_study is None else in_study, centred])


def indicators(groups: Groups) -> Array:
    """Return a column of zeros and ones for each group."""
    return np.eye(len(groups.labels))[groups.index]


def set_means(covariates: Covariates, sets: Groups) -> dict[str, Array]:
    """Return each covariate's mean in each row's matched set.

    Matching ties a set's effect to its covariates. Without these columns, the slopes of the true value would mix that
    in, and bias the covariates' coefficients.
    """
    means = (sets.total(covariates.values) / sets.size[:, None])[sets.index]
    return {f"set mean of {name}": column for name, column in zip(covariates.names, means.T, strict=True)}
