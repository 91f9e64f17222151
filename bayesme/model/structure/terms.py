"""The outcome's linear predictor, as a function of the true values.

It is a sum over features of the true values, each times a part that depends on the coefficients and the exact
covariates. The inputs give those parts in one of two forms. "design" is (rows, ..., features, columns and the offset).
"exact" and "mix" are the factors of that array, as `DesignMatrix` has them, and take less memory.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import linear_predictor, weighted
from bayesme.formula import features


@dataclass(frozen=True)
class Terms:
    """The structure of an outcome's linear predictors, with no data."""

    coefficients: tuple[tuple[str, ...], ...]
    """The names of each linear predictor's coefficients. Only a multinomial outcome has more than one."""
    features: tuple[str, ...] = ("1.0",)
    clipped: bool = False
    """The first true value is held within inputs["limits"]."""
    held_flat: tuple[int, ...] = ()
    """These true values are each held within their row of inputs["far_out"]."""
    categories: int = 0
    """The one true value acts through this many categories, between inputs["cuts"], which replace the features."""
    within: str | None = None
    """The name of a slope on the true value within its categories."""
    occasion_effects: tuple[str, ...] = ()
    """The names of effects that are added along a new axis, through the indicators inputs["occasions"]."""

    @property
    def names(self) -> list[str]:
        within = [] if self.within is None else [self.within]
        return [*(name for names in self.coefficients for name in names), *within, *self.occasion_effects]


class Predictor:
    """One linear predictor, for one draw of the parameters."""

    def __init__(self, terms: Terms, which: int, values: Values, inputs: Mapping[str, Tensor]) -> None:
        coefficients = values.vector(terms.coefficients[which])
        self._terms = terms
        self._inputs = inputs
        self._within = None if terms.within is None else values[terms.within]
        self._xp = backend(coefficients)
        if "design" in inputs:
            parts = linear_predictor(coefficients, inputs["design"])
        else:
            parts = inputs["mix"] * self._xp.concatenate([coefficients, np.ones(1)]) @ inputs["exact"].T
        self.parts = [parts[k] for k in range(terms.categories or len(terms.features))]
        """The coefficient of each feature in each row; or with categories, the linear predictor in each."""
        if "centre" in inputs:
            self.parts[0] = self.parts[0] - linear_predictor(coefficients, inputs["centre"][None])
        if terms.occasion_effects:
            by_occasion = weighted(values.vector(terms.occasion_effects), inputs["occasions"])
            self.parts[0] = self.parts[0] + by_occasion[:, None]

    def __call__(self, true: Sequence[Tensor]) -> Tensor:
        inputs = self._inputs
        total = self.parts[0]
        for k, part in enumerate(self.parts[1 : self._terms.categories]):
            total = self._xp.where(true[0] >= inputs["cuts"][k], part, total)
        if self._terms.clipped:
            true = [self._xp.clip(true[0], inputs["limits"][0], inputs["limits"][1]), *true[1:]]
        true = list(true)
        for index in self._terms.held_flat:
            true[index] = self._xp.clip(true[index], inputs["far_out"][index, 0], inputs["far_out"][index, 1])
        if self._terms.categories:
            return total if self._within is None else total + self._within * true[0]
        embedded = inputs.get("embedded")
        if embedded is not None and embedded.ndim == 3:
            # From (groups, members, columns), so that each column is (members, groups).
            embedded = embedded.transpose(1, 2, 0)
        for part, feature in zip(self.parts[1:], self._terms.features[1:], strict=True):
            total = total + part * features.evaluate(feature, true, embedded, pt if self._xp is pt else np)
        return total

    def slope(self, index: int, true: Sequence[Tensor], step: Tensor, *, in_log: bool = False) -> Tensor:
        """Return the slope in a true value that enters linearly, or in its log. `step` is of about its spread."""
        symbol = f"log(u{index})" if in_log else f"u{index}"
        if list(features.only_in(self._terms.features, index)) == [symbol]:
            return self.parts[self._terms.features.index(symbol)]
        stepped = list(true)
        stepped[index] = true[index] * self._xp.exp(step) if in_log else true[index] + step
        return (self(stepped) - self(true)) / step
