"""Where to search when the true values are whole numbers, which can give the likelihood hundreds of peaks."""

from dataclasses import replace

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.linear import orthogonalising
from bayesme.base.parameters.space import Parameter

# Standard errors: the regression below is rough, and a search that misses the peak is worse than a slow one.
_WIDENING = 1.5


def with_guesses(coefficients: list[Parameter], design: Array, predictor: Array, precision: Array) -> list[Parameter]:
    """Regress the predictor that each outcome suggests on `design`, taken at the expected true values.

    `design` is (columns and the offset, rows). The regression is blind to whole numbers, so it has one peak, and its
    sandwich covers all those of the likelihood.
    """
    basis = orthogonalising(design[:-1].T)
    columns, target, scatter = design[:-1].T @ basis, predictor - design[-1], 0.0
    for _ in range(2):
        sqrt_weights = np.sqrt(precision / (1 + precision * scatter))
        inverse = np.linalg.pinv(columns * sqrt_weights[:, None]) * sqrt_weights
        residuals = target - columns @ (inverse @ target)
        scatter = float(np.median(residuals**2) / 0.455)
    leverages = np.einsum("ij,ji->i", columns, inverse).clip(max=0.9)
    influences = inverse * np.hypot(residuals / (1 - leverages), np.sqrt(scatter) / 2)
    guesses = basis @ np.column_stack([inverse @ target, _WIDENING * np.linalg.qr(influences.T, mode="r").T])
    return [replace(own, guess=tuple(guess)) for own, guess in zip(coefficients, guesses.tolist(), strict=True)]
