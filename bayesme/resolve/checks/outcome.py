"""What kind of outcome a regression has, and the terms that it cannot estimate."""

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.linear import check_rank
from bayesme.building.model import BuiltModel
from bayesme.formula.safety import MOST_COEFFICIENTS
from bayesme.model.spec import OutcomeSpec

_MOST_CATEGORIES = 50


def is_yes_or_no(model: BuiltModel) -> bool:
    return bool(model.family.link == "logit" and model.outcome_arrays["trials"].max() == 1)


def outcome_per_trial(model: BuiltModel) -> Array:
    """Return each row's outcome, as a share of its trials if it has several."""
    return model.outcome_arrays["y"] / model.outcome_arrays["trials"]


def _check_categories(outcome: OutcomeSpec, terms: int) -> None:
    """Refuse an outcome whose categories, each with `terms` coefficients, pass the formula's limit."""
    count = len(outcome.categories)
    if (count - 1) * terms > MOST_COEFFICIENTS or count > _MOST_CATEGORIES:
        raise ModelError(
            f"The outcome {outcome.name!r} has {count:,} categories, which make {(count - 1) * terms:,} coefficients. "
            f"A model may have at most {_MOST_CATEGORIES} categories and {MOST_COEFFICIENTS} coefficients. Is it an "
            "id, or a measurement? Otherwise merge rare categories."
        )


def check_regression_terms(model: BuiltModel) -> None:
    design, outcome, formula = model.design_matrix, model.spec.outcome, model.spec.formula
    if model.family.several_predictors and design.has_offset:
        raise ModelError("A multinomial outcome has several predictors, so an offset has no one meaning. Remove it.")
    _check_categories(outcome, len(design.names) if model.family.several_predictors else 1)
    check_rank(design.names, model.typical_design[:, :-1])
    has_only_baselines = outcome.family == "cox" and len(model.baseline_levels) == len(design.names)
    if has_only_baselines and not (model.errors or formula.groups):
        raise ModelError(f"The formula {formula.text!r} has no hazard ratio to estimate. Add a term.")
