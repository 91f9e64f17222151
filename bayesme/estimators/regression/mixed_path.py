"""SIMEX's simulation step for a mixed model.

Refitting each replicate would take minutes. So at each lambda a few replicates are fitted together, as one table with
groups of their own, and every replicate's estimate is one Newton step from there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates
from bayesme.estimators.ordinary import newton_steps, ordinary_likelihood
from bayesme.estimators.regression.learned_error import on_first_rows
from bayesme.estimators.regression.naive import model_on
from bayesme.estimators.regression.remeasure import Path, Remeasurement
from bayesme.inference.optimisation.maximum import maximise
from bayesme.model.structure.grouping import Groups

# The number of replicates that are fitted together.
_FITTED = 4
# The most rows, over all its replicates, that a batch should hold.
_BATCH_ROWS = 100_000


def _stacked(models: Sequence[JointModel]) -> JointModel:
    """Return the models' rows as one model, whose units are theirs in turn."""
    rows = models[0].rows
    count = len(models)

    def separate_copies(groups: Groups) -> Groups:
        size = len(groups.labels)
        return Groups((np.arange(count)[:, None] * size + groups.index).ravel(), pd.RangeIndex(count * size))

    stacked = replace(
        rows,
        labels=pd.RangeIndex(count * len(rows.labels)),
        data={key: np.concatenate([model.rows.data[key] for model in models]) for key in rows.data},
        outcome=None if rows.outcome is None else np.tile(rows.outcome, count),
        weights=None if rows.weights is None else np.tile(rows.weights, count),
        factors={name: separate_copies(groups) for name, groups in rows.factors.items()},
    )
    return JointModel(models[0].structure, stacked)


class MixedPath:
    """The simulation for a mixed model. Its parameters are the outcome's, and each SD is extrapolated as a variance."""

    def __init__(self, model: BuiltModel, space: ParameterSpace, rows: Remeasurement, usable: Array) -> None:
        self._model = model
        self._rows = rows
        self._usable = usable
        self._space = ordinary_likelihood(model.joint, space).space
        self._is_sd = np.array(
            [
                parameter.name == "sigma" or (parameter.may_end_at_bound and parameter.lower == 0)
                for parameter in self._space.free
            ]
        )

    def _joint(self, designs: Array) -> JointModel:
        return _stacked([model_on(self._model, design, self._usable) for design in designs])

    def _refit(self, batches: Iterator[Array], influence: bool) -> tuple[Array, Array, Array | None]:
        """Fit `batches` of design matrices at one lambda.

        Returns the estimates as (replicates, parameters), the model's covariance, and any influence of the rows.
        """
        first_batch = next(batches)
        fitted_together = first_batch[:_FITTED]
        maximum = maximise(ordinary_likelihood(self._joint(fitted_together), self._space), search=False)
        steps_by_batch = []
        for batch in chain([first_batch], batches):
            by_unit = newton_steps(self._joint(batch), self._space, maximum)
            steps_by_batch.append(by_unit.reshape(len(maximum.values), len(batch), -1))
        # (parameters, replicates, groups)
        steps = np.hstack(steps_by_batch)

        # The maximum has the information of this many replicates, so one replicate's step is that much longer.
        count = len(fitted_together)
        jacobian = np.where(self._is_sd, 2 * maximum.values, 1)
        joint_estimate = np.where(self._is_sd, maximum.values**2, maximum.values)
        estimates = joint_estimate + jacobian * count * steps.sum(axis=2).T
        if not maximum.converged:
            estimates = np.full(estimates.shape, np.nan)
        covariance = count * np.outer(jacobian, jacobian) * maximum.covariance("hessian")
        if not influence:
            return estimates, covariance, None
        units = self._joint(first_batch[:1]).by_groups.units
        return estimates, covariance, on_first_rows(jacobian * count * steps.mean(axis=1).T, units).T

    def path(self, lambdas: Array, replicates: int, rng: np.random.Generator, *, influence: bool = False) -> Path:
        """Return the estimates at each of the `lambdas`, which start at zero."""
        batch_size = max(_FITTED, _BATCH_ROWS // len(self._usable))
        counts = [len(batch) for batch in np.array_split(np.arange(replicates), math.ceil(replicates / batch_size))]
        seeds = rng.integers(2**62, size=len(counts))

        def batches(sqrt_lambda: float) -> Iterator[Array]:
            for count, seed in zip(counts, seeds, strict=True):
                yield self._rows.draw(count, np.random.default_rng(seed))(sqrt_lambda)
                if not sqrt_lambda:
                    # With no error added, every replicate is the same.
                    return

        values, covariances, influences = [], [], []
        with stage("Adding error and refitting", len(lambdas)) as progress:
            for sqrt_lambda in np.sqrt(lambdas):
                estimates, covariance, by_row = self._refit(batches(sqrt_lambda), influence)
                values.append(np.broadcast_to(estimates, (replicates, len(covariance))))
                covariances.append(covariance)
                influences.append(by_row)
                progress.done += 1
        stacked = np.stack(values, axis=1)
        return Path(stacked.mean(axis=0), stacked, np.array(covariances), np.array(influences) if influence else None)

    def estimates(self, values: Array, covariance: Array) -> Estimates:
        """Return named estimates, with SDs for variances. What extrapolates out of its range has no standard error."""
        lower, upper = np.array([(parameter.lower, parameter.upper) for parameter in self._space.free]).T
        may_end_at_bound = np.array([parameter.may_end_at_bound for parameter in self._space.free])
        inside = (values > lower) & (values < upper) & (np.diag(covariance) > 0)
        values = np.where(may_end_at_bound | (values > lower), values.clip(lower, upper), np.nan)
        values = np.where(self._is_sd, np.sqrt(np.abs(values)), values)
        jacobian = np.where(self._is_sd, 0.5 / values.clip(1e-300), 1)
        estimates = Estimates.along(self._space.names, values, np.diag(np.where(inside, jacobian, 0)), covariance)
        return estimates.without_standard_errors(~inside)
