"""The log odds of capture, which may differ between occasions."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.building.terms import heterogeneity
from bayesme.building.terms.plain import OutcomeTerms
from bayesme.building.units.animals import Animals
from bayesme.formula import features
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.spec import ModelSpec
from bayesme.model.structure.terms import Terms

NEVER = -30.0
"""The log odds that stands for an occasion on which nothing can be caught."""


class OccasionTerms(OutcomeTerms):
    """The formula's terms for each animal and occasion, to which any effects of time and behaviour are added.

    `design` is (animals, occasions or 1, features, columns and the offset).
    """

    def __init__(self, spec: ModelSpec, animals: Animals, knot_values: Sequence[Array] | None) -> None:
        assert spec.capture is not None
        self._occasion_data = animals.occasion_data
        self._heterogeneity = spec.capture.heterogeneity
        self.behaviour = spec.capture.behaviour
        self.occasions = len(animals.occasions)
        self.latent = list(animals.typical)
        """The names of the true values, with the misclassified ones last."""
        self._repeats = self.occasions if animals.occasion_data.size else 1

        self.levels = {readings.name: readings.levels for readings in animals.readings if readings.levels is not None}
        by_occasion = {name: values.repeat(self._repeats) for name, values in animals.typical.items()}
        matrix = DesignMatrix(spec.formula, self._crossed(animals.frame), by_occasion, self.levels, knot_values)
        self.design_matrix = matrix
        self.names = tuple(matrix.names)
        self.features = matrix.basis
        self.linear = features.is_linear(self.features, range(len(self.latent) - len(self.levels)))
        self.design, self.embedded = self._arrays(matrix.inputs)
        self.typical = [values[:: self._repeats] for values in matrix.typical]
        """The true values roughly, with stand-ins where there are no readings."""
        self.limits = np.zeros(2)
        """The range of the first true value beyond which a curved predictor is held flat."""
        if not self.linear:
            plain = animals.plain_readings.get(self.latent[0])
            values = self.typical[0] if plain is None else plain.raw[plain.present]
            self.limits = matrix.domains[0].limits(values)

        # The first occasion with a catch is the baseline, since an empty one has no finite log odds.
        catches = np.ones(self.occasions) if animals.histories is None else animals.histories.sum(axis=0)
        baseline = (catches > 0).argmax()
        timed = np.delete(np.arange(self.occasions), baseline) if spec.capture.time else np.arange(0)
        self.time_names = tuple(f"time[{animals.occasions[occasion]}]" for occasion in timed)
        self.time = np.eye(self.occasions)[timed]
        self.empty = [name for name, occasion in zip(self.time_names, timed, strict=True) if not catches[occasion]]
        """The effects of the occasions on which nothing was caught."""
        self.varying = spec.capture.time or self._repeats > 1
        self.all_names = (*self.names, *self.time_names)
        if self.behaviour:
            self.all_names += ("behaviour",)

        self.predictor = Terms((self.names,), self.features, clipped=not self.linear, occasion_effects=self.time_names)
        self.constants = {"occasions": self.time.T, "limits": self.limits}

    def _crossed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each animal and occasion, if the formula has covariates of the occasion."""
        rows = frame.iloc[np.arange(len(frame)).repeat(self._repeats)]
        occasion = np.tile(np.arange(self._repeats), len(frame))
        lacking = {name: column.array[occasion] for name, column in self._occasion_data.items() if name not in frame}
        return rows.assign(**lacking)

    def _arrays(self, inputs: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return `design` and `embedded`, from the design matrix's inputs for rows that are `_crossed`."""
        stack = self.design_matrix.stacked(inputs).transpose(1, 0, 2)
        embedded = inputs["embedded"]
        shape = len(stack) // self._repeats, self._repeats
        return stack.reshape(*shape, *stack.shape[1:]), embedded.reshape(*shape, embedded.shape[1])

    def inputs(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> dict[str, Array]:
        """Return the predictor's arrays. A covariate of the occasion that new rows lack takes the study's values."""
        design, embedded = self.design, self.embedded
        if frame is not None:
            design, embedded = self._arrays(self.design_matrix.inputs_for(self._crossed(frame)))
        if self._repeats == 1:
            design, embedded = design[:, 0], embedded[:, 0]
        return {"design": heterogeneity.widen(design, self._heterogeneity), "embedded": embedded}

    def at(self, true: Sequence[Array], arrays: Sequence[Array] | None = None) -> Array:
        """Return (animals, occasions or 1, columns and the offset), at each covariate's true value for each animal."""
        design, embedded = arrays or (self.design, self.embedded)
        true = [values[:, None] for values in true]
        if not self.linear:
            true[0] = true[0].clip(*self.limits)
        by_feature = []
        for position, feature in enumerate(self.features):
            multiplier = features.evaluate(feature, true, embedded.transpose(0, 2, 1))
            by_feature.append(design[:, :, position] * np.atleast_2d(multiplier)[..., None])
        return np.sum(by_feature, axis=0)

    @cached_property
    def columns(self) -> Array:
        """The design matrix at the typical true values, with a row for each animal and occasion, and no offset."""
        return self.at(self.typical)[..., :-1].reshape(-1, len(self.names))
