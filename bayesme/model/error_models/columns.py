"""The columns that an error model names."""

from collections.abc import Mapping
from typing import Any

from bayesme.formula.group_terms import factors_in
from bayesme.formula.parsing import Formula
from bayesme.model.error_models.base import ErrorModel, ValidationStudy, is_formula

_LIMITS = ("limit", "upper_limit")


def reading_columns(name: str, error: ErrorModel) -> tuple[str, ...]:
    """Return the columns of a covariate's readings: its replicates, or else its own and any unbiased ones."""
    replicates = getattr(error, "replicates", None)
    unbiased = getattr(error, "unbiased", None) or ()
    return replicates or (name, *unbiased)


def validation_column(error: ErrorModel) -> str | None:
    """Return the main table's column of true values, if it has one."""
    validation = getattr(error, "validation", None)
    return None if isinstance(validation, ValidationStudy) else validation


def validated_name(name: str, error: ErrorModel) -> str | None:
    """Return the name under which a validation sample's true values are observed."""
    validation = validation_column(error)
    return f"true {validation}" if validation == name else validation


def columns_depended_on(error: object) -> list[str]:
    text = getattr(error, "depends_on", None)
    return [] if text is None else Formula.parse(text, outcome=False).covariates


def sd_covariates(error: object) -> list[str]:
    """Return the columns in any formula for the error's SD, which may include the true value's own name."""
    sd: Any = getattr(error, "sd", None)
    return Formula.parse(sd, outcome=False).covariates if is_formula(sd) else []


def setting_columns(error: ErrorModel) -> list[str]:
    """Return the columns that hold what is known of each reading's error."""
    settings = [getattr(error, key, None) for key in ("sd", "mean", "slope", "p", "sensitivity", "specificity")]
    settings += [*getattr(error, "parameters", {}).values(), *(getattr(error, key, None) for key in _LIMITS)]
    return [setting for setting in settings if isinstance(setting, str) and not is_formula(setting)]


def columns_read(name: str, error: ErrorModel) -> list[str]:
    """Return the main table's columns of readings, true values and settings."""
    columns = list(reading_columns(name, error))
    if (true_column := validation_column(error)) is not None:
        columns.append(true_column)
    return columns + setting_columns(error)


def columns_named(errors: Mapping[str, ErrorModel]) -> list[str]:
    """Return the columns that these error models may read, in the main table or in a validation study."""
    names: list[str] = []
    for name, error in errors.items():
        names += [name, *columns_read(name, error), *columns_depended_on(error), *sd_covariates(error)]
        validation = getattr(error, "validation", None)
        if isinstance(validation, ValidationStudy):
            names.append(validation.true)
    return names


def per_columns(error: ErrorModel, columns: Any = ()) -> tuple[str, ...]:
    """Return the columns of ids that `per` names."""
    if error.per is None:
        return ()
    is_combination = error.per not in columns and (":" in error.per or "/" in error.per)
    return factors_in(error.per)[-1] if is_combination else (error.per,)
