"""Outcomes that are yes or no."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.core import table
from bayesme.core.choices import recorded
from bayesme.core.coefficients import growing, orthogonalising, solve
from bayesme.core.exceptions import DataError, SeparationWarning, listing
from bayesme.core.formula import Code, outcome_numbers
from bayesme.inference.arrays import Array

# The word for the event, and its opposite.
_PAIRS = {
    "yes": "no",
    "y": "n",
    "true": "false",
    "t": "f",
    "1": "0",
    "case": "control",
    "positive": "negative",
    "present": "absent",
}


def binary_outcome(code: Code, frame: pd.DataFrame) -> tuple[Array, str]:
    """Zeros and ones, and which label is the event. Labels whose order we could only guess are refused."""
    column = code.column(code.tree)
    if column is None or not table.is_text(frame[column]):
        values = outcome_numbers(code, code.tree, frame)
        if (wrong := ~np.isin(values, (0, 1))).any():
            name = code.label
            raise DataError(
                f"The outcome {name!r} must be 0 or 1, and is not in {table.rows(frame, wrong, column)}. "
                f"Correct those rows, say which value is the event, as I({name} == 2), or choose another family."
            )
        return values, ""
    words = frame[column].astype(str).str.strip().str.lower()
    event = recorded(f"event of {column}", lambda: next((e for e in _PAIRS if words.isin([e, _PAIRS[e]]).all()), None))
    if event is not None:
        return (words == event).to_numpy(dtype=float), f"the event is {event!r}"
    for event, other in _PAIRS.items():
        known = words.isin([event, other])
        if known.mean() > 0.8 and words[known].nunique() == 2:
            raise DataError(
                f"The outcome {column!r} is neither {event!r} nor {other!r} in {table.rows(frame, ~known, column)}. "
                "Correct those cells, or empty them if the value is missing."
            )
    quoted = column if column.isidentifier() else f"`{column}`"
    labels = frame[column].drop_duplicates().tolist()
    raise DataError(
        f"The outcome {column!r} holds {listing(labels, 5)}, and it is not clear which is the event. "
        f"Say so in the formula: I({quoted} == {labels[0]!r}) ~ ..."
    )


def separating(contrasts: Array, signs: Array) -> Array:
    """Which coefficients of a logistic model run to infinity. Each row is the event's covariates less the other's.

    `signs` turn the rows back into plain covariates.
    Under separation each Newton step moves some row's predictor by about one, however little is left to gain.
    """
    predictor, basis = np.zeros(len(contrasts)), orthogonalising(contrasts)
    columns = contrasts @ basis
    for _ in range(25):
        root = np.sqrt(expit(predictor) * expit(-predictor)).clip(1e-100)
        step = solve(columns * root[:, None], expit(-predictor) / root)
        change = columns @ step
        predictor += change / max(1, np.abs(change).max() / 4)
        if np.abs(change).max() < 1e-3:
            break
    return growing(basis @ step, contrasts * signs[:, None], 0.05)


def separation_warning(names: Sequence[str], method: str) -> SeparationWarning:
    culprits = [name for name in names if not name.startswith("Intercept")] or names
    effect = "Its posterior is set by its prior" if method == "bayes" else "The estimate and its interval mean nothing"
    return SeparationWarning(
        f"Perfect separation: {listing(culprits, 6)} can predict some outcomes exactly, so the data put no limit on "
        f"the size of the effect. {effect}. Merge rare categories, leave the term out, or use the Bayesian fit with "
        "a prior that you can defend."
    )
