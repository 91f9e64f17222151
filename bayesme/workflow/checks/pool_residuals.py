"""The residuals of pools' readings, on which the checks of pooled studies rest."""

from collections.abc import Callable

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.workflow.checks.misfit import Misfit, spread_along
from bayesme.workflow.checks.statistics import replicate_spread, shape


def working_scale(joint: JointModel) -> Callable[[Array], Array]:
    """Return a transformation under which the pools' readings are roughly normal.

    For a positive family it is like a log where readings are well above zero, and is still defined where error takes
    them below it.
    """
    outcome = joint.structure.outcome
    if not outcome.family.on_log_scale:
        return np.asarray
    knee = np.abs(row_means(joint.rows.readings[outcome.name].raw)).mean() / 20
    return lambda means: np.arcsinh(means / knee)


def pool_shape_statistics(name: str, scaled_residuals: Array, readings: Array) -> dict[str, float]:
    """Return the shape of the pools' residuals, each times the root of its pool's size, and that of any replicates."""
    return shape(f"{name}, pool residual", scaled_residuals) | replicate_spread(name, readings)


def spread_against_size(name: str, pool_residuals: Array, size: Array) -> dict[str, float]:
    """Return the correlation of the absolute residuals with the log of the pools' sizes, unless all have one size."""
    if not np.ptp(size):
        return {}
    return {f"{name}: spread against pool size": correlation(np.abs(pool_residuals), np.log(size))}


class PoolResiduals:
    """Pools' readings on a scale where they are roughly normal, less what their mean covariates predict."""

    def __init__(self, joint: JointModel, scale: Callable[[Array], Array], extra_columns: Array | None = None) -> None:
        """Allow for the pools' mean covariates, and for any `extra_columns`, which have a row for each pool."""
        assert joint.rows.groups is not None
        self.pools = joint.rows.groups
        self._name = joint.structure.outcome.name
        self._share = joint.rows.data["share"]
        self._scale = scale
        self.columns = self.mean(joint.rows.data["design"][:, 0])
        if extra_columns is not None:
            self.columns = np.column_stack([self.columns, extra_columns])

    def mean(self, values: Array) -> Array:
        """Return each pool's mean of its members' values, weighted by their shares of it."""
        return self.pools.total((values.T * self._share).T)

    def __call__(self, sample: Sample) -> Array:
        return residuals(self._scale(row_means(sample.readings[self._name])), self.columns)

    def standardised(self, sample: Sample) -> Array:
        """Return the residuals on the scale of one person, whatever the size of the pool."""
        return self(sample) / np.sqrt(self.mean(self._share))

    def explained(self, columns: Array, sample: Sample) -> float:
        """Return the root of the share of the residuals' variance that these further columns would explain."""
        before = self(sample)
        after = residuals(before, np.column_stack([self.columns, columns]))
        return float(np.sqrt(1 - after.var() / before.var()))

    def uneven(self, columns: Array, sample: Sample) -> float:
        """Return the multiple correlation of the absolute standardised residuals with some columns."""
        sizes = np.abs(self.standardised(sample))
        return float(np.sqrt(1 - residuals(sizes, columns).var() / sizes.var()))

    def size_misfit(self, least: float, message: str) -> Misfit:
        """Return the check that large pools vary no more, beside small pools, than averaging allows."""
        return Misfit(spread_along(self.standardised, np.log(self.pools.size)), least, message, one_sided=True)
