"""Normal error: reading ~ Normal(true + mean, sd), independently for each replicate."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI
from bayesme.base.parameters.defaults import PRIOR_WIDTH, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.components.measurement.measurement import Measurement, Settings
from bayesme.components.measurement.readings import Readings
from bayesme.integration.normal import NormalSummary


def summarise_replicates(values: Array, sd: Array) -> dict[str, Array]:
    """Return each row's sufficient statistics, from arrays of (rows, replicates).

    They are the precision-weighted "reading", its "precision", the "count" of readings, their weighted sum of
    "squares" about it, and half the sum of their log precisions, "constant". An exact reading leaves the others
    nothing to add, and stands alone with a precision of one.
    """
    present = ~np.isnan(values)
    noiseless = present & (sd == 0)
    used = np.where(noiseless.any(axis=1, keepdims=True), noiseless & (noiseless.cumsum(axis=1) == 1), present)
    weights = np.where(used & (sd > 0), sd, 1.0).clip(1e-100) ** -2.0
    constant, weights, filled = np.log(weights).sum(axis=1) / 2, weights * used, np.where(used, values, 0)
    precision = weights.sum(axis=1)
    reading = (weights / precision.clip(1e-300)[:, None] * filled).sum(axis=1)
    squares = (weights * (filled - reading[:, None]) ** 2).sum(axis=1)
    count = used.sum(axis=1).astype(float)
    return {"reading": reading, "precision": precision, "count": count, "squares": squares, "constant": constant}


def log_scatter(count: Tensor, squares: Tensor, constant: Tensor, sd: Tensor) -> Tensor:
    """Return the log density of `count` normal residuals, whose given SDs are all multiplied by `sd`."""
    xp = backend(sd)
    return constant - count * (xp.log(sd) + HALF_LOG_TWO_PI) - squares * (0.5 / xp.square(sd))


class NormalError(Measurement):
    normal = True
    equation: ClassVar[str] = "reading = true + normal error"

    def replicates(self, readings: Readings) -> dict[str, Array]:
        """Return `summarise_replicates`, with any known mean taken off. A learned SD counts as one."""
        return summarise_replicates(readings.raw - readings.setting("mean", 0.0), readings.setting("sd", 1.0))

    def moment_estimates(self, readings: Readings) -> tuple[dict[str, float], dict[str, float]]:
        """Estimate the mean and SD from validation and replicates. Also return the degrees of freedom of each."""
        own = self.replicates(readings)
        paired = readings.is_read & readings.is_validated & ~self.is_exact(readings)
        weights, differences = own["count"][paired], (own["reading"] - readings.validated)[paired]
        learns_mean = paired.any() and "mean" in self.learned
        mean = float(np.average(differences, weights=weights)) if learns_mean else 0.0
        squares = own["squares"].sum() + weights @ (differences - mean) ** 2
        degrees = (own["count"] - 1).clip(0).sum() + paired.sum() - learns_mean
        return {"mean": mean, "sd": float(np.sqrt(squares / max(degrees, 1)))}, {"mean": paired.sum(), "sd": degrees}

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        estimates, degrees = self.moment_estimates(readings)
        name, estimate, informed = self.parameter(key), estimates[key], bool(degrees[key] >= 1)
        if not informed and readings.learned[key] is None:
            source = "rows with two or more replicates, or validated rows" if key == "sd" else "rows with a true value"
            raise ModelError(
                f"Nothing identifies the error {key} of {readings.name!r}: there are too few {source} to learn it "
                f"from. Give {key}= as a number or a Prior"
                + (", or name replicates= or validation= columns." if key == "sd" else ".")
            )
        if key == "mean":
            prior = Distribution("Normal", mu=0.0, sigma=float(PRIOR_WIDTH * np.hypot(spread, estimate)))
            return Parameter(name, prior, estimate, spread / 2, prior_only=not informed)
        if informed and estimate <= 1e-10 * spread:
            raise DataError(
                f"The readings of {readings.name!r} agree exactly with each other, or with the true values, in every "
                "row. Is one column a copy of another? If there is no error, say sd=0."
            )
        start = estimate if informed else spread / 3
        return replace(sd_parameter(name, start, spread), prior_only=not informed)

    def is_exact(self, readings: Readings) -> Array:
        return (readings.present & (readings.setting("sd", 1.0) == 0)).any(axis=1)

    def known(self, readings: Readings) -> Array:
        exact = self.is_exact(readings) & ~readings.is_validated
        return np.where(exact, self.replicates(readings)["reading"], readings.validated)

    def summarise(self, readings: Readings) -> dict[str, Array]:
        own = self.replicates(readings)
        if "sd" not in self.learned:
            own["constant"] = log_scatter(own.pop("count"), own.pop("squares"), own["constant"], 1.0)
        return own

    def normal_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        reading = row["reading"] - settings["mean"] if "mean" in settings else row["reading"]
        if "sd" not in settings:
            return NormalSummary(reading, row["precision"], row["constant"])
        constant = log_scatter(row["count"], row["squares"], row["constant"], settings["sd"])
        return NormalSummary(reading, row["precision"] / pt.sqr(settings["sd"]), constant)

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        return self.normal_summary(row, settings).log_density(true)

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        summary = self.normal_summary(row, settings)
        return summary.reading, 1 / pt.sqrt(summary.precision + 1e-100)

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        return np.zeros(len(reading)) - settings["mean"], np.zeros(len(reading)) + settings["sd"] ** 2

    def _expected(self, true: Tensor, settings: Settings) -> Tensor:
        return (settings["slope"] * true if "slope" in settings else true) + settings.get("mean", 0.0)

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(self._expected(true, settings), settings["sd"]))

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return pm.Normal.dist(self._expected(true, settings), settings["sd"])


class BerksonError(NormalError):
    """The true value is normal about the reading."""

    assigns, equation = True, "true = reading + normal error"

    def summarise(self, readings: Readings) -> dict[str, Array]:
        return Measurement.summarise(self, readings)
