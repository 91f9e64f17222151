"""Least squares and the rank of a design matrix, whatever the units and origins of its columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, listing


def independent(columns: Array) -> list[int]:
    """Return the positions of the columns that the ones before them do not span, however far from zero they lie.

    This is Gram-Schmidt, with a second pass to restore the orthogonality that rounding loses.
    """
    kept: list[int] = []
    columns = np.asfortranarray(columns)
    lengths = np.linalg.norm(columns, axis=0)
    # The rows of `basis` are the Q of the kept columns' QR decomposition, and `inverse` is the inverse of its R.
    basis = np.empty(columns.T.shape)
    inverse = np.zeros((len(lengths), len(lengths)))
    for j, column in enumerate(columns.T):
        rank = len(kept)
        coefficients = inverse[:rank, :rank] @ (basis[:rank] @ column)
        residual = column
        for _ in range(2):
            residual = residual - (basis[:rank] @ residual) @ basis[:rank]
        # The residual must stand out from the column's spread, and from the rounding of all that was taken off.
        spread = np.linalg.norm(column - column.mean())
        subtracted = lengths[j] + abs(coefficients) @ lengths[kept]
        least = max(1e-8 * spread, 1e-13 * subtracted)
        if (length := np.linalg.norm(residual)) > least:
            basis[rank] = residual / length
            inverse[: rank + 1, rank] = np.r_[-coefficients, 1] / length
            kept.append(j)
    return kept


def qr_triangle(columns: Array) -> Array:
    """Return the R of the columns' QR decomposition, with a positive diagonal."""
    triangle = np.linalg.qr(columns, mode="r")
    return triangle * np.sign(np.diag(triangle))[:, None]


def orthogonalising(columns: Array) -> Array:
    """Return the triangular matrix by which `columns` become orthogonal, each with a mean square of one.

    It leaves alone any column that the others span.
    """
    kept = independent(columns)
    matrix = np.eye(columns.shape[1])
    if kept:
        triangle = qr_triangle(columns[:, kept]) / np.sqrt(len(columns))
        matrix[np.ix_(kept, kept)] = solve_triangular(triangle, np.eye(len(kept)))
    return matrix


def solve(columns: Array, target: Array) -> Array:
    """Return the least-squares coefficients, whatever the columns' units. `target` is a column, or several."""
    columns = np.asfortranarray(columns)
    lengths = np.linalg.norm(columns, axis=0).clip(1e-300)
    scaled_coefficients = np.linalg.lstsq(columns / lengths, target, rcond=1e-13)[0]
    return (scaled_coefficients.T / lengths).T


def growing(step: Array, columns: Array, least: float) -> Array:
    """Return which coefficients are behind a Newton step that moves some row's linear predictor by `least`.

    If it moves none that far, no coefficient is. A step that is NaN counts as large.
    """
    spreads = np.ptp(columns, axis=0)
    # An intercept also moves to make up for a slope whose column is far from zero.
    moves = np.where(spreads > 0, np.abs(step) * spreads, np.abs(step * columns[0]))
    return ~(moves < least) & ~(np.abs(columns @ step).max() < least)


def _refusal_of_column(names: Sequence[str], columns: Array, j: int, unit: str) -> DataError:
    """Return the error for column `j`, which the columns before it span."""
    column = columns[:, j]
    if np.ptp(column) <= 1e-12 * np.abs(column).max():
        return DataError(
            f"{names[j]!r} is constant, {column[0]:g} in every {unit}, so it has no effect to estimate. "
            "Leave it out of the formula."
        )
    # Each column is judged by its spread. An intercept has none, and is judged by its size.
    spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.abs(columns[0]))
    shares = solve(columns[:, :j], column) * spreads[:j] / spreads[j]
    partners = [names[k] for k, share in enumerate(shares) if abs(share) > 1e-6]
    message = (
        f"{names[j]!r} is collinear with {listing(partners, 6)}: one can be computed from the others, so "
        "their effects cannot be told apart. Leave one out of the formula."
    )
    if names[j].startswith(("cr(", "cs(")):
        message += " A natural spline beside an intercept needs constraints='center'."
    if abs(column.mean()) > 1e3 * spreads[j]:
        message += " Or, if it only seems so because it is far from zero, subtract a round number first."
    return DataError(message)


def check_rank(names: Sequence[str], columns: Array, unit: str = "row") -> None:
    """Refuse a design matrix whose coefficients the data cannot tell apart."""
    if len(columns) <= len(names):
        raise DataError(
            f"There are {len(columns)} {unit}s for {len(names)} coefficients. Use more {unit}s or fewer terms."
        )
    kept = independent(columns)
    dependent = [j for j in range(len(names)) if j not in kept]
    if dependent:
        raise _refusal_of_column(names, columns, dependent[0], unit)


def inverses(matrices: Array) -> Array:
    """Invert information matrices, whatever their columns' units. A singular one gives vast variances."""
    scale = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2)).clip(1e-150)
    outer = scale[:, :, None] * scale[:, None, :]
    return np.linalg.inv(np.nan_to_num(matrices / outer) + 1e-15 * np.eye(matrices.shape[1])) / outer
