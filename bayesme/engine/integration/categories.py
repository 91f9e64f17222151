"""Closed forms for a normal true value that acts only through the category into which it falls."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor


def category_probabilities(mean: Tensor, sd: Tensor, cuts: Sequence[Tensor]) -> list[Tensor]:
    below = [0.5 * pt.erfc((mean - cut) * (np.sqrt(0.5) / sd)) for cut in cuts]
    return [below[0], *(high - low for low, high in pairwise(below)), 1 - below[-1]]


def draw_across_categories(
    mean: Tensor, sd: Tensor, probabilities: Sequence[Tensor], masses: Sequence[Tensor], uniform: Tensor
) -> Tensor:
    """Draw from a normal that is reweighted so that its categories have `masses` in place of `probabilities`.

    Its distribution function is the normal's, stretched by a constant in each category, and is inverted.
    """
    left, below = uniform * pt.add(*masses), 0.0
    for probability, mass in zip(probabilities, masses, strict=True):
        below, left = below + probability * pt.clip(left / (mass + 1e-300), 0, 1), left - mass
    return mean - np.sqrt(2) * sd * pt.erfcinv(2 * pt.clip(below, 1e-16, 1 - 1e-16))
