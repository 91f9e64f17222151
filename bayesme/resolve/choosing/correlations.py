"""Which errors are correlated: those that the user names, and those that the data show together."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.parameters.defaults import correlation_parameter
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter
from bayesme.building.model import BuiltModel
from bayesme.building.readings import CovariateReadings
from bayesme.building.rough.error_defaults import prior_draws
from bayesme.building.rough.error_spread import SharedErrors, ShownErrors
from bayesme.data import table
from bayesme.model.error_models.base import ErrorModel, check_setting
from bayesme.model.measurement.correlation import can_pair, correlated_names
from bayesme.model.spec import CorrelationSpec
from bayesme.resolve.reading.cells import refuse_rows

_FEWEST_DEGREES = 10
_EXAMPLE = "such as {('fat', 'kcal'): 0.6}"


def read_correlations(argument: Any, errors: Mapping[str, ErrorModel]) -> tuple[CorrelationSpec, ...]:
    """Return the correlations that `error_correlation=` gives."""
    if argument is None or argument is False:
        return ()
    if not isinstance(argument, Mapping):
        raise ModelError(f"error_correlation must be False, or a dict {_EXAMPLE}; not {argument!r}.")
    for pair, value in argument.items():
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair) & set(errors)) == 2):
            raise ModelError(
                f"Each key of error_correlation must be two of the names in errors=, {_EXAMPLE}; not {pair!r}. They "
                f"are {listing(errors)}."
            )
        if pair[::-1] in argument:
            raise ModelError(f"error_correlation has {pair!r} in both orders. Keep one.")
        check_setting("error_correlation", repr(pair), value)
        if is_number(value) and abs(value) >= 1:
            raise ModelError(f"error_correlation: {pair!r} is {value:g}, and must lie strictly between -1 and 1.")
    return tuple(CorrelationSpec(pair=pair, given=value) for pair, value in argument.items())


def noisy_readings(model: BuiltModel) -> dict[str, CovariateReadings]:
    """Return the readings whose errors could be correlated, in the rows in which they were recorded."""
    everything = model.with_outcome(model.readings)
    return {readings.name: readings for readings in everything if can_pair(readings.measurement, readings).any()}


def shared_errors(model: BuiltModel, first: str, second: str) -> SharedErrors:
    noisy = noisy_readings(model)
    return SharedErrors.of(
        *(ShownErrors.of(noisy[name].measurement, noisy[name], model.sharing(name)) for name in (first, second))
    )


def _least_eigenvalue(correlations: Mapping[tuple[str, str], Any]) -> Any:
    """Return that of the matrix of these correlations, or of each row's if some are by row."""
    names = list(dict.fromkeys(name for pair in correlations for name in pair))
    matrix = np.eye(len(names)) + np.zeros((*np.broadcast_shapes(*map(np.shape, correlations.values())), 1, 1))
    for (first, second), value in correlations.items():
        i, j = names.index(first), names.index(second)
        matrix[..., i, j] = matrix[..., j, i] = value
    return np.linalg.eigvalsh(matrix)[..., 0]


def _check_given(model: BuiltModel) -> None:
    noisy = noisy_readings(model)
    known: dict[tuple[str, str], Any] = {}
    for name in correlated_names(model.correlations):
        if name not in noisy:
            raise ModelError(
                f"error_correlation names {name!r}, which has no Classical or Systematic noise to be correlated. Leave "
                "that pair out."
            )
    for each in model.spec.error_correlations:
        if isinstance(each.given, str):
            table.require(model.frame, [each.given], "error_correlation=")
            values = table.numbers(model.frame, each.given)
            is_needed = noisy[each.pair[0]].is_read & noisy[each.pair[1]].is_read
            cause = "is no correlation strictly between -1 and 1"
            refuse_rows(model.frame, is_needed & ~(np.abs(values) < 1), each.given, cause)
            known[each.pair] = np.where(is_needed, values, 0.0)
        elif is_number(each.given):
            known[each.pair] = each.given
    if known and len(known) == len(model.correlations) and np.any(_least_eigenvalue(known) <= 0):
        raise ModelError(
            "No errors can have all the correlations in error_correlation together. Check them, and give any pair "
            "that was left out, which is otherwise taken as independent."
        )


def choose_correlations(model: BuiltModel, argument: Any) -> BuiltModel:
    """Return the model with a correlation to be learned for each other pair of errors that the data show together."""
    if argument is not False and len(noisy_readings(model)) > 1:
        correlations = list(model.spec.error_correlations)
        given = [set(each.pair) for each in correlations]
        for first, second in combinations(noisy_readings(model), 2):
            if {first, second} not in given and shared_errors(model, first, second).degrees >= _FEWEST_DEGREES:
                correlations.append(CorrelationSpec(pair=(first, second)))
        model = model.revised(replace(model.spec, error_correlations=tuple(correlations)))
    _check_given(model)
    return model


def correlation_parameters(model: BuiltModel) -> list[Parameter]:
    if not model.correlations:
        return []
    shared = {pair.pair: shared_errors(model, *pair.pair) for pair in model.correlations}
    starts = {pair: errors.correlation for pair, errors in shared.items()}
    # Estimates from different rows need not make a correlation matrix.
    shrinkage = min(1.0, 0.97 / max(1 - _least_eigenvalue(starts), 1e-9))
    parameters = []
    for correlation, each in zip(model.correlations, model.spec.error_correlations, strict=True):
        if correlation.is_by_row:
            continue
        parameter = correlation_parameter(correlation.name, shrinkage * starts[each.pair])
        parameter = replace(parameter, may_end_at_bound=False)
        if each.given is not None:
            parameter = with_prior(parameter, each.given)
        if parameter.prior is not None and shared[each.pair].degrees < 1:
            parameter = replace(parameter, prior_only=True, start=float(np.median(prior_draws(parameter))))
        parameters.append(parameter)
    return parameters
