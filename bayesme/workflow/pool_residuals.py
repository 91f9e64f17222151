"""The residuals of pools' readings, on which the checks of pooled studies rest."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample


def working_scale(joint: JointModel) -> Callable[[Array], Array]:
    """For a positive family, a log where readings are well above zero, and defined where error takes them below it."""
    outcome = joint.structure.outcome
    knee = np.abs(row_means(joint.rows.readings[outcome.name].raw)).mean() / 20
    return (lambda means: np.arcsinh(means / knee)) if outcome.family.on_log_scale else np.asarray


class PoolResiduals:
    """Pools' readings on a scale where they are roughly normal, less what their mean covariates predict."""

    def __init__(self, joint: JointModel, scale: Callable[[Array], Array], more: Array | None = None) -> None:
        """`more` holds other columns to allow for, with a row for each pool."""
        assert joint.rows.groups is not None
        self._name, self.pools, self._share = joint.structure.outcome.name, joint.rows.groups, joint.rows.data["share"]
        self._scale, self.columns = scale, self.mean(joint.rows.data["design"][:, 0])
        self.columns = self.columns if more is None else np.column_stack([self.columns, more])

    def mean(self, values: Array) -> Array:
        return self.pools.total((values.T * self._share).T)

    def __call__(self, sample: Sample) -> Array:
        return residuals(self._scale(row_means(sample.readings[self._name])), self.columns)

    def standardised(self, sample: Sample) -> Array:
        return self(sample) / np.sqrt(self.mean(self._share))

    def shape(self, function: Callable[[Array], float], sample: Sample) -> float:
        return function(self.standardised(sample))

    def explained(self, columns: Array, sample: Sample) -> float:
        """Return the root of the share of their variance that more columns would explain."""
        left = self(sample)
        return float(np.sqrt(1 - residuals(left, np.column_stack([self.columns, columns])).var() / left.var()))

    def uneven(self, columns: Array, sample: Sample) -> float:
        """Return the multiple correlation of their sizes with some columns."""
        sizes = np.abs(self.standardised(sample))
        return float(np.sqrt(1 - residuals(sizes, columns).var() / sizes.var()))

    def spread_along(self, column: Array, sample: Sample) -> float:
        return correlation(np.abs(self.standardised(sample)), column)
