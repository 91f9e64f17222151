"""Default true-value models, priors and starting values, all from moments of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import solve
from bayesme.base.parameters import distributions
from bayesme.base.parameters.defaults import coefficient_parameters, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter, draw_within
from bayesme.components.families import mixture
from bayesme.components.measurement.readings import Readings
from bayesme.data import table
from bayesme.designs.regression import true_values
from bayesme.designs.regression.mechanisms import Assigned, Miscount, NormalNoise, Thinning
from bayesme.designs.regression.true_values import LATENT, TrueValues
from bayesme.formula.domain import Domain

_WHOLE_SETTINGS = {
    "Binomial": "n",
    "BetaBinomial": "n",
    "HyperGeometric": "N k n",
    "DiscreteUniform": "lower upper",
}


def dispersion_parameter(name: str, start: float, role: str = "nuisance") -> Parameter:
    """A negative binomial's, with variance mean + dispersion * mean**2."""
    return Parameter(name, Distribution("Exponential", lam=1.0), max(start, 0.01), lower=0.0, role=role)


def _prior_draws(parameter: Parameter) -> Array:
    try:
        return draw_within(parameter, 2000, np.random.default_rng(0))
    except NotImplementedError as error:
        raise ModelError(f"{error}. The data say little about it, so give it a proper prior.") from error


def _noise_parameter(readings: Readings, key: str) -> Parameter:
    estimates, freedom = readings.moment_estimates()
    name, spread = readings.parameter(key), float(np.nanstd(readings.raw))
    informed = bool(freedom[key] >= 1)
    if not informed and readings.learned[key] is None:
        source = "rows with two or more replicates, or validated rows" if key == "sd" else "rows with a true value"
        raise ModelError(
            f"Nothing identifies the error {key} of {readings.name!r}: there are too few {source} to learn it from. "
            f"Give {key}= as a number or a Prior{', or name replicates= or validation= columns' * (key == 'sd')}."
        )
    if key == "mean":
        prior = Distribution("Normal", mu=0.0, sigma=float(2.5 * np.hypot(spread, estimates[key])))
        return Parameter(name, prior, estimates[key], spread / 2, prior_only=not informed)
    if informed and estimates[key] <= 1e-10 * spread:
        raise DataError(
            f"The readings of {readings.name!r} agree exactly with each other, or with the true values, in every row. "
            "Is one column a copy of another? If there is no error, say sd=0."
        )
    return replace(sd_parameter(name, estimates[key], max(spread, estimates[key])), prior_only=not informed)


def _miscount_parameter(readings: Readings, key: str, others: Mapping[str, float]) -> Parameter:
    assert isinstance(readings.mechanism, Miscount)
    law = readings.mechanism.distribution
    if key in _WHOLE_SETTINGS.get(law, "").split():
        raise ModelError(f"{key} of {law} is a whole number, so it cannot have a prior. Give a number or a column.")
    negative, small, large = distributions.is_valid(law, {**others, key: np.array([-0.5, 0.5, 1.5])})
    lower, upper = -np.inf if negative else 0.0, 1.0 if small and not large else np.inf
    return Parameter(readings.parameter(key), None, 0.5, lower=lower, upper=upper, prior_only=True)


def error_parameters(readings: Readings) -> list[Parameter]:
    """The error model's parameters that are not given as numbers or columns."""
    given = {key: float(np.nanmedian(values)) for key, values in readings.given.items()}
    rough = {
        key: float(distributions.evaluate("centre", p.distribution, p.parameters))
        for key, p in readings.learned.items()
        if p
    }
    parameters = []
    for key, prior in readings.learned.items():
        if isinstance(readings.mechanism, NormalNoise):
            parameter = _noise_parameter(readings, key)
        elif isinstance(readings.mechanism, Thinning):
            parameter = Parameter(readings.parameter(key), None, 0.5, lower=0.0, upper=1.0, prior_only=True)
        else:
            parameter = _miscount_parameter(readings, key, given | rough)
        if prior is not None:
            parameter = with_prior(parameter, prior)
        if parameter.prior_only:
            low, middle, high = np.quantile(_prior_draws(parameter), [0.16, 0.5, 0.84])
            parameter = replace(parameter, start=float(middle), scale=float(high - low) / 2)
        parameters.append(parameter)
    return parameters


@dataclass(frozen=True)
class MomentEstimates:
    """A rough picture of one variable's true values, by the method of moments."""

    readings: Readings
    errors: Sequence[Parameter]
    domain: Domain
    covariates: Array
    """The exact ones, with an intercept."""

    @cached_property
    def settings(self) -> dict[str, Array | float]:
        """Typical values, for the rows that have a reading."""
        learned = {key: parameter.start for key, parameter in zip(self.readings.learned, self.errors, strict=True)}
        return {key: values[self.readings.is_read] for key, values in self.readings.given.items()} | learned

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The 10% and 90% points of each error parameter's prior. Finer integration rules reach further."""
        ends = [np.quantile(_prior_draws(p), [0.1, 0.9]) if p.prior_only else (p.start, p.start) for p in self.errors]
        return {key: (float(low), float(high)) for key, (low, high) in zip(self.readings.learned, ends, strict=True)}

    @cached_property
    def moments(self) -> tuple[Array, float]:
        """Unbiased guesses at the true values, NaN where there is none, and the mean variance of their error."""
        readings, read = self.readings, self.readings.is_read
        shift, variance = readings.mechanism.moments(readings.mean[read], self.settings)
        guesses, noise = readings.mean, np.zeros(len(read))
        guesses[read] += shift
        noise[read] = variance / readings.count[read] * (not isinstance(readings.mechanism, Assigned))
        validated = ~np.isnan(readings.validated)
        guesses[validated], noise[validated] = readings.validated[validated], 0
        return guesses, float(noise[read | validated].mean())

    @property
    def noise(self) -> float:
        return self.moments[1]

    @cached_property
    def shift_sd(self) -> float:
        """How far the priors of the error parameters let all the true values move together."""
        reading, mechanism = self.readings.mean[self.readings.is_read], self.readings.mechanism
        reach = [
            np.ptp([mechanism.moments(reading, {**self.settings, key: end})[0].mean() for end in ends]) / 2.56
            for key, ends in self.ranges.items()
        ]
        return float(np.linalg.norm(np.nan_to_num(reach, posinf=0)))

    @cached_property
    def _fitted(self) -> tuple[Array, float]:
        guesses = self.moments[0]
        known = ~np.isnan(guesses)
        columns = self.covariates
        fitted = columns @ solve(columns[known], guesses[known])
        return fitted, float(np.nansum((guesses - fitted) ** 2) / max(known.sum() - columns.shape[1], 1))

    @property
    def residual_variance(self) -> float:
        """Of the guesses, given the exact covariates."""
        return self._fitted[1]

    @property
    def reliability(self) -> float:
        return float(np.clip(1 - self.noise / max(self.residual_variance, 1e-300), 0.15, 1))

    def _inside(self, values: Array, lower: float) -> Array:
        return np.maximum(
            values,
            lower + 0.05 * max(np.median(values) - lower, values.std()) if np.isfinite(lower) else lower,
        )

    def values(self, lower: float = -np.inf, *, shrunk: bool = False) -> Array:
        """A value for every row, within the formula's domain; `shrunk` towards what the covariates predict."""
        fitted = self._fitted[0]
        residuals = np.nan_to_num(self.moments[0] - fitted) * (self.reliability if shrunk else 1)
        return self._inside(fitted + residuals, max(lower, self.domain.lower))

    def default_law(self) -> str:
        readings = self.readings
        guesses = self.moments[0]
        mean, count = float(np.nanmean(guesses)), int((~np.isnan(guesses)).sum())
        if not (readings.mechanism.discrete and table.is_whole(readings.mean).all() and mean > 0):
            return "lognormal" if self.domain.lower == 0 else "normal"
        if readings.is_censored.mean() > 0.02:
            return "negative_binomial"
        margin = 2.5 * np.sqrt(2 / count)
        if self.errors:
            # A Poisson would let its own shape, and not the prior, decide how large the error is.
            spread = np.nanvar(readings.mean) / max(np.nanmean(readings.mean), 1e-9)
            return "negative_binomial" if spread > 1 - margin else "normal"
        excess = self.residual_variance / (mean + self.noise) - 1
        return "negative_binomial" if excess > margin else "poisson" if excess > -margin else "normal"

    def law(self, name: str) -> TrueValues:
        """The true-value model of this name, cut to what the floor and the formula allow."""
        readings, kind = self.readings, LATENT[name]
        counts = issubclass(kind, true_values.Poisson)
        whole = counts or (readings.mechanism.discrete and bool(table.is_whole(readings.mean).all()))
        limits = [
            self.domain,
            Domain(-np.inf if (floor := getattr(readings.error, "floor", None)) is None else floor, True),
        ]
        if counts or kind.on_log_scale or isinstance(readings.mechanism, Thinning):
            limits.append(Domain(0.0, closed=not kind.on_log_scale))
        return kind(max(limit.least_whole if whole else limit.lower for limit in limits), whole)

    def working_values(self, law: TrueValues | None) -> Array:
        return self.values() if law is None else law.working(self.values(0.0 if law.on_log_scale else -np.inf), np)

    def parameters(self, law: TrueValues, names: Sequence[str], columns: Array) -> list[Parameter]:
        """Those of the true-value model, which regresses on `columns`."""
        values, label = self.working_values(law), self.readings.name
        starts = solve(columns, values)
        residuals = values - columns @ starts
        variance = residuals.var() * self.reliability
        level = max(float(self.values().mean()), 0.1 * float(self.values().std()))
        if isinstance(law, true_values.Poisson):
            centre, spread, drift = float(np.log(level)), 1.0, self.shift_sd / level
            starts = starts / level / max(1, float(np.abs(columns @ starts - level).max()) / level / 2)
            starts[0] = centre - columns[:, 1:].mean(axis=0) @ starts[1:]
        else:
            centre, spread = float(values.mean()), float(values.std())
            drift = self.shift_sd / (level if law.on_log_scale else 1)
        found = coefficient_parameters(
            names, columns, starts, intercept=0, centre=centre, spread=spread, drift=drift, role="nuisance"
        )
        skew = float(np.mean(residuals**3))

        shapes = {
            "sd": sd_parameter(f"true_sd[{label}]", float(np.sqrt(variance)), spread),
            "dispersion": dispersion_parameter(f"true_dispersion[{label}]", float(variance - level) / level**2),
            **mixture.shape_parameters(label, skew),
        }
        return [*found, *(shapes[key] for key in law.keys)]
