"""The columns on which an error depends: exact covariates, and perhaps the outcome."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.data import table
from bayesme.formula.covariates import Covariates
from bayesme.formula.parsing import Formula
from bayesme.model.error_models.base import is_formula
from bayesme.model.measurement.readings import ByOutcome


@dataclass(frozen=True)
class OutcomeTerm:
    """How `depends_on` may name the outcome."""

    text: str
    """The outcome as it is written in `depends_on`."""
    name: str
    """The name of the column that is made to hold the outcome."""
    columns: Collection[str]
    """All the table's columns from which the outcome is made."""
    values: Callable[[pd.DataFrame], Array]
    """Gives the outcome of any rows as a number, or as its category's number."""
    kind: str = "value"
    """As in `ByOutcome`."""
    categories: tuple[object, ...] = ()

    def assign(self, frame: pd.DataFrame, values: Array) -> pd.DataFrame:
        """Return the rows with the outcome's column set to these values."""
        column = pd.Categorical.from_codes(values.astype(int), pd.Index(self.categories)) if self.categories else values
        return frame.assign(**{self.name: column})


@dataclass(frozen=True)
class DependsOn:
    """The design matrix of an error model's `depends_on`."""

    covariates: Covariates
    outcome: OutcomeTerm | None
    """None unless the error depends on the outcome."""
    centred: bool
    """Whether columns other than a category's indicator are taken from their means."""

    @classmethod
    def read(
        cls, name: str, text: str, frame: pd.DataFrame, outcome: OutcomeTerm | None, *, centred: bool
    ) -> "DependsOn | None":
        """Return the columns of the formula in `text`, or None if it has no terms."""
        formula = Formula.parse(text, outcome=False)
        if not formula.covariates:
            return None
        owner = f"depends_on in the error model of {name!r}"
        table.require(frame, formula.covariates, owner)
        if outcome is None or set(formula.covariates).isdisjoint(outcome.columns):
            return cls(Covariates.of(formula, frame), None, centred)

        if outcome.text.strip("`") != outcome.name or outcome.name not in frame:
            formula = Formula.parse(text.replace(outcome.text, f"`{outcome.name}`"), outcome=False)
        if any(column in outcome.columns and column != outcome.name for column in formula.covariates):
            raise ModelError(f"{owner} can use the outcome only as {outcome.text}, as in '~ {outcome.text}'.")
        depends = cls(Covariates.of(formula, outcome.assign(frame, outcome.values(frame))), outcome, centred)
        if not depends._is_linear_in_outcome(frame):
            raise ModelError(f"{owner} can use the outcome as a straight line only, alone or times a covariate.")
        return depends

    def _is_linear_in_outcome(self, frame: pd.DataFrame) -> bool:
        by_outcome = self.by_outcome(frame)
        assert by_outcome is not None
        zeros = np.zeros(len(frame))
        at_zero = self.at(frame, zeros)
        extrapolated = self.at(frame) + by_outcome.change(zeros)
        return np.allclose(extrapolated, at_zero, atol=1e-7 * np.abs(at_zero).max() + 1e-7)

    @cached_property
    def _centre(self) -> Array:
        values = self.covariates.values
        if not self.centred:
            return np.zeros(values.shape[1])
        is_indicator = np.isin(values, (0, 1)).all(axis=0)
        return np.where(is_indicator, 0.0, values.mean(axis=0))

    def at(self, frame: pd.DataFrame, outcomes: Array | None = None) -> Array:
        """Return the matrix of (rows, columns), at the rows' own outcomes unless others are given."""
        if self.outcome is not None:
            frame = self.outcome.assign(frame, self.outcome.values(frame) if outcomes is None else outcomes)
        return self.covariates.at(frame) - self._centre

    def by_outcome(self, frame: pd.DataFrame) -> ByOutcome | None:
        """Return how the columns change with the outcome, if they do."""
        outcome = self.outcome
        if outcome is None:
            return None
        observed = outcome.values(frame)[:, None]
        # A number has one slope, and each category but the first has its difference from the first.
        steps = np.arange(1.0, max(2, len(outcome.categories)))
        at_zero = self.at(frame, np.zeros(len(frame)))
        slopes = np.stack([self.at(frame, np.full(len(frame), step)) - at_zero for step in steps], axis=1)
        if outcome.categories:
            observed = (observed == steps).astype(float)
        return ByOutcome(outcome.kind, slopes, observed)


@dataclass(frozen=True)
class SdDependsOn:
    """The exact columns of a formula for the log of an error's SD."""

    covariates: Covariates

    @classmethod
    def read(cls, name: str, sd: object, frame: pd.DataFrame) -> "SdDependsOn | None":
        """Return the columns of an error model's `sd`, or None if that is no formula in exact covariates."""
        if not is_formula(sd):
            return None
        formula = Formula.parse(str(sd), outcome=False)
        if name in formula.covariates:
            formula = Formula.parse(f"{sd} - `{name}`", outcome=False)
        if name in formula.covariates:
            raise ModelError(
                f"The formula for the error SD of {name!r} can use {name!r} only as a plain term, as in '~ {name}', "
                "which adds a part in proportion to the true value."
            )
        return cls(Covariates.of(formula, frame)) if formula.covariates else None

    def at(self, frame: pd.DataFrame) -> Array:
        """Return the columns less their means in the model's own rows, so that the SD itself is the typical one."""
        return self.covariates.at(frame) - self.covariates.values.mean(axis=0)
