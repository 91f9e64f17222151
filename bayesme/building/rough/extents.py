"""The range over which a true value is integrated, and how the outcome's predictor behaves there."""

import numpy as np

from bayesme.building.rough.true_values import MomentEstimates
from bayesme.engine.integration.nodes import Dependence
from bayesme.engine.rows import Extent
from bayesme.formula import domain, features
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.model.families.family import Family


def extent_of(moments: MomentEstimates, family: Family, design_matrix: DesignMatrix, index: int) -> Extent:
    """Return the plausible values of the true value of this `index`, and where the predictor jumps among them."""
    if family.classes:
        return Extent((0.0, family.classes - 1.0), moments.ranges)
    values = moments.values()
    margin = 3 * (values.std() + moments.shift_sd + np.max(moments.settings.get("sd", 0)))
    low = max(values.min() - margin, moments.domain.lower, family.lower)
    high = values.max() + margin
    breaks = domain.find_breaks(design_matrix.factors, index, low, high)
    variance = float(np.nanvar(moments.guesses))
    sd = np.sqrt(max(variance - moments.noise, 0.3 * variance))
    return Extent((float(low), float(high)), moments.ranges, breaks, float(np.nanmean(moments.guesses)), float(sd))


def dependence_of(design_matrix: DesignMatrix, index: int, extent: Extent, *, is_category: bool) -> Dependence:
    is_linear = features.is_linear(design_matrix.features, [index])
    can_turn = not is_category and domain.can_turn(design_matrix.factors, index, *extent.plausible)
    return Dependence(is_linear, can_turn, bool(extent.breaks))
