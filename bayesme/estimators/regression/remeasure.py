"""SIMEX's simulation step: add more error to the readings, and refit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters import distributions
from bayesme.base.progress import stage
from bayesme.base.threads import in_threads
from bayesme.build.readings import CovariateReadings
from bayesme.build.rough.glm import Glm
from bayesme.build.rough.true_values import moment_estimates
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.naive import design_at
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.measurement.miscount import Miscount
from bayesme.model.measurement.readings import Readings
from bayesme.resolve.reading.numbers import on_log_scale

_CELLS = 250_000
_REMEDY = (
    "SIMEX regresses on the readings with more error added, so it cannot fit this model. "
    "Use the Bayesian fit, or put the error on the transformed scale."
)


@dataclass(frozen=True)
class Path:
    """Means over the replicates, at each lambda."""

    estimates: Array
    """(lambdas, parameters)."""
    replicates: Array
    """(replicates, lambdas, parameters), with NaN for a fit that failed."""
    model_covariance: Array
    influence: Array | None
    """(lambdas, parameters, rows). For a mixed model, a group's stands in its first row."""


@dataclass(frozen=True)
class Nudge:
    """A small change in what is taken for a normal error."""

    mean: Array | float = 0.0
    """What is added to each row's mean error."""
    sd_factor: float = 1.0

    def take(self, rows: Array) -> "Nudge":
        return replace(self, mean=self.mean[rows]) if isinstance(self.mean, np.ndarray) else self


@dataclass(frozen=True)
class Remeasurement:
    """The rows that SIMEX uses."""

    design: DesignMatrix
    inputs: Mapping[str, Array]
    glm: Glm
    readings: Sequence[CovariateReadings]
    frame: pd.DataFrame
    fixed: Mapping[str, float]
    """Parameters that priors= fixes."""
    shared: Mapping[str, Array]
    """Each row's group, for the readings that have one row for each group."""
    misread: Mapping[str, Misreading] = field(default_factory=dict)
    """By name, the misclassified covariates."""
    outcome: Misreading | None = None
    nudges: Mapping[str, Nudge] = field(default_factory=dict)

    def take(self, rows: Array) -> "Remeasurement":
        return replace(
            self,
            inputs={key: array[rows] for key, array in self.inputs.items()},
            glm=self.glm.take(rows),
            readings=[own if own.name in self.shared else own.take(rows) for own in self.readings],
            shared={name: own[rows] for name, own in self.shared.items()},
            frame=self.frame.iloc[rows, :0],
            misread={name: own if name in self.shared else own.take(rows) for name, own in self.misread.items()},
            outcome=self.outcome and self.outcome.take(rows),
            nudges={name: nudge if name in self.shared else nudge.take(rows) for name, nudge in self.nudges.items()},
        )

    def resample(self, rng: np.random.Generator) -> "Remeasurement":
        """Return a bootstrap sample of the rows, and of any outside validation data."""

        def drawn(own: Readings) -> Readings:
            return own.take(rng.integers(len(own.raw), size=len(own.raw)))

        found = self.take(rng.integers(len(self.frame), size=len(self.frame)))
        return replace(
            found, readings=[replace(own, outside=own.outside and drawn(own.outside)) for own in found.readings]
        )

    def _errors(self, readings: CovariateReadings, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Readings with the error's mean taken off, and `count` fresh errors of mean zero for each."""
        learned = moment_estimates(readings)[0]
        readings = readings.aligned()
        readings = on_log_scale(readings) if readings.measurement.on_log_scale else readings
        settings = {
            **readings.given,
            **{key: self.fixed.get(readings.measurement.parameter(key), learned.get(key)) for key in readings.learned},
        }
        shape, measurement = (count, len(readings.raw)), readings.measurement
        if isinstance(measurement, Miscount):
            mean = distributions.evaluate("mean", measurement.distribution, settings)
            return readings.mean + measurement.sign * mean, measurement.sign * (
                mean - measurement.amounts(settings, shape, rng)
            )
        validated, nudge = readings.is_validated, self.nudges.get(readings.name, Nudge())
        sd = np.where(validated, 0, settings["sd"] / np.sqrt(readings.count.clip(1)) * nudge.sd_factor)
        centre = np.where(validated, readings.validated, readings.mean - settings["mean"] - nudge.mean)
        return centre, sd * rng.standard_normal(shape)

    def _noisier(self, readings: CovariateReadings, count: int, rng: np.random.Generator) -> Callable[[float], Array]:
        if readings.name in self.misread:
            return self.misread[readings.name].draw(count, rng)
        centre, errors = self._errors(readings, count, rng)
        natural = np.exp if readings.measurement.on_log_scale else np.asarray
        return lambda root: natural(centre + root * errors if root else centre[None])

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[float], Array]:
        """Draw errors for `count` replicates, and return the function from the root of lambda to their designs."""
        drawn = [(self.shared.get(own.name, slice(None)), self._noisier(own, count, rng)) for own in self.readings]

        def designs(root: float) -> Array:
            matrix = design_at(
                self.design, self.inputs, [own(root)[:, rows] for rows, own in drawn], self.frame, _REMEDY
            )
            return matrix if drawn else np.broadcast_to(matrix, (count if root else 1, *matrix.shape))

        return designs

    def _refit(self, lambdas: Array, count: int, seed: int, influence: bool) -> tuple[Array, Array, Array | None]:
        """Sums over `count` replicates. Each keeps its errors across the lambdas, so its path is smooth."""
        designs = self.draw(count, rng := np.random.default_rng(seed))
        outcomes = self.outcome and self.outcome.draw(count, rng)
        roots, covariances, influences = np.sqrt(lambdas), [], []
        values: list[Array] = []
        for k, root in enumerate(roots):
            # The last three points of the path predict the next so well that one Newton step mostly does.
            past = np.arange(max(k - 3, 0), k)
            ahead = [np.prod([(root - roots[j]) / (roots[i] - roots[j]) for j in past if j != i]) for i in past]
            start = np.nan_to_num(np.tensordot(ahead, values[-3:], 1)) if k else None
            glm = replace(self.glm, data={**self.glm.data, "y": outcomes(root)[:, None]}) if outcomes else self.glm
            fitted = glm.fit(designs(root), start, tolerance=0.03 if k else 1e-7, influence=influence)
            good = fitted.converged
            values.append(
                np.broadcast_to(np.where(good[:, None], fitted.values, np.nan), (count, fitted.values.shape[1]))
            )
            covariances.append(fitted.covariance[good].sum(axis=0) * count / len(good))
            if fitted.influence is not None:
                influences.append(fitted.influence[good].sum(axis=0) * count / len(good))
        return np.stack(values, axis=1), np.array(covariances), np.array(influences) if influence else None

    def path(self, lambdas: Array, replicates: int, rng: np.random.Generator, *, influence: bool = False) -> Path:
        """`lambdas` start at zero."""
        size = max(1, _CELLS // self.inputs["exact"].size)
        counts = [min(size, replicates - first) for first in range(0, replicates, size)]
        tasks = list(zip(counts, rng.integers(2**62, size=len(counts)).tolist(), strict=True))
        parts, covariance, influences = [], np.zeros(()), np.zeros(())
        with stage("Adding error and refitting", replicates) as progress:
            for values, own_covariance, own_influences in in_threads(
                lambda task: self._refit(lambdas, *task, influence), tasks
            ):
                parts.append(values)
                covariance = covariance + own_covariance
                influences = influences if own_influences is None else influences + own_influences
                progress.done += len(values)
        values = np.concatenate(parts)
        good = (~np.isnan(values[:, :, :1])).sum(axis=0)
        with np.errstate(all="ignore"):
            means = np.nansum(values, axis=0) / good
            return Path(means, values, covariance / good[:, None], influences / good[:, None] if influence else None)
