"""Least squares and the rank of a design matrix, whatever the units and origins of its columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded, since
from bayesme.base.exceptions import DataError, listing


def independent(columns: Array) -> list[int]:
    """Positions of the columns that the ones before them do not span, however far from zero they lie."""
    kept: list[int] = []
    columns = np.asfortranarray(columns)
    basis, inverse = np.empty(columns.T.shape), np.zeros((columns.shape[1],) * 2)
    lengths = np.linalg.norm(columns, axis=0)
    for j, column in enumerate(columns.T):
        residual, count = column, len(kept)
        shares = inverse[:count, :count] @ (basis[:count] @ column)
        for _ in range(2):
            residual = residual - (basis[:count] @ residual) @ basis[:count]
        # What is left must stand out from the column's spread, and from the rounding of all that was taken off.
        least = max(1e-8 * np.linalg.norm(column - column.mean()), 1e-13 * (lengths[j] + abs(shares) @ lengths[kept]))
        if (length := np.linalg.norm(residual)) > (least if since(2) else 1e-8 * lengths[j]):
            basis[count], inverse[: count + 1, count] = residual / length, np.r_[-shares, 1] / length
            kept.append(j)
    return kept


def chosen_columns(key: str, columns: Array) -> list[int]:
    """The independent columns, where the rest are left out of a model in silence."""
    return recorded(key, lambda: independent(columns))


def orthogonalising(columns: Array) -> Array:
    """The triangular matrix by which `columns` become orthogonal, each with a mean square of one.

    It leaves alone any column that the others span.
    """
    kept, matrix = independent(columns), np.eye(columns.shape[1])
    if kept:
        triangle = np.linalg.qr(columns[:, kept], mode="r") / np.sqrt(len(columns))
        matrix[np.ix_(kept, kept)] = solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(len(kept)))
    return matrix


def solve(columns: Array, target: Array) -> Array:
    """Least squares, whatever the columns' units. `target` is a column, or several."""
    columns = np.asfortranarray(columns)
    lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
    return (np.linalg.lstsq(columns / lengths, target, rcond=1e-13)[0].T / lengths).T


def growing(step: Array, columns: Array, least: float) -> Array:
    """Which coefficients are behind a Newton step that moves some row's predictor by `least`, if it does."""
    spreads = np.ptp(columns, axis=0)
    # An intercept also moves to make up for a slope whose column is far from zero.
    moves = np.where(spreads > 0, np.abs(step) * spreads, np.abs(step * columns[0]))
    return ~(moves < least) & ~(np.abs(columns @ step).max() < least)


def check_rank(names: Sequence[str], columns: Array, unit: str = "row") -> None:
    """Refuse a design matrix whose coefficients the data cannot tell apart."""
    if len(columns) <= len(names):
        raise DataError(
            f"There are {len(columns)} {unit}s for {len(names)} coefficients. Use more {unit}s or fewer terms."
        )
    kept = independent(columns)
    for j in (j for j in range(len(names)) if j not in kept):
        if np.ptp(columns[:, j]) <= 1e-12 * np.abs(columns[:, j]).max():
            raise DataError(
                f"{names[j]!r} is constant, {columns[0, j]:g} in every {unit}, so it has no effect to estimate. "
                "Leave it out of the formula."
            )
        earlier = [k for k in kept if k < j]
        # Judged by their spreads, beside which only an intercept, having none, is judged by its size.
        spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.abs(columns[0]))
        shares = solve(columns[:, earlier], columns[:, j]) * spreads[earlier] / spreads[j]
        partners = [names[k] for k, share in zip(earlier, shares, strict=True) if abs(share) > 1e-6]
        hint = " A natural spline beside an intercept needs constraints='center'." * names[j].startswith(("cr(", "cs("))
        hint += " Or, if it only seems so because it is far from zero, subtract a round number first." * bool(
            abs(columns[:, j].mean()) > 1e3 * spreads[j]
        )
        raise DataError(
            f"{names[j]!r} is collinear with {listing(partners, 6)}: one can be computed from the others, so "
            f"their effects cannot be told apart. Leave one out of the formula.{hint}"
        )


def inverses(matrices: Array) -> Array:
    """Invert information matrices, whatever their columns' units. A singular one gives vast variances."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)).clip(1e-150)
    outer = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(np.nan_to_num(matrices / outer) + 1e-15 * np.eye(matrices.shape[1])) / outer
