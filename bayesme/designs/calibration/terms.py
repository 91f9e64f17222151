"""The outcome's and the exposure's linear predictors, as arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.base.linear import chosen_columns, solve
from bayesme.designs.calibration.people import People
from bayesme.formula import features
from bayesme.formula.covariates import Covariates
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.domain import Domain
from bayesme.formula.parsing import Formula, factor_code

LINE = ("1.0", "u0")


def check_cuts(cuts: Any, readings: Array, exposure: str) -> Array:
    listed = [] if cuts is None else list(cuts) if np.iterable(cuts) else [cuts]
    if not all(map(is_number, listed)) or (cuts is not None and not listed):
        raise ModelError(f"cuts must be a list of the numbers between categories, such as [50, 75]; not {cuts!r}.")
    if (np.diff(listed) <= 0).any():
        raise ModelError(f"cuts must rise, and {listing(listed)} do not. Put them in order, each once.")
    if (outside := [cut for cut in listed if not readings.min() < cut <= readings.max()]) != []:
        raise DataError(
            f"The cut at {listing(outside)} lies outside the readings of {exposure!r}, which run from "
            f"{readings.min():.4g} to {readings.max():.4g}. Give cuts in the readings' own units, without the two "
            "outer ends."
        )
    if (empty := np.bincount(np.digitize(readings, listed), minlength=len(listed) + 1) == 0).any():
        raise DataError(f"No reading of {exposure!r} falls in category {empty.argmax() + 1}. Use fewer cuts.")
    return np.array(listed, dtype=float)


class OutcomeTerms:
    """The log odds is `design` @ coefficients, summed over `features` of the true value or taken at its category.

    `design` is (people, features or categories, columns and the offset). Unmatched, it starts with each study's
    intercept. Matched, its columns are centred, which changes no comparison within a set and keeps exp() in range.
    """

    def __init__(
        self, formula: Formula, people: People, exposure: str, cuts: Array, *, matched: bool, logged: bool
    ) -> None:
        self.exposure, self.cuts, self.matched, self.formula = exposure, cuts, matched, formula
        readings, self._centre = people.mean_reading, 0.0
        if len(cuts):
            for code in (factor_code(factor) for term in formula.terms for factor in term.factors):
                if exposure in code.columns() and code.column(code.tree) is None:
                    raise ModelError(f"With cuts, write {exposure} by its plain name, not as {code.text(code.tree)}.")
            self._matrix = DesignMatrix(formula, self._in_category(people.frame, np.digitize(readings, cuts)))
            self.features: tuple[str, ...] = ()
        else:
            self._matrix = DesignMatrix(formula, people.frame, {exposure: readings})
            self.features = self._matrix.basis
        self.constant = np.eye(len(self.features))[0] if self.features else np.ones(len(cuts) + 1)
        """The weights of the features, or categories, that add up to one at any true value."""
        self._kept = [j for j, name in enumerate(self._matrix.names) if name != "Intercept"]
        self.slopes = [self._matrix.names[j].replace(f"{exposure}[T.", f"{exposure}[") for j in self._kept]
        single = people.studies == ("local",)
        self.intercepts = [] if matched else ["Intercept" if single else f"Intercept[{s}]" for s in people.studies]
        self.names = (*self.intercepts, *self.slopes)
        if not self.names:
            raise ModelError(
                f"The formula {formula.text!r} has no coefficient that matched sets can estimate. Add a term."
            )

        # exp(g) need have no mean if g grows without end, so a curved g is held flat well beyond the readings.
        self.limits = (Domain(0.0) if logged else Domain() if len(cuts) else self._matrix.domains[0]).limits(readings)
        self.clipped = bool(self.features) and (self.features != LINE or (matched and logged))
        self.design, self.embedded = self.arrays(people.frame, people.in_study, own=True)
        if matched:
            self._centre = np.einsum("if,ifc->c", self.shapes(readings), self.design) / len(readings)
            self.design = self._centred(self.design)

    def _in_category(self, frame: pd.DataFrame, codes: Array) -> pd.DataFrame:
        return frame.assign(**{self.exposure: pd.Categorical.from_codes(codes, range(1, len(self.cuts) + 2))})

    def _centred(self, design: Array) -> Array:
        return design - self.constant[:, None] * self._centre

    def arrays(self, frame: pd.DataFrame, in_study: Array, *, own: bool = False) -> tuple[Array, Array]:
        """`design` and `embedded`, the exact columns inside features, for any rows; `own` says they are the model's."""
        matrix, count = self._matrix, len(frame)
        if len(self.cuts):
            each = [matrix.inputs_for(self._in_category(frame, np.full(count, k))) for k in range(len(self.cuts) + 1)]
            inputs, stack = each[0], np.array([matrix.matrix(given).T for given in each])
        else:
            inputs = matrix.inputs if own else matrix.inputs_for(frame)
            stack = matrix.stacked(inputs)
        intercepts = self.constant[:, None, None] * in_study[:, : len(self.intercepts)]
        design = np.concatenate([intercepts, stack[:, :, [*self._kept, -1]]], axis=2).transpose(1, 0, 2)
        return self._centred(design), inputs["embedded"]

    def shapes(self, true: Array, embedded: Array | None = None) -> Array:
        """(..., people, features or categories): what multiplies `design`, for true values of (..., people)."""
        if not self.features:
            return np.eye(len(self.cuts) + 1)[np.digitize(true, self.cuts)]
        true = true.clip(*self.limits) if self.clipped else true
        embedded = self.embedded if embedded is None else embedded
        return np.stack([features.evaluate(f, [true], embedded) + 0 * true for f in self.features], axis=-1)

    def matrix(self, true: Array, rows: Array | slice = slice(None)) -> Array:
        """Return some people's design matrix at these true values, as (people, columns and the offset)."""
        return np.einsum("if,ifc->ic", self.shapes(true, self.embedded[rows]), self.design[rows])

    def columns(self, true: Array) -> Array:
        """Return everyone's, without the offset."""
        return self.matrix(true)[:, :-1]

    @property
    def common_slope(self) -> bool:
        """Whether the log odds is a line in the true value, with one slope for everyone."""
        slopes = self.design[:, -1]
        return self.features == LINE and bool(np.allclose(slopes, slopes[0], rtol=1e-7, atol=1e-9))


class ExposureTerms:
    """The true value's mean is `columns` @ parameters: an intercept for each study, then slopes.

    In matched sets, each covariate's mean in the set comes last. Matching ties a set's effect to its covariates, and
    without these the slopes would mix that in, and bias the covariates' coefficients. The two-step methods have no
    set effect, and use only the first `plain` columns.
    """

    def __init__(self, formula: Formula, people: People, *, given: bool) -> None:
        self._matrix = DesignMatrix(formula, people.frame)
        if self._matrix.has_offset:
            raise ModelError("exposure_model takes no offset. Write it as a plain term.")
        columns, count = self._matrix.matrix(self._matrix.inputs)[:-1].T, len(people.studies)
        kept = chosen_columns("terms of the true value", np.column_stack([people.in_study, columns]))
        self._kept = [j - count for j in kept[count:]]
        lost = [name for j, name in enumerate(self._matrix.names) if j not in self._kept and name != "Intercept"]
        if lost and given:
            raise DataError(
                f"In exposure_model, {listing(lost)} is constant within each study, or collinear with the other terms. "
                "Leave it out: each study has its own mean already."
            )
        self.slopes: Sequence[str] = [self._matrix.names[j] for j in self._kept]
        self.covariates = Covariates(self._matrix, tuple(self.slopes))
        plain = np.column_stack([people.in_study, columns[:, self._kept]])
        means = (people.groups.total(plain) / people.size[:, None])[people.unit, count:]
        self.plain = plain.shape[1]
        varying = [j - self.plain for j in chosen_columns("set means", np.column_stack([plain, means]))[self.plain :]]
        slopes = [*self.slopes, *(f"set mean of {self.slopes[j]}" for j in varying)]
        self.names = (*(f"true_intercept[{s}]" for s in people.studies), *(f"true_slope[{s}]" for s in slopes))
        self.columns = np.column_stack([plain, means[:, varying]])
        self._expected = np.hstack([np.eye(self.plain), solve(plain, means[:, varying])])

    def columns_for(self, frame: pd.DataFrame, in_study: Array) -> Array:
        """For people in no set, whose set means are those to be expected from their own covariates."""
        plain = np.column_stack([in_study, self._matrix.matrix(self._matrix.inputs_for(frame))[self._kept].T])
        return plain @ self._expected
