"""Checks and default priors for the coefficients of a linear predictor."""

from collections.abc import Sequence

import numpy as np

from bayesme.core.exceptions import DataError, listing
from bayesme.inference.arrays import Array
from bayesme.inference.distributions import Distribution
from bayesme.inference.parameters import Parameter

PRIOR_WIDTH = 2.5


def independent(columns: Array) -> list[int]:
    """Positions of the columns that the ones before them do not span."""
    kept: list[int] = []
    basis = np.empty(columns.T.shape)
    for j, column in enumerate(columns.T):
        residual = column
        for _ in range(2):
            residual = residual - (basis[: len(kept)] @ residual) @ basis[: len(kept)]
        if np.linalg.norm(residual) > 1e-8 * np.linalg.norm(column):
            basis[len(kept)] = residual / np.linalg.norm(residual)
            kept.append(j)
    return kept


def solve(columns: Array, target: Array) -> Array:
    """Least squares, whatever the columns' units."""
    lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
    return np.linalg.lstsq(columns / lengths, target, rcond=1e-9)[0] / lengths


def check_rank(names: Sequence[str], columns: Array, unit: str = "row") -> None:
    """Refuse a design matrix whose coefficients the data cannot tell apart."""
    if len(columns) <= len(names):
        raise DataError(
            f"There are {len(columns)} {unit}s for {len(names)} coefficients. Use more {unit}s or fewer terms."
        )
    kept = independent(columns)
    for j in (j for j in range(len(names)) if j not in kept):
        if np.ptp(columns[:, j]) <= 1e-8 * np.abs(columns[:, j]).max():
            raise DataError(
                f"{names[j]!r} is constant, {columns[0, j]:g} in every {unit}, so it has no effect to estimate. "
                "Leave it out of the formula."
            )
        earlier = [k for k in kept if k < j]
        unit_length = columns[:, earlier] / np.linalg.norm(columns[:, earlier], axis=0)
        shares = np.linalg.lstsq(unit_length, columns[:, j] / np.linalg.norm(columns[:, j]))[0]
        partners = [names[k] for k, share in zip(earlier, shares, strict=True) if abs(share) > 1e-6]
        hint = " A natural spline beside an intercept needs constraints='center'." * names[j].startswith(("cr(", "cs("))
        raise DataError(
            f"{names[j]!r} is collinear with {listing(partners, 6)}: one can be computed from the others, so "
            f"their effects cannot be told apart. Leave one out of the formula.{hint}"
        )


def coefficient_parameters(
    names: Sequence[str],
    columns: Array,
    starts: Array,
    *,
    intercept: int | None,
    centre: float,
    spread: float,
    drift: float = 0.0,
    role: str = "coefficient",
    slope_width: float = PRIOR_WIDTH,
) -> list[Parameter]:
    """Coefficients with weak normal priors, for a predictor of about `centre` give or take `spread`.

    A slope's prior is scaled to the part of its column that the other columns leave unexplained. The column's own
    SD would be far too tight for the main effect beside an interaction, or for x beside its square.
    `drift` is the SD by which a prior on the error lets the intercept move; its own prior must not hold it back.
    """
    lengths = np.linalg.norm(columns, axis=0)
    inverse = np.linalg.inv(np.linalg.qr(columns / lengths, mode="r"))
    unexplained = lengths / np.linalg.norm(inverse, axis=1) / np.sqrt(len(columns))
    reach = spread if intercept is not None else float(np.hypot(spread, centre))
    parameters = []
    for j, name in enumerate(names):
        if j == intercept:
            means = {other: float(columns[:, k].mean()) for k, other in enumerate(names) if k != j}
            prior = Distribution("Normal", mu=centre, sigma=float(PRIOR_WIDTH * np.hypot(spread, 2 * drift)))
            parameters.append(Parameter(name, prior, float(starts[j]), spread / 2, role=role, centring=means))
        else:
            prior = Distribution("Normal", mu=0.0, sigma=float(slope_width * reach / unexplained[j]))
            size = columns[:, j].std() if intercept is not None else lengths[j] / np.sqrt(len(columns))
            parameters.append(Parameter(name, prior, float(starts[j]), float(spread / size / 2), role=role))
    return parameters


def sd_parameter(name: str, start: float, ceiling: float, role: str = "nuisance") -> Parameter:
    """An SD that is unlikely to be much above `ceiling`."""
    prior = Distribution("HalfNormal", sigma=float(2 * ceiling))
    return Parameter(name, prior, float(max(start, 1e-3 * ceiling)), float(ceiling), lower=0.0, role=role)
