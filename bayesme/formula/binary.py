"""Outcomes that are yes or no."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, SeparationWarning, listing
from bayesme.base.linear import growing, orthogonalising, solve
from bayesme.data import table
from bayesme.data.spellings import NO, YES
from bayesme.formula.parsing import Code, outcome_numbers

# The spellings of the event, and of its opposite.
PAIRS = (
    (YES, NO),
    (("case", "cases"), ("control", "controls", "ctrl")),
    (("positive", "pos", "+"), ("negative", "neg", "-")),
    (("present",), ("absent",)),
)


def binary_outcome(
    code: Code, frame: pd.DataFrame, also: tuple[Sequence[str], Sequence[str]] = ((), ()), example: str = ""
) -> tuple[Array, str]:
    """Return the outcome as zeros and ones, and a remark on which label is the event.

    Labels whose order could only be guessed are refused.
    `also` is one more pair of spellings, and `example` shows how to name the event, with braces for its label.
    """
    column = code.column(code.tree)
    if column is None or not table.is_text(frame[column]):
        values = outcome_numbers(code, code.tree, frame)
        wrong = ~np.isin(values, (0, 1))
        if wrong.any():
            name = code.label
            raise DataError(
                f"The outcome {name!r} must be 0 or 1, and is not in {table.rows(frame, wrong, column)}. "
                f"Correct those rows, say which value is the event, as I({name} == 2), or choose another family."
            )
        return values, ""
    words = frame[column].astype(str).str.strip().str.lower()
    words = words.str.replace(r"^([01])\.0+$", r"\1", regex=True)
    for events, others in (*PAIRS, also):
        known = words.isin([*events, *others])
        if known.all():
            event = _first_found(events, words)
            return words.isin(events).to_numpy(dtype=float), f"the event is {event!r}"
        if known.mean() > 0.8 and words.isin(events).any() and words.isin(others).any():
            raise DataError(
                f"The outcome {column!r} is neither {_first_found(events, words)!r} nor "
                f"{_first_found(others, words)!r} in {table.rows(frame, ~known, column)}. Correct those cells; "
                "or if the value is missing, empty them or pass na_values= to bm.read_table."
            )
    raise _unclear_event(column, frame[column].drop_duplicates().tolist(), example)


def _unclear_event(column: str, labels: Sequence[object], example: str) -> DataError:
    quoted = column if column.isidentifier() else f"`{column}`"
    if example:
        advice = (
            f"Say so, as in {example.replace('{}', repr(labels[0]))}: every other label is then taken as censoring."
        )
    elif len(labels) > 2:
        advice = f"List every label that is the event, as all others count against it: isin({quoted}, [...]) ~ ..."
    else:
        advice = f"Say so in the formula: I({quoted} == {labels[0]!r}) ~ ..."
    return DataError(
        f"The outcome {column!r} holds {listing(labels, 8)}, and it is not clear which is the event. {advice}"
    )


def _first_found(spellings: Sequence[str], words: pd.Series) -> str:
    """Return the first of the spellings that is among the words, or else the very first."""
    present = set(words.unique())
    return next((word for word in spellings if word in present), spellings[0])


def separating(contrasts: Array, signs: Array) -> Array:
    """Return, for each coefficient of a logistic model, whether its estimate runs to infinity.

    Each row of `contrasts` is the event's covariates minus the other's; `signs` turn them back into plain covariates.
    Under separation each Newton step moves some row's linear predictor by about one, however little is left to gain.
    """
    predictor = np.zeros(len(contrasts))
    basis = orthogonalising(contrasts)
    columns = contrasts @ basis
    for _ in range(25):
        sqrt_weights = np.sqrt(expit(predictor) * expit(-predictor)).clip(1e-100)
        step = solve(columns * sqrt_weights[:, None], expit(-predictor) / sqrt_weights)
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
