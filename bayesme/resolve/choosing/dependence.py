"""What an error depends on, as far as validated rows or re-assays show it."""

from typing import Any

from bayesme.building.model import BuiltModel
from bayesme.resolve.checks.errors import validation_samples
from bayesme.resolve.checks.labs import labs_in_other_units, shifted_labs
from bayesme.resolve.checks.validated import dependence_formula


def choose_dependence(model: BuiltModel) -> dict[str, dict[str, Any]]:
    """Return a `depends_on` for each error model that has none, where the study's own validated rows call for one."""
    if not model.is_plain_regression or model.scored_by_classifier:
        return {}
    chosen = {}
    for readings in model.error_prone:
        # An outside study need not have the columns that the formula would name.
        if readings.true_values is None or readings.outside is not None:
            continue
        if getattr(readings.error, "depends_on", "") is None:
            formula = dependence_formula(validation_samples(model, readings))
            chosen[readings.name] = {} if formula is None else {"depends_on": formula}
    return chosen


def labs_are_biased(model: BuiltModel) -> bool:
    """Return whether re-assays show that some lab reads high or low. One in other units is for the user to convert."""
    return bool(shifted_labs(model.people)) and not labs_in_other_units(model.people)
