"""The default priors and starting values of an error's parameters.

A new measurement that has learned settings registers a `default_parameter` here.
"""

from contextlib import suppress
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters import distributions
from bayesme.base.parameters.defaults import PRIOR_WIDTH, log_ratio_parameters, sd_parameter
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter, draw_within
from bayesme.building.rough.error_estimates import (
    accuracy_estimates,
    identified,
    less_column_shifts,
    line,
    moment_estimates,
    rough_moments,
    shift_estimates,
)
from bayesme.building.rough.error_spread import error_spread
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount, Thinning
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings

_WHOLE_SETTINGS = {
    "Binomial": ("n",),
    "ZeroInflatedBinomial": ("n",),
    "BetaBinomial": ("n",),
    "HyperGeometric": ("N", "k", "n"),
    "DiscreteUniform": ("lower", "upper"),
}


def prior_draws(parameter: Parameter) -> Array:
    try:
        return draw_within(parameter, 2000, np.random.default_rng(0))
    except NotImplementedError as error:
        raise ModelError(f"{error}. The data say little about it, so give it a proper prior.") from error


def parameters(measurement: Measurement, readings: Readings, spread: float, largest_sd: float = 0.0) -> list[Parameter]:
    """Return the learned settings, with their default priors or those given in the error model.

    `spread` is the SD of the readings. An SD is taken to be unlikely to lie much above it and `largest_sd`.
    """
    if isinstance(measurement, NamedAssay):
        return _named_assay_parameters(measurement, readings, spread)
    if isinstance(measurement, NormalError) and measurement.is_general:
        spread = _reading_spread(measurement, readings)
    learned = []
    for key, prior in readings.learned.items():
        default = default_parameter(measurement, key, readings, max(spread, largest_sd) if key == "sd" else spread)
        parameter = default if prior is None else with_prior(default, prior)
        if default.prior_only:
            # An improper prior has no quantiles, and leaves the rough start.
            with suppress(ModelError):
                low, median, high = np.quantile(prior_draws(parameter), [0.16, 0.5, 0.84])
                parameter = replace(parameter, start=float(median), scale=float(high - low) / 2)
        learned.append(parameter)
    return learned


@singledispatch
def default_parameter(measurement: Measurement, key: str, readings: Readings, spread: float) -> Parameter:
    """Return one learned setting before the user's prior is applied. `spread` is the SD of the readings."""
    raise NotImplementedError


@singledispatch
def shift_parameters(measurement: Measurement, readings: Readings) -> list[Parameter]:
    """Return the parameters of the measurement's `shift_names` and `sd_slope_names`."""
    return []


# Normal error.


def _reading_spread(measurement: NormalError, readings: Readings) -> float:
    """Return the SD of the linearised readings, without any unbiased replicates."""
    everyone = measurement.linearised(readings).with_outside()
    return float(np.nanstd(everyone.raw[~measurement.unbiased(everyone)]))


def _true_spread(measurement: NormalError, readings: Readings) -> float:
    """Return the SD of the linearised true values and unbiased replicates, or failing those of the readings."""
    everyone = measurement.linearised(readings).with_outside()
    true = np.r_[everyone.validated, everyone.raw[measurement.unbiased(everyone)]]
    if np.isfinite(true).any() and np.nanstd(true) != 0:
        return float(np.nanstd(true))
    return _reading_spread(measurement, readings)


def _unidentified(measurement: NormalError, key: str, name: str) -> ModelError:
    if measurement.sloped:
        cause = "too few rows have a reading beside a true value, or beside two unbiased replicates"
        remedy = "Check those columns"
        if key != "unbiased_sd":
            remedy += f", or give {key}= as a number or a Prior"
    elif key == "sd":
        cause = "there are too few rows with two or more replicates, or validated rows to learn it from"
        remedy = "Give sd= as a number or a Prior, or name replicates= or validation= columns"
    else:
        cause = "there are too few rows with a true value to learn it from"
        remedy = f"Give {key}= as a number or a Prior"
    return ModelError(f"Nothing identifies the error {key} of {name!r}: {cause}. {remedy}.")


@default_parameter.register
def _normal_parameter(measurement: NormalError, key: str, readings: Readings, spread: float) -> Parameter:
    if key == "cv":
        return _cv_parameter(measurement, readings, spread)
    estimates, degrees = moment_estimates(measurement, readings)
    name = measurement.parameter(key)
    estimate = estimates[key]
    informed = bool(degrees[key] >= 1)
    if not informed and readings.learned[key] is None:
        raise _unidentified(measurement, key, readings.name)

    if key == "unbiased_sd":
        return sd_parameter(name, estimate, _true_spread(measurement, readings))
    if key == "slope":
        prior = Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH * spread / _true_spread(measurement, readings))
        start = estimate if informed else 1.0
        return Parameter(name, prior, start, abs(start) / 4, prior_only=not informed)
    if key == "mean":
        prior = Distribution("Normal", mu=0.0, sigma=float(PRIOR_WIDTH * np.hypot(spread, estimate)))
        mean = Parameter(name, prior, estimate, spread / 2, prior_only=not informed)
        return _as_intercept(measurement, mean, readings, spread) if measurement.is_general else mean
    if informed and estimate <= 1e-10 * spread:
        raise DataError(
            f"The readings of {readings.name!r} agree exactly with each other, or with the true values, in every "
            "row. Is one column a copy of another? If there is no error, say sd=0."
        )
    if (fitted := error_spread(measurement, readings)) is not None:
        # Beside a part in proportion to the true value, there may be no other.
        return replace(sd_parameter(name, fitted.sd, spread), may_end_at_bound=bool(fitted.cv))
    start = estimate if informed else spread / 3
    return replace(sd_parameter(name, start, spread), prior_only=not informed)


def _cv_parameter(measurement: NormalError, readings: Readings, spread: float) -> Parameter:
    fitted = error_spread(measurement, readings)
    if fitted is None:
        raise ModelError(
            f"An SD that follows the true {readings.name!r} is learned from replicates of a Classical error, or from "
            f"validated rows, and there are none. Leave {readings.name!r} out of the formula in sd=."
        )
    everyone = readings.with_outside()
    true = everyone.validated if measurement.sloped else everyone.best
    ceiling = spread / float(np.sqrt(np.nanmean(true**2)))
    return replace(sd_parameter(measurement.parameter("cv"), fitted.cv, ceiling), may_end_at_bound=True)


def _as_intercept(measurement: NormalError, mean: Parameter, readings: Readings, spread: float) -> Parameter:
    """Return the error's mean as the intercept of its line, with a prior on the line's level at the columns' means."""
    fitted = line(measurement, readings)
    if not fitted.informed[0]:
        return mean
    slopes = [measurement.parameter("slope"), *measurement.shift_names[len(measurement.shifted) :]]
    centring = {name: float(fitted.means[j]) for j, name in enumerate(slopes, start=1) if fitted.informed[j]}
    level = float(fitted.values @ fitted.means)
    if measurement.sloped:
        prior = Distribution("Normal", mu=level, sigma=PRIOR_WIDTH * spread)
    else:
        prior = Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH * float(np.hypot(spread, level)))
    return replace(mean, prior=prior, start=float(fitted.values[0]), centring=centring)


@shift_parameters.register
def _normal_shifts(measurement: NormalError, readings: Readings) -> list[Parameter]:
    shifts = _replicate_shifts(measurement, readings) + _covariate_shifts(measurement, readings)
    return shifts + _sd_slopes(measurement, readings)


def _sd_slopes(measurement: NormalError, readings: Readings) -> list[Parameter]:
    if readings.sd_terms is None:
        return []
    slopes = log_ratio_parameters(measurement.sd_slope_names, readings.sd_terms[readings.present])
    fitted = error_spread(measurement, readings)
    if fitted is None:
        return slopes
    return [replace(slope, start=float(start)) for slope, start in zip(slopes, fitted.slopes, strict=True)]


def _replicate_shifts(measurement: NormalError, readings: Readings) -> list[Parameter]:
    if not measurement.shifted:
        return []
    spread = float(np.nanstd(less_column_shifts(measurement, measurement.linearised(readings)).raw))
    names = measurement.shift_names[: len(measurement.shifted)]
    shifts = []
    for name, estimate in zip(names, shift_estimates(measurement, readings)[1:].tolist(), strict=True):
        prior = Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH * float(np.hypot(spread, estimate)))
        shifts.append(Parameter(name, prior, estimate, spread / 2))
    return shifts


def _covariate_shifts(measurement: NormalError, readings: Readings) -> list[Parameter]:
    if readings.terms is None:
        return []
    fitted = line(measurement, readings)
    spread = _reading_spread(measurement, readings)
    names = measurement.shift_names[len(measurement.shifted) :]
    column_sds = readings.terms[readings.present & ~measurement.unbiased(readings)].std(axis=0)
    shifts = []
    # The line's first two values are its mean and its slope.
    for name, sd, estimate, informed in zip(names, column_sds, fitted.values[2:], fitted.informed[2:], strict=True):
        prior = Distribution("Normal", mu=0.0, sigma=float(PRIOR_WIDTH * spread / sd))
        shifts.append(Parameter(name, prior, float(estimate), spread / sd / 4, prior_only=not informed))
    return shifts


# Labs.


def lab_parameters(labs: LabError, sds: Array, slopes: Array, spread: float) -> list[Parameter]:
    """Return the labs' parameters under hierarchical priors, from rough estimates. `spread` is the readings' SD."""
    if not labs.bias:
        return _lab_sds(labs, sds, spread)
    return _lab_sds(labs, sds, spread) + _lab_biases(labs, slopes, spread)


def _lab_sds(labs: LabError, sds: Array, spread: float) -> list[Parameter]:
    parents = {"mu": "lab_error_centre", "sigma": "lab_error_spread"}
    lognormal = Distribution("LogNormal", mu=0.0, sigma=1.0)
    by_lab = [
        Parameter(name, lognormal, float(sd), spread, lower=0.0, parents=parents)
        for name, sd in zip(labs.names("sd"), sds, strict=True)
    ]
    centre_prior = Distribution("Normal", mu=float(np.log(spread / 3)), sigma=1.0)
    return [
        *by_lab,
        Parameter(parents["mu"], centre_prior, float(np.log(sds).mean()), role="internal"),
        Parameter(parents["sigma"], Distribution("Gamma", alpha=3.0, beta=6.0), 0.35, lower=0.0, role="internal"),
    ]


def _lab_biases(labs: LabError, slopes: Array, spread: float) -> list[Parameter]:
    normal = Distribution("Normal", mu=0.0, sigma=1.0)
    lab_shifts = [
        Parameter(name, normal, 0.0, spread / 2, parents={"sigma": "shift_sd"}, random=True)
        for name in labs.names("shift")
    ]
    lognormal = Distribution("LogNormal", mu=0.0, sigma=1.0)
    lab_slopes = [
        Parameter(name, lognormal, float(slope), lower=0.0, parents={"sigma": "slope_sd"}, random=True)
        for name, slope in zip(labs.names("slope"), slopes, strict=True)
    ]
    slope_sd = float(max(0.1, np.log(slopes).std()))
    return [
        *lab_shifts,
        *lab_slopes,
        Parameter("shift_sd", Distribution("Gamma", alpha=2.0, beta=6 / spread), spread / 4, lower=0.0),
        Parameter("slope_sd", Distribution("Gamma", alpha=2.0, beta=15.0), slope_sd, lower=0.0),
    ]


# Errors with a named distribution, and detection.


@default_parameter.register
def _miscount_parameter(measurement: Miscount, key: str, readings: Readings, spread: float) -> Parameter:
    distribution = measurement.distribution
    if key in _WHOLE_SETTINGS.get(distribution, ()):
        raise ModelError(
            f"{key} of {distribution} is a whole number, so it cannot have a prior. Give a number or a column."
        )
    typical: dict[str, Any] = {setting: float(np.nanmedian(values)) for setting, values in readings.given.items()}
    for setting, prior in readings.learned.items():
        if prior is not None:
            typical[setting] = float(distributions.evaluate("centre", prior.distribution, prior.parameters))
    # The setting's range is found by trying three values, with the others held at typical ones.
    typical[key] = np.array([-0.5, 0.5, 1.5])
    allows_negative, allows_fraction, allows_above_one = distributions.is_valid(distribution, typical)
    lower = -np.inf if allows_negative else 0.0
    upper = 1.0 if allows_fraction and not allows_above_one else np.inf
    return Parameter(measurement.parameter(key), None, 0.5, lower=lower, upper=upper, prior_only=True)


@default_parameter.register
def _thinning_parameter(measurement: Thinning, key: str, readings: Readings, spread: float) -> Parameter:
    return Parameter(measurement.parameter(key), None, 0.5, lower=0.0, upper=1.0, prior_only=True)


def _named_assay_parameters(assay: NamedAssay, readings: Readings, spread: float) -> list[Parameter]:
    """Return the learned settings, started at the prior draw whose spread best matches that of any replicates."""
    given = assay.arguments(readings.given)
    learned = dict(zip(assay.learned, parameters(assay.amount, replace(readings, given=given), spread), strict=True))
    sums = assay.replicates(replace(readings, given={"limit": readings.given["limit"]}))
    degrees = (sums["count"] - 1).clip(0).sum()
    if not degrees:
        return list(learned.values())

    # Replicates tell of the error's spread, but not of where it is centred.
    informed = [key for key in learned if key != "mu"]
    candidates: dict[str, Any] = {key: np.nanmedian(values) for key, values in given.items()}
    for key, parameter in learned.items():
        candidates[key] = prior_draws(parameter) if key in informed else 0.0
    _, sds = rough_moments(assay, candidates)
    log_variance_ratios = np.log(sds**2 * degrees / max(sums["squares"].sum(), 1e-300))
    best = np.nanargmin(np.abs(log_variance_ratios))
    for key in informed:
        learned[key] = replace(learned[key], prior_only=False, start=float(candidates[key][best]))
    return list(learned.values())


# Misclassification.


@default_parameter.register
def _accuracy_parameter(measurement: Misclassification, key: str, readings: Readings, spread: float) -> Parameter:
    stem, *numbers = key.split()
    beta = 1
    if stem == "share":
        # Beta(1, the number of readings still to come) makes a category's shares uniform together.
        shares = list(measurement.shares(int(numbers[0])).values())
        beta = len(shares) - shares.index(key)
    has_prior = readings.learned[key] is not None
    return Parameter(
        measurement.parameter(key),
        Distribution("Beta", alpha=1.0, beta=float(beta)),
        accuracy_estimates(measurement, readings)[key],
        lower=0.0,
        upper=1.0,
        prior_only=has_prior and identified(measurement, readings) < len(measurement.learned),
        may_end_at_bound=stem == "share",
    )


@shift_parameters.register
def _accuracy_shifts(measurement: Misclassification, readings: Readings) -> list[Parameter]:
    everyone = readings.with_outside()
    if everyone.terms is None:
        return []
    shifts = []
    for key in measurement.accuracy_keys:
        for j, name in enumerate(measurement.slope_names(key)):
            column = everyone.terms[everyone.present][:, j]
            width = float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())
            prior = Distribution("Normal", mu=0.0, sigma=2.0 / width)
            readings_needed = 2 if j < len(measurement.shifted) else 3
            telling_rows = everyone.is_validated | (everyone.count >= readings_needed)
            telling = everyone.present & telling_rows[:, None]
            informed = telling.any() and np.ptp(everyone.terms[telling][:, j]) > 0
            shifts.append(Parameter(name, prior, 0.0, 0.5 / width, prior_only=not informed))
    return shifts
