"""What the SD of an error follows, as far as replicates or validated rows show it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import residuals
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough.error_spread import ShownErrors
from bayesme.formula.covariates import Covariates, term_of
from bayesme.model.error_models import Classical, Systematic
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.sharing import by_group
from bayesme.resolve.choosing.spread import capped_squares, choose_spread, koenker_test

_FEWEST_ROWS = 20
_LEVEL_OF_TEST = 0.005
# The SD across rows of the log SD, times the error's share of the mean readings' variance. One SD for all levels biases
# a strong Poisson slope by 0.7 to 1.7 times this, and to do better makes a fit several times slower.
_NEGLIGIBLE = 0.025


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def term_as_written(model: BuiltModel, label: str) -> str:
    """Return the term to which a column of the design matrix belongs, as a user would write it in a formula."""
    term, formula = term_of(label), model.exact_covariates.matrix.formula
    if term == formula.strata_term:
        term = " + ".join(formula.strata)
    return _quoted(term) if term in model.frame else term


def _follows_level(standardised: Array, level: Array, allowed_for: Array, error_share: float) -> bool:
    """Return whether the errors clearly grow with the size of the true value, and by enough to matter."""
    known = ~np.isnan(standardised)
    squares, size = capped_squares(standardised[known]), np.abs(level[known])
    p, spread_of_log_sd = koenker_test(squares, allowed_for[known], size[:, None])
    grows = squares @ residuals(size, allowed_for[known]) > 0
    return bool(grows and p < _LEVEL_OF_TEST and spread_of_log_sd * error_share > _NEGLIGIBLE)


def _error_share(readings: CovariateReadings, variance: float) -> float:
    """Return the share of the variance of the mean readings that is due to errors of this `variance`."""
    is_read = readings.is_read
    noise = variance * np.mean(~readings.is_validated[is_read] / readings.count[is_read])
    return min(float(noise / np.nanvar(readings.as_read)), 1.0)


def _terms_of_sd(model: BuiltModel, readings: CovariateReadings, candidates: Covariates | None) -> list[str]:
    name, measurement = readings.name, readings.measurement
    assert isinstance(measurement, NormalError)
    is_outcome = readings is model.outcome_readings
    owners = None if is_outcome else model.data.animals or model.sharing(name)
    shown = ShownErrors.of(measurement, readings, owners)
    squares = shown.mean_squares
    if np.isfinite(squares).sum() < _FEWEST_ROWS or not np.nanmean(squares) > 0:
        return []
    standardised = np.sqrt(squares / np.nanmean(squares))
    error_share = _error_share(readings if owners is None else by_group(readings, owners), float(np.nanmean(squares)))

    no_columns = np.empty((len(squares), 0))
    can_follow_level = not (is_outcome or measurement.log)
    follows_level = can_follow_level and _follows_level(standardised, shown.level, no_columns, error_share)
    columns: list[str] = []
    if candidates is not None:
        size = np.nan_to_num(np.abs(shown.level))[:, None] if follows_level else no_columns
        partners = [] if is_outcome else candidates.using(model.spec.formula.partners(name))
        columns = choose_spread(standardised, candidates, partners, size)
        if columns and can_follow_level:
            follows_level = _follows_level(standardised, shown.level, candidates.only(columns).values, error_share)
    terms = list(dict.fromkeys(term_as_written(model, column) for column in columns))
    return [*terms, _quoted(name)] if follows_level else terms


def choose_error_sds(model: BuiltModel, priors: Collection[str]) -> dict[str, dict[str, Any]]:
    """Return an `sd` formula for each error model whose SD is to be learned, and is seen to vary."""
    chosen = {}
    for readings in model.with_outcome(model.readings):
        if not isinstance(readings.error, Classical | Systematic) or readings.error.sd is not None:
            continue
        # The user's prior is for one SD.
        if readings.measurement.parameter("sd") in priors:
            continue
        # A log of captures has other rows than the covariates have, and an outside study need not have them at all.
        has_covariates = model.data.animals is None and readings.outside is None
        if terms := _terms_of_sd(model, readings, model.exact_covariates if has_covariates else None):
            chosen[readings.name] = {"sd": "~ " + " + ".join(terms)}
    return chosen
