"""SIMEX's simulation step: add more error to the readings, and refit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.parameters import distributions
from bayesme.base.progress import stage
from bayesme.base.threads import in_threads
from bayesme.building.ordinary.glm import Glm
from bayesme.building.readings import CovariateReadings, on_log_scale
from bayesme.building.rough.error_spread import SharedErrors, ShownErrors, error_spread
from bayesme.building.rough.true_values import moment_estimates
from bayesme.estimators.regression.misclassify import Misreading
from bayesme.estimators.regression.naive import design_at
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.measurement.correlation import regressions
from bayesme.model.measurement.miscount import Miscount
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings

# The most cells of design matrices that one thread works on at once.
_CELLS = 250_000
_REMEDY = (
    "SIMEX regresses on the readings with more error added, so it cannot fit this model. "
    "Use the Bayesian fit, or put the error on the transformed scale."
)


@dataclass(frozen=True)
class Path:
    """SIMEX's fits at each lambda. All but `replicates` are means over the replicates."""

    estimates: Array
    """(lambdas, parameters)."""
    replicates: Array
    """(replicates, lambdas, parameters), with NaN for a fit that failed."""
    model_covariance: Array
    """(lambdas, parameters, parameters)."""
    influence: Array | None
    """(lambdas, parameters, rows). For a mixed model, a group's influence stands in its first row."""


@dataclass(frozen=True)
class Nudge:
    """A small change in what is taken for a normal error."""

    mean: Array | float = 0.0
    """What is added to each row's mean error."""
    sd_factor: Array | float = 1.0
    correlations: Mapping[str, float] = field(default_factory=dict)
    """What is added to its correlation with each of some later errors."""

    def take(self, rows: Array) -> "Nudge":
        return replace(self, mean=_in_rows(self.mean, rows), sd_factor=_in_rows(self.sd_factor, rows))


def _in_rows(value: Any, rows: Array) -> Any:
    return value[rows] if isinstance(value, np.ndarray) else value


def errors_together(first: CovariateReadings, second: CovariateReadings) -> SharedErrors:
    return SharedErrors.of(ShownErrors.of(first.measurement, first), ShownErrors.of(second.measurement, second))


def _resampled(readings: Readings | None, rng: np.random.Generator) -> Readings | None:
    if readings is None:
        return None
    return readings.take(rng.integers(len(readings.raw), size=len(readings.raw)))


def _predicted_start(points: Array, estimates: Sequence[Array]) -> Array:
    """Return starting values at the next of `points`, by the polynomial through the last three `estimates` so far.

    They are so good that one Newton step mostly does.
    """
    done = len(estimates)
    past = np.arange(max(done - 3, 0), done)
    lagrange_weights = [
        np.prod([(points[done] - points[j]) / (points[i] - points[j]) for j in past if j != i]) for i in past
    ]
    return np.nan_to_num(np.tensordot(lagrange_weights, estimates[-3:], 1))


@dataclass(frozen=True)
class Remeasurement:
    """The rows that SIMEX uses, with all that it needs to add error to their readings and refit."""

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
    """The outcome, if it is misclassified."""
    correlations: Mapping[tuple[str, str], Array | float | None] = field(default_factory=dict)
    """The correlation of each pair of errors that has one: a number, one for each row, or None if it is learned."""
    nudges: Mapping[str, Nudge] = field(default_factory=dict)

    def take(self, rows: Array) -> "Remeasurement":
        def taken[Held: (CovariateReadings, Misreading, Nudge)](name: str, held: Held) -> Held:
            # What is held by group stays whole, and `shared` picks from it.
            return held if name in self.shared else held.take(rows)

        return replace(
            self,
            inputs={key: array[rows] for key, array in self.inputs.items()},
            glm=self.glm.take(rows),
            readings=[taken(readings.name, readings) for readings in self.readings],
            shared={name: groups[rows] for name, groups in self.shared.items()},
            frame=self.frame.iloc[rows, :0],
            misread={name: taken(name, misreading) for name, misreading in self.misread.items()},
            outcome=None if self.outcome is None else self.outcome.take(rows),
            correlations={pair: _in_rows(value, rows) for pair, value in self.correlations.items()},
            nudges={name: taken(name, nudge) for name, nudge in self.nudges.items()},
        )

    def resample(self, rng: np.random.Generator) -> "Remeasurement":
        """Return a bootstrap sample of the rows, and of any outside validation data."""
        sample = self.take(rng.integers(len(self.frame), size=len(self.frame)))
        with_outside = [replace(readings, outside=_resampled(readings.outside, rng)) for readings in sample.readings]
        return replace(sample, readings=with_outside)

    def _correlated_errors(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return the errors of each row's mean readings where those are correlated, in SDs and as (count, rows)."""
        named, of_means = {readings.name: readings for readings in self.readings}, {}
        for (first, second), given in self.correlations.items():
            a, b = named[first], named[second]
            correlation = errors_together(a, b).correlation if given is None else given
            correlation = correlation + self.nudges.get(first, Nudge()).correlations.get(second, 0.0)
            replicates = min(a.raw.shape[1], b.raw.shape[1])
            pair_counts = (a.present[:, :replicates] & b.present[:, :replicates]).sum(axis=1)
            of_means[first, second] = correlation * pair_counts / np.sqrt(a.count * b.count).clip(1)
        errors: dict[str, Array] = {}
        is_paired = {name: 1.0 for pair in of_means for name in pair}
        for name, regression in regressions(is_paired, of_means).items():
            # An error of other units than this one's has no slope, and no shape in common with it.
            slopes = {other: slope for other, slope in regression.slopes.items() if np.any(slope)}
            fresh = np.sqrt(regression.variance) * rng.standard_normal((count, len(named[name].raw)))
            errors[name] = replace(regression, slopes=slopes).mean(errors) + fresh
        return errors

    def _errors(
        self, readings: CovariateReadings, count: int, rng: np.random.Generator, correlated: Array | None
    ) -> tuple[Array, Array]:
        """Return each row's reading with the error's mean taken off, and fresh errors of mean zero as (count, rows)."""
        estimated = moment_estimates(readings)[0]
        readings = readings.aligned()
        if readings.measurement.on_log_scale:
            readings = on_log_scale(readings)
        measurement = readings.measurement
        learned = {key: self.fixed.get(measurement.parameter(key), estimated.get(key)) for key in readings.learned}
        settings = {**readings.given, **learned}
        shape = (count, len(readings.raw))
        if isinstance(measurement, Miscount):
            mean_amount = distributions.evaluate("mean", measurement.distribution, settings)
            amounts = measurement.amounts(settings, shape, rng)
            return readings.mean + measurement.sign * mean_amount, measurement.sign * (mean_amount - amounts)
        assert isinstance(measurement, NormalError)
        if (spread := error_spread(measurement, readings)) is not None:
            settings["sd"] = (
                spread.by_row(readings) * self.fixed.get(measurement.parameter("sd"), spread.sd) / spread.sd
            )
        validated = readings.is_validated
        nudge = self.nudges.get(readings.name, Nudge())
        sd = np.where(validated, 0, settings["sd"] / np.sqrt(readings.count.clip(1)) * nudge.sd_factor)
        centre = np.where(validated, readings.validated, readings.mean - settings["mean"] - nudge.mean)
        return centre, sd * (rng.standard_normal(shape) if correlated is None else correlated)

    def _noisier(
        self, readings: CovariateReadings, count: int, rng: np.random.Generator, correlated: Array | None
    ) -> Callable[[float], Array]:
        """Return the function from the root of lambda to `count` replicates of one covariate, with more error."""
        if readings.name in self.misread:
            return self.misread[readings.name].draw(count, rng)
        centre, errors = self._errors(readings, count, rng, correlated)

        def replicates(sqrt_lambda: float) -> Array:
            values = centre + sqrt_lambda * errors if sqrt_lambda else centre[None]
            return np.exp(values) if readings.measurement.on_log_scale else values

        return replicates

    def draw(self, count: int, rng: np.random.Generator) -> Callable[[float], Array]:
        """Draw errors for `count` replicates, and return the function from the root of lambda to their designs.

        At zero the replicates are all alike, and there is only one design.
        """
        correlated = self._correlated_errors(count, rng)
        noisier = {}
        for readings in self.readings:
            correlated_errors = correlated.get(readings.name)
            noisier[readings.name] = self._noisier(readings, count, rng, correlated_errors)

        def designs(sqrt_lambda: float) -> Array:
            values = [
                replicates(sqrt_lambda)[:, self.shared.get(name, slice(None))] for name, replicates in noisier.items()
            ]
            matrix = design_at(self.design, self.inputs, values, self.frame, _REMEDY)
            if values:
                return matrix
            # Only the outcome has error.
            return np.broadcast_to(matrix, (count if sqrt_lambda else 1, *matrix.shape))

        return designs

    def _refit(self, lambdas: Array, count: int, seed: int, influence: bool) -> tuple[Array, Array, Array | None]:
        """Return the estimates of `count` replicates, and the sums of their covariances and of any influences.

        Each replicate keeps its errors across the lambdas, so its path is smooth.
        """
        rng = np.random.default_rng(seed)
        designs = self.draw(count, rng)
        outcomes = None if self.outcome is None else self.outcome.draw(count, rng)
        sqrt_lambdas = np.sqrt(lambdas)
        estimates: list[Array] = []
        covariances = []
        influences = []
        for sqrt_lambda in sqrt_lambdas:
            glm = self.glm if outcomes is None else self.glm.with_outcome(outcomes(sqrt_lambda)[:, None])
            if estimates:
                start = _predicted_start(sqrt_lambdas, estimates)
                fitted = glm.fit(designs(sqrt_lambda), start, tolerance=0.03, influence=influence)
            else:
                fitted = glm.fit(designs(sqrt_lambda), influence=influence)
            converged = fitted.converged
            values = np.where(converged[:, None], fitted.values, np.nan)
            # At zero, one fit stands for all the replicates.
            estimates.append(np.broadcast_to(values, (count, values.shape[1])))
            covariances.append(fitted.covariance[converged].sum(axis=0) * count / len(converged))
            if fitted.influence is not None:
                influences.append(fitted.influence[converged].sum(axis=0) * count / len(converged))
        return np.stack(estimates, axis=1), np.array(covariances), np.array(influences) if influence else None

    def path(self, lambdas: Array, replicates: int, rng: np.random.Generator, *, influence: bool = False) -> Path:
        """Return the estimates at each of the `lambdas`, which start at zero."""
        batch_size = max(1, _CELLS // self.inputs["exact"].size)
        counts = [min(batch_size, replicates - first) for first in range(0, replicates, batch_size)]
        seeds = rng.integers(2**62, size=len(counts)).tolist()

        def refit(batch: int) -> tuple[Array, Array, Array | None]:
            return self._refit(lambdas, counts[batch], seeds[batch], influence)

        batches = []
        covariance_sum = np.zeros(())
        influence_sum = np.zeros(())
        with stage("Adding error and refitting", replicates) as progress:
            for estimates, covariances, influences in in_threads(refit, range(len(counts))):
                batches.append(estimates)
                covariance_sum = covariance_sum + covariances
                if influences is not None:
                    influence_sum = influence_sum + influences
                progress.done += len(estimates)
        estimates = np.concatenate(batches)
        successes = (~np.isnan(estimates[:, :, :1])).sum(axis=0)
        with np.errstate(all="ignore"):
            means = np.nansum(estimates, axis=0) / successes
            mean_influence = influence_sum / successes[:, None] if influence else None
            return Path(means, estimates, covariance_sum / successes[:, None], mean_influence)
