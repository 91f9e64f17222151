"""What the error models share: their base, the checks of their arguments, and outside validation data."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError
from bayesme.base.parameters.priors import Prior
from bayesme.data.frames import as_frame
from bayesme.data.table import require
from bayesme.formula.parsing import Formula

type Setting = float | str | Prior


def check_setting(owner: str, key: str, value: Any) -> None:
    if not (is_number(value) or isinstance(value, str | Prior)):
        shown = repr(value) if np.ndim(value) == 0 else f"a {type(value).__name__}"
        raise ModelError(
            f"{owner}: {key} must be a finite number, the name of a column, or a Prior, not {shown}. "
            "For a value in each row, put them in the data and name that column."
        )


def check_sd(owner: str, sd: Any) -> None:
    check_setting(owner, "sd", sd)
    if is_number(sd) and sd < 0:
        raise ModelError(f"{owner}: sd is {sd:g}, and an SD cannot be negative. Use sd=0 for an exact reading.")


def is_formula(setting: Any) -> bool:
    return isinstance(setting, str) and setting.lstrip().startswith("~")


def _check_plain_terms(owner: str, key: str, text: str) -> None:
    formula = Formula.parse(text, outcome=False)
    if "offset(" in text or not any(str(term) == "1" for term in formula.terms):
        raise ModelError(f"{owner}: {key} takes plain terms, with no offset, 0 or -1; not {text!r}.")


def check_sd_formula(owner: str, sd: Any) -> None:
    if is_formula(sd):
        _check_plain_terms(owner, "sd", sd)


def check_per(owner: str, per: Any) -> None:
    if not isinstance(per, str | None):
        raise ModelError(f"{owner}: per must be the name of the column of ids, such as 'subject'; not {per!r}.")


@dataclass(frozen=True, repr=False, eq=False, init=False)
class ValidationStudy:
    """Other people, who have a reading and a true value but need no outcome. Pass it as `validation` to an error model.

    They share with the main study how a reading follows from a true value, and nothing else: their true values may
    be distributed in any way. They must not have been chosen by their readings.

    Parameters
    ----------
    table : DataFrame or path
        It has the columns of readings under their names in the main table, and any others that the error model uses.
    true : str
        Its column of true values.

    Examples
    --------
    >>> bm.ValidationStudy({"waist": [80, 95, 102], "scan": [78, 99, 104]}, true="scan")
    ValidationStudy(<3 rows>, true='scan')
    """

    table: pd.DataFrame
    true: str

    def __init__(self, table: Any, true: str) -> None:
        if not isinstance(true, str):
            raise ModelError("ValidationStudy: true must be the name of its column of true values.")
        frame = as_frame(table)
        require(frame, [true], "ValidationStudy")
        self.__dict__.update(table=frame, true=true)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ValidationStudy) and self.true == other.true and self.table.equals(other.table)

    def __hash__(self) -> int:
        return hash((self.true, self.table.shape))

    def __repr__(self) -> str:
        return f"ValidationStudy(<{len(self.table):,} rows>, true={self.true!r})"


def check_shared(owner: str, validation: Any, depends_on: Any, per: Any) -> None:
    """Check the arguments that several error models take."""
    check_per(owner, per)
    if not isinstance(validation, str | ValidationStudy | None):
        raise ModelError(
            f"{owner}: validation must be the name of the column that holds the true values, or for other people's, "
            "bm.ValidationStudy(table, true=)."
        )
    if depends_on is None:
        return
    if not is_formula(depends_on):
        raise ModelError(f"{owner}: depends_on must be a formula such as '~ case + age', not {depends_on!r}.")
    _check_plain_terms(owner, "depends_on", depends_on)


def column_list(owner: str, key: str, names: Any, validation: Any, wanted: str) -> tuple[str, ...] | None:
    """Check an argument that names two or more columns. `wanted` says which, with an example."""
    if names is None:
        return None
    columns = () if isinstance(names, str) or not np.iterable(names) else tuple(names)
    are_names = all(isinstance(column, str) for column in columns)
    if len(columns) < 2 or not are_names or len(set(columns)) < len(columns):
        raise ModelError(f"{owner}: {key} must list two or more different columns, {wanted}; not {names!r}.")
    if isinstance(validation, str) and validation in columns:
        raise ModelError(f"{owner}: {validation!r} cannot be both a replicate and the validation column.")
    return columns


class ErrorModel:
    """Base of the error models."""

    per: str | None

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that were given, by name."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}  # type: ignore[arg-type]
        return {key: value for key, value in values.items() if value is not None}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


def error_arguments(error: ErrorModel) -> dict[str, Any]:
    """Return the arguments with which an error model's class makes it again."""
    return error._arguments()


def with_arguments(error: ErrorModel, **changes: Any) -> ErrorModel:
    return type(error)(**(error_arguments(error) | changes))


def bound(error: object, key: str) -> Any:
    """Return an error model's "limit", "upper_limit" or "floor"; None if it has none, or was told False."""
    value = getattr(error, key, None)
    return None if value is False else value
