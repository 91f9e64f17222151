"""What a design's reader gives: cleaned data, and a specification whose choices are still open."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesme.formula.parsing import Formula
from bayesme.model.data import Data
from bayesme.model.spec import MeasurementSpec, ModelSpec, Regressors, TrueValueSpec
from bayesme.model.true_value import Request


@dataclass(frozen=True)
class Draft:
    arguments: dict[str, Any]
    """Those of the constructor that reading has put in their standard form, such as a path that became a table."""
    spec: ModelSpec
    data: Data
    before_dropping: pd.DataFrame | None = None
    """The rows as they were before `missing="drop"`, where a gap in their outcome may say something."""


type Reader = Callable[..., Draft]
"""Takes a design's arguments by keyword."""


def given_regressors(formula: Formula | None) -> Regressors | None:
    return None if formula is None else Regressors(formula=formula, is_given=True)


def requested_true_value(measurement: MeasurementSpec, request: Request) -> TrueValueSpec:
    return TrueValueSpec(
        measurement=measurement,
        family=request.dist,
        is_family_given=request.dist is not None,
        mean=given_regressors(request.mean),
        sd=given_regressors(request.sd) or Regressors(),
    )


def names_in(*columns: Iterable[str | None]) -> tuple[str, ...]:
    """Return each name in some lists once, in order, leaving out the optional columns that were not given."""
    return tuple(dict.fromkeys(name for names in columns for name in names if name is not None))
