"""The terms of one exposure in pooled studies: an intercept for each study or matched sets, and perhaps cuts."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.terms.plain import OutcomeTerms
from bayesme.building.units.people import People
from bayesme.formula import features
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.domain import Domain
from bayesme.model.error_models.labs import LOCAL
from bayesme.model.spec import ModelSpec
from bayesme.model.structure.terms import Terms

STRAIGHT_LINE_BASIS = ("1.0", "u0")
"""The features of a predictor that is a straight line in the one true value."""


class StudyTerms(OutcomeTerms):
    """The log odds is `design` @ coefficients, summed over `features` of the true value or taken at its category.

    `design` is (people, features or categories, columns and the offset). Unmatched, it starts with each study's
    intercept. Matched, its columns are centred, which changes no comparison within a set and keeps exp() in range.
    """

    def __init__(self, spec: ModelSpec, people: People, knot_values: Sequence[Array] | None) -> None:
        (true_value,) = spec.true_values
        self.exposure = exposure = true_value.name
        self.cuts = np.array(spec.cuts, dtype=float)
        self.matched = spec.matched_set_column is not None
        readings = people.mean_reading
        is_lognormal = true_value.family == "lognormal"

        if spec.cuts:
            by_category = self._in_category(people.frame, np.digitize(readings, self.cuts))
            self.design_matrix = DesignMatrix(spec.formula, by_category)
            self.features: tuple[str, ...] = ()
            domain = Domain()
        else:
            self.design_matrix = DesignMatrix(spec.formula, people.frame, {exposure: readings}, knot_values=knot_values)
            self.features = self.design_matrix.basis
            domain = self.design_matrix.domains[0]
        self.constant = np.eye(len(self.features))[0] if self.features else np.ones(len(self.cuts) + 1)
        """The weights of the features, or categories, that add up to one at any true value."""

        names = self.design_matrix.names
        self._slope_columns = [j for j, name in enumerate(names) if name != "Intercept"]
        self.slopes = [names[j].replace(f"{exposure}[T.", f"{exposure}[") for j in self._slope_columns]
        self.intercepts = [] if self.matched else _intercept_names(people.studies)
        self.names = (*self.intercepts, *self.slopes)

        # exp(g) need have no mean if g grows without end, so a curved g is held flat well beyond the readings.
        self.limits = (Domain(0.0) if is_lognormal else domain).limits(readings)
        self.clipped = self.features not in ((), STRAIGHT_LINE_BASIS) or (self.matched and is_lognormal)
        categories = len(self.cuts) + 1 if spec.cuts else 0
        self.within = f"within[{exposure}]" if spec.has_slope_within_cuts else None
        """The name of the slope within categories, which is not among `names`: the published methods lack it."""
        self.predictor = Terms((self.names,), self.features, self.clipped, categories=categories, within=self.within)
        self.constants = {"cuts": self.cuts, "limits": self.limits}

        self._centre = 0.0
        self.design, self.embedded = self._arrays(people.frame, people.in_study, self.design_matrix.inputs)
        if self.matched:
            self._centre = np.einsum("if,ifc->c", self.shapes(readings), self.design) / len(readings)
            self.design = self._centred(self.design)

    def _in_category(self, frame: pd.DataFrame, codes: Array) -> pd.DataFrame:
        return frame.assign(**{self.exposure: pd.Categorical.from_codes(codes, range(1, len(self.cuts) + 2))})

    def _centred(self, design: Array) -> Array:
        return design - self.constant[:, None] * self._centre

    def _arrays(
        self, frame: pd.DataFrame, in_study: Array, inputs: Mapping[str, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return `design` and `embedded` for some rows. `inputs` are the design matrix's, if they are known already."""
        matrix = self.design_matrix
        if len(self.cuts):
            frames = [self._in_category(frame, np.full(len(frame), k)) for k in range(len(self.cuts) + 1)]
            by_category = [matrix.inputs_for(rows) for rows in frames]
            inputs = by_category[0]
            stack = np.array([matrix.matrix(category).T for category in by_category])
        else:
            inputs = inputs or matrix.inputs_for(frame)
            stack = matrix.stacked(inputs)
        intercepts = self.constant[:, None, None] * in_study[:, : len(self.intercepts)]
        design = np.concatenate([intercepts, stack[:, :, [*self._slope_columns, -1]]], axis=2).transpose(1, 0, 2)
        return self._centred(design), inputs["embedded"]

    def inputs(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> dict[str, Array]:
        if frame is None or in_study is None:
            return {"design": self.design, "embedded": self.embedded}
        design, embedded = self._arrays(frame, in_study)
        return {"design": design, "embedded": embedded}

    def shapes(self, true: Array, embedded: Array | None = None) -> Array:
        """Return what multiplies `design`, as (..., people, features or categories), at `true` of (..., people)."""
        if not self.features:
            return np.eye(len(self.cuts) + 1)[np.digitize(true, self.cuts)]
        true = true.clip(*self.limits) if self.clipped else true
        embedded = self.embedded if embedded is None else embedded
        by_feature = [features.evaluate(feature, [true], embedded) + 0 * true for feature in self.features]
        return np.stack(by_feature, axis=-1)

    def matrix(self, true: Array, rows: Array | slice = slice(None)) -> Array:
        """Return some people's design matrix at these true values, as (people, columns and the offset)."""
        return np.einsum("if,ifc->ic", self.shapes(true, self.embedded[rows]), self.design[rows])

    def columns(self, true: Array) -> Array:
        """Return everyone's design matrix at these true values, without the offset."""
        return self.matrix(true)[:, :-1]

    @property
    def common_slope(self) -> bool:
        """Whether the log odds is a line in the true value, with one slope for everyone."""
        slopes = self.design[:, -1]
        return self.features == STRAIGHT_LINE_BASIS and bool(np.allclose(slopes, slopes[0], rtol=1e-7, atol=1e-9))


def _intercept_names(studies: tuple[str, ...]) -> list[str]:
    return ["Intercept"] if studies == (LOCAL,) else [f"Intercept[{study}]" for study in studies]
