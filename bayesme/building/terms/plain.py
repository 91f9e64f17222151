"""The terms of a formula as it stands, and what every other kind of terms provides too."""

from collections.abc import Sequence

import pandas as pd

from bayesme.base.arrays import Array
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.structure.terms import Terms


class OutcomeTerms:
    """The outcome's linear predictor, as a function of the true values and of arrays over rows."""

    design_matrix: DesignMatrix
    predictor: Terms
    """The predictor's description for the engine, which holds no data."""
    constants: dict[str, Array]

    def inputs(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> dict[str, Array]:
        """Return the arrays that `predictor` reads, for the model's own rows or for new ones."""
        raise NotImplementedError


class PlainTerms(OutcomeTerms):
    """The terms of a formula as it stands.

    A multinomial outcome has a predictor for each category but the first, whose names end in `suffixes`.
    """

    def __init__(self, design_matrix: DesignMatrix, suffixes: Sequence[str]) -> None:
        coefficients = tuple(tuple(name + suffix for name in design_matrix.names) for suffix in suffixes)
        self.design_matrix = design_matrix
        self.predictor = Terms(coefficients, design_matrix.features)
        self.constants = {"mix": design_matrix.mix}

    def inputs(self, frame: pd.DataFrame | None = None, in_study: Array | None = None) -> dict[str, Array]:
        return dict(self.design_matrix.inputs if frame is None else self.design_matrix.inputs_for(frame))
