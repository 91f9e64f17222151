"""Normal error: reading ~ Normal(true + mean + its column's shift, sd), independently for each replicate."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, weighted
from bayesme.base.parameters.defaults import PRIOR_WIDTH, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.integration.normal import NormalSummary
from bayesme.model.measurement.drift import estimate_drift
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings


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


@dataclass(frozen=True, kw_only=True)
class NormalError(Measurement):
    shifted: tuple[str, ...] = ()
    """The replicate columns that have a shift."""

    normal = True
    equation: ClassVar[str] = "reading = true + normal error"

    @property
    def shift_names(self) -> list[str]:
        return [f"error_shift[{self.name}, {column}]" for column in self.shifted]

    def shift_estimates(self, readings: Readings) -> Array:
        """Return each column's shift by least squares, beginning with the unbiased one's zero."""
        if readings.column is None:
            return np.zeros(1)
        return estimate_drift(
            readings.raw - readings.setting("mean", 0.0), readings.column, len(self.shifted) + 1
        ).shifts

    def aligned[Own: Readings](self, readings: Own) -> Own:
        if readings.column is None:
            return readings
        shifts = self.shift_estimates(readings)

        def moved[Some: Readings](own: Some) -> Some:
            return replace(own, raw=own.raw - shifts[own.column], column=None)

        return replace(moved(readings), outside=readings.outside and moved(readings.outside))

    def shift_parameters(self, readings: Readings) -> list[Parameter]:
        spread, shifts = float(np.nanstd(self.aligned(readings).raw)), self.shift_estimates(readings)[1:].tolist()
        return [
            Parameter(
                name, Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH * float(np.hypot(spread, x))), x, spread / 2
            )
            for name, x in zip(self.shift_names, shifts, strict=True)
        ]

    def replicates(self, readings: Readings) -> dict[str, Array]:
        """Return `summarise_replicates`, with any known mean taken off. A learned SD counts as one."""
        return summarise_replicates(readings.raw - readings.setting("mean", 0.0), readings.setting("sd", 1.0))

    def moment_estimates(self, readings: Readings) -> tuple[dict[str, float], dict[str, float]]:
        """Estimate the mean and SD from validation and replicates. Also return the degrees of freedom of each."""
        own = self.replicates(readings := self.aligned(readings).with_outside())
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
        if readings.column is not None:
            weights = np.where(readings.present, readings.setting("sd", 1.0), np.inf) ** -2.0
            gaps = np.nan_to_num(readings.raw - readings.setting("mean", 0.0) - own["reading"][:, None])
            columns = readings.column[..., None] == np.arange(1, len(self.shifted) + 1)
            own["column_share"] = np.einsum("ir,irc->ic", weights / own["precision"].clip(1e-300)[:, None], columns)
            own["column_gap"] = np.einsum("ir,irc->ic", weights * gaps, columns)
        return own

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        return super().settings(values, row) | ({"shifts": values.vector(self.shift_names)} if self.shifted else {})

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        settings = super().each_setting(values, readings, cells)
        if readings.column is not None:
            columns = np.eye(len(self.shifted) + 1)[readings.column[cells], 1:]
            settings["mean"] = settings.get("mean", 0.0) + columns @ values.vector(self.shift_names)
        return settings

    def normal_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        reading = row["reading"] - settings["mean"] if "mean" in settings else row["reading"]
        more = 0.0
        if self.shifted:
            # Taking the shifts off moves the row's mean, and adds `more` to its sum of squares.
            shifts, shares = settings["shifts"], row["column_share"].T
            moved = weighted(shifts, shares)
            more = row["precision"] * (weighted(pt.sqr(shifts), shares) - pt.sqr(moved))
            reading, more = reading - moved, more - 2 * weighted(shifts, row["column_gap"].T)
        if "sd" not in settings:
            return NormalSummary(
                reading, row["precision"], row["constant"] - more / 2 if self.shifted else row["constant"]
            )
        squares = row["squares"] + more if self.shifted else row["squares"]
        constant = log_scatter(row["count"], squares, row["constant"], settings["sd"])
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
