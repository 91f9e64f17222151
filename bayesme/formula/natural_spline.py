"""The natural cubic spline of R's `splines::ns`, with its knots and its basis, so that coefficients match R's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline

from bayesme.base.arrays import Array


def _quantile_knots(values: Array, count: int, lower: float, upper: float) -> Array:
    """Return interior knots at evenly spaced quantiles. As in R, one that falls on a boundary is moved just inside."""
    inside = values[(values >= lower) & (values <= upper)]
    knots = np.quantile(inside, np.arange(1, count + 1) / (count + 1))
    interior = knots[(knots > lower) & (knots < upper)]
    if count and not len(interior):
        raise ValueError("the values are so tied that every knot falls on a boundary. Give knots=, or use C().")
    if len(interior) < count:
        knots[knots <= lower] = lower + (interior[0] - lower) / 8
        knots[knots >= upper] = upper - (upper - interior[-1]) / 8
    return knots


def _basis(values: Array, knots: Sequence[float], lower: float, upper: float) -> Array:
    """Return (values, columns): the cubic B-splines, combined so that none curves at either boundary."""
    all_knots = np.r_[[lower] * 4, knots, [upper] * 4]
    # The first B-spline is left out, since the intercept spans it.
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1:], 3)
    curvatures = splines(np.array([lower, upper]), nu=2)
    null_space = np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:]
    # Beyond a boundary each spline follows its tangent there.
    clipped = values.clip(lower, upper)
    extended = splines(clipped) + (values - clipped)[:, None] * splines(clipped, nu=1)
    return extended @ null_space


@stateful_transform
def natural_spline(
    values: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    boundary_knots: Sequence[float] | None = None,
    _state: Any = None,
) -> Any:
    """Return the columns of `ns()`. The knots are learned from the first rows that it is given, and then kept."""
    values = np.asarray(values, dtype=float)
    if "knots" not in _state:
        finite = values[np.isfinite(values)]
        lower, upper = (finite.min(), finite.max()) if boundary_knots is None else sorted(boundary_knots)
        if knots is None:
            if df is not None and df < 1:
                raise ValueError("df must be at least 1.")
            interior = _quantile_knots(finite, (df or 1) - 1, lower, upper)
        else:
            interior = np.sort(np.atleast_1d(knots))
        if not (lower < upper and ((lower < interior) & (interior < upper)).all()):
            raise ValueError(f"the knots must lie strictly between the boundary knots, {lower:g} and {upper:g}.")
        _state.update(knots=interior.tolist(), lower_bound=float(lower), upper_bound=float(upper))
    columns = _basis(values, _state["knots"], _state["lower_bound"], _state["upper_bound"])
    numbered = dict(enumerate(columns.T, start=1))
    return FactorValues(numbered, kind="numerical", spans_intercept=False, format="{name}[{field}]", encoded=False)
