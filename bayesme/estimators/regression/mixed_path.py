"""SIMEX's simulation step for a mixed model.

Refitting each replicate would take minutes. So at each lambda a few replicates are fitted together, as one table with
groups of their own, and every replicate's estimate is one Newton step from there.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.designs.regression.assembly import Assembly
from bayesme.engine.model import JointModel
from bayesme.estimators.estimates import Estimates
from bayesme.estimators.ordinary import newton_steps, ordinary_likelihood
from bayesme.estimators.regression.learned_error import on_first_rows
from bayesme.estimators.regression.naive import model_on
from bayesme.estimators.regression.remeasure import Path, Remeasurement
from bayesme.inference.optimisation.maximum import maximise
from bayesme.model.structure.grouping import Groups

_FITTED, _ROWS = 4, 100_000


def _stacked(models: Sequence[JointModel]) -> JointModel:
    """Return the models' rows as one model, whose units are theirs in turn."""
    rows, count = models[0].rows, len(models)

    def apart(groups: Groups) -> Groups:
        size = len(groups.labels)
        return Groups((np.arange(count)[:, None] * size + groups.index).ravel(), pd.RangeIndex(count * size))

    stacked = replace(
        rows,
        labels=pd.RangeIndex(count * len(rows.labels)),
        data={key: np.concatenate([own.rows.data[key] for own in models]) for key in rows.data},
        outcome=None if rows.outcome is None else np.tile(rows.outcome, count),
        weights=None if rows.weights is None else np.tile(rows.weights, count),
        factors={name: apart(own) for name, own in rows.factors.items()},
    )
    return JointModel(models[0].structure, stacked)


class MixedPath:
    """Its parameters are the outcome's, with each SD as a variance, which is what is extrapolated."""

    def __init__(self, parts: Assembly, space: ParameterSpace, rows: Remeasurement, usable: Array) -> None:
        self._parts, self._rows, self._usable = parts, rows, usable
        self._space = ordinary_likelihood(parts.joint, space).space
        self._is_sd = np.array([p.name == "sigma" or (p.may_end_at_bound and p.lower == 0) for p in self._space.free])

    def _model(self, designs: Array) -> JointModel:
        return _stacked([model_on(self._parts, own, self._usable) for own in designs])

    def path(self, lambdas: Array, replicates: int, rng: np.random.Generator, *, influence: bool = False) -> Path:
        size = max(_FITTED, _ROWS // len(self._usable))
        counts = [len(own) for own in np.array_split(np.arange(replicates), -(-replicates // size))]
        seeds, values, covariances, influences = rng.integers(2**62, size=len(counts)), [], [], []
        with stage("Adding error and refitting", len(lambdas)) as progress:
            for root in np.sqrt(lambdas):
                batches = (
                    self._rows.draw(n, np.random.default_rng(s))(root) for n, s in zip(counts, seeds, strict=True)
                )
                first = next(batches)
                likelihood = ordinary_likelihood(self._model(first[:_FITTED]), self._space)
                found, fitted = maximise(likelihood, search=False), len(first[:_FITTED])
                # (parameters, replicates, groups)
                steps = np.hstack(
                    [
                        newton_steps(self._model(batch), self._space, found).reshape(len(found.values), len(batch), -1)
                        for batch in (chain([first], batches) if root else [first])
                    ]
                )
                slopes = np.where(self._is_sd, 2 * found.values, 1)
                joint_estimate = np.where(self._is_sd, found.values**2, found.values)
                by_replicate = joint_estimate + slopes * fitted * steps.sum(axis=2).T
                if not found.converged:
                    by_replicate = np.nan * by_replicate
                if influence:
                    units = self._model(first[:1]).by_groups.units
                    influences.append(on_first_rows(slopes * fitted * steps.mean(axis=1).T, units).T)
                values.append(np.broadcast_to(by_replicate, (replicates, len(slopes))))
                covariances.append(fitted * np.outer(slopes, slopes) * found.covariance("hessian"))
                progress.done += 1
        stacked = np.stack(values, axis=1)
        return Path(stacked.mean(axis=0), stacked, np.array(covariances), np.array(influences) if influence else None)

    def estimates(self, values: Array, covariance: Array) -> Estimates:
        """Return them named, with SDs again. What extrapolates out of its range has no standard error."""
        lower, upper = np.array([(p.lower, p.upper) for p in self._space.free]).T
        optional = np.array([p.may_end_at_bound for p in self._space.free])
        inside = (values > lower) & (values < upper) & (np.diag(covariance) > 0)
        values = np.where(optional | (values > lower), values.clip(lower, upper), np.nan)
        values = np.where(self._is_sd, np.sqrt(np.abs(values)), values)
        scale = np.where(inside, np.where(self._is_sd, 0.5 / values.clip(1e-300), 1), 0)
        found = Estimates.along(self._space.names, values, np.diag(scale), covariance)
        np.fill_diagonal(found.covariance, np.where(inside, np.diag(found.covariance), np.nan))
        return found
