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
from bayesme.model.measurement.readings import ByOutcome


@dataclass(frozen=True)
class OutcomeTerm:
    """How `depends_on` may name the outcome."""

    text: str
    """As it is written there."""
    name: str
    """The column that then holds it."""
    columns: Collection[str]
    """All those of the table from which the outcome is made."""
    values: Callable[[pd.DataFrame], Array]
    """Gives it as a number, or as its category's number, for any rows."""
    kind: str = "value"
    """As in `ByOutcome`."""
    categories: tuple[object, ...] = ()

    def column(self, values: Array) -> Array | pd.Categorical:
        return pd.Categorical.from_codes(values.astype(int), pd.Index(self.categories)) if self.categories else values


@dataclass(frozen=True)
class DependsOn:
    covariates: Covariates
    outcome: OutcomeTerm | None
    """None unless it is among them."""
    centred: bool
    """Columns other than a category's indicator are taken from their means."""

    @classmethod
    def read(
        cls,
        name: str,
        text: str,
        frame: pd.DataFrame,
        outcome: OutcomeTerm | None,
        *,
        centred: bool,
    ) -> "DependsOn | None":
        """Return None for a formula with no terms."""
        formula, owner = Formula.parse(text, outcome=False), f"depends_on in the error model of {name!r}"
        if not formula.covariates:
            return None
        table.require(frame, formula.covariates, owner)
        if outcome is None or not set(formula.covariates) & set(outcome.columns):
            return cls(Covariates.of(formula, frame), None, centred)
        if outcome.text.strip("`") != outcome.name or outcome.name not in frame:
            formula = Formula.parse(text.replace(outcome.text, f"`{outcome.name}`"), outcome=False)
        if set(formula.covariates) & set(outcome.columns) - {outcome.name}:
            raise ModelError(f"{owner} can use the outcome only as {outcome.text}, as in '~ {outcome.text}'.")
        values = outcome.values(frame)
        found = cls(Covariates.of(formula, frame.assign(**{outcome.name: outcome.column(values)})), outcome, centred)
        moved, at_zero = found.by_outcome(frame), found._at(frame, 0 * values)
        assert moved is not None
        if not np.allclose(
            found.at(frame) + moved.change(0 * values), at_zero, atol=1e-7 * np.abs(at_zero).max() + 1e-7
        ):
            raise ModelError(f"{owner} can use the outcome as a straight line only, alone or times a covariate.")
        return found

    @cached_property
    def _centre(self) -> Array:
        values = self.covariates.values
        return np.where(np.isin(values, (0, 1)).all(axis=0) | (not self.centred), 0.0, values.mean(axis=0))

    def _at(self, frame: pd.DataFrame, outcome: Array | None) -> Array:
        if self.outcome is not None and outcome is not None:
            frame = frame.assign(**{self.outcome.name: self.outcome.column(outcome)})
        return self.covariates.at(frame) - self._centre

    def at(self, frame: pd.DataFrame) -> Array:
        """Return an array of (rows, columns)."""
        return self._at(frame, None if self.outcome is None else self.outcome.values(frame))

    def by_outcome(self, frame: pd.DataFrame) -> ByOutcome | None:
        if (outcome := self.outcome) is None:
            return None
        values, others = outcome.values(frame), np.arange(1.0, max(2, len(outcome.categories)))
        origin = self._at(frame, 0 * values)
        slopes = np.stack([self._at(frame, 0 * values + k) - origin for k in others], axis=1)
        return ByOutcome(
            outcome.kind, slopes, (values[:, None] == others) * 1.0 if outcome.categories else values[:, None]
        )
