"""Read and check the columns of a misclassified category."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.build.readings import CovariateReadings, read_settings, reading_columns, refuse_rows
from bayesme.build.rough import error_estimates
from bayesme.build.rough.drift import estimate_drift
from bayesme.data import table
from bayesme.formula.binary import PAIRS
from bayesme.model.error_models import Misclassified
from bayesme.model.families.classes import Categories
from bayesme.model.measurement.misclassification import Misclassification

_MOST_CATEGORIES = 10
_NEGATIVE = re.compile(r"(?:un|non|not|no|never)[-_ ]?(?P<rest>.*)|none|healthy|normal|alive")


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the cells that are not empty, as labels or as numbers."""
    return pd.Series(table.covariate(frame, name, categorical=table.is_text(frame[name]))).dropna()


def find_levels(name: str, columns: Sequence[tuple[pd.DataFrame, str]]) -> Any:
    """Return the categories in some tables' columns, in the order in which an exact covariate would have them."""
    found = [(column, own) for frame, column in columns if len(own := _column(frame, column))]
    if not found:
        raise DataError(f"{name!r} has no reading in any row. Check the column.")
    (first, cells), given = found[0], columns[0][0][columns[0][1]]
    for column, own in found[1:]:
        if table.is_text(own) != table.is_text(cells) or not set(own) & set(cells):
            raise DataError(
                f"Column {column!r} holds {listing(own.unique().tolist(), 5)}, and {first!r} holds "
                f"{listing(cells.unique().tolist(), 5)}. Code the categories of {name!r} alike in both."
            )
    values = list(dict.fromkeys(x for _, own in found for x in own.drop_duplicates().sort_values().tolist()))
    if not 1 < len(values) <= _MOST_CATEGORIES:
        remedy = (
            "Leave it out." if len(values) == 1 else "Merge some; or for a measurement, use Classical or Systematic."
        )
        raise DataError(
            f"{name!r} has {len(values):,} categories, and Misclassified takes 2 to {_MOST_CATEGORIES}. {remedy}"
        )
    if isinstance(given.dtype, pd.CategoricalDtype):
        values = sorted(values, key=[*given.cat.categories, *values].index)
        return pd.Categorical(values, categories=values, ordered=given.cat.ordered)
    if table.is_text(cells):
        levels = pd.Categorical(sorted(values))
        table.refuse_lookalikes(pd.DataFrame({name: sorted(values)}), name, levels)
        return levels
    whole = table.is_whole(np.array(values)).all() and not (given.dtype.kind == "f" and given.notna().all())
    return np.sort(values).astype(int if whole else float)


def labels_of(levels: Any) -> tuple[str, ...]:
    return tuple(table.identifiers(pd.Series(np.asarray(levels))))


def _position(label: Any, levels: Any) -> int | None:
    (text,) = labels_of(
        [int(label) if isinstance(label, bool | np.bool_) and not hasattr(levels, "categories") else label]
    )
    return labels_of(levels).index(text) if text in labels_of(levels) else None


def read_codes(frame: pd.DataFrame, column: str, levels: Any) -> Array:
    """Return each cell's category by its number, or NaN."""
    known = frame[column].notna().to_numpy()
    cells = pd.Series(frame[column].to_numpy() if table.is_text(frame[column]) else table.numbers(frame, column))
    places, distinct = pd.factorize(cells)
    codes = np.r_[pd.Index(labels_of(levels)).get_indexer(pd.Index(labels_of(distinct))), -1][places]
    remedy = f"It knows {listing(labels_of(levels))}."
    refuse_rows(frame, known & (codes < 0), column, "has a category that the model has not seen,", remedy)
    return np.where(known, codes, np.nan)


def clear_positive(name: str, error: Misclassified, levels: Any) -> int | None:
    """Return the number of the positive one of two categories, unless it could only be guessed."""
    words = [label.lower() for label in labels_of(levels)]
    if error.positive is not None:
        if len(words) > 2 or (found := _position(error.positive, levels)) is None:
            raise ModelError(
                f"positive= must be one of two categories, and {name!r} has {listing(labels_of(levels))}; not "
                f"{error.positive!r}."
            )
        return found
    for yes, no in permutations(range(2)):
        if any(words[yes] in events and words[no] in others for events, others in PAIRS):
            return yes
        match = _NEGATIVE.fullmatch(words[no])
        if match and (not match["rest"] or match["rest"] in words[yes]):
            return yes
    return None


def _given_matrix(name: str, matrix: Any, levels: Any) -> Array:
    labels, frame = labels_of(levels), pd.DataFrame(matrix).T if isinstance(matrix, Mapping) else pd.DataFrame(matrix)
    if isinstance(matrix, Mapping):
        frame = frame.rename(index=lambda x: _position(x, levels), columns=lambda x: _position(x, levels))
    if set(frame.index) != set(range(len(labels))) or len(frame) != len(labels):
        has = listing(matrix) if isinstance(matrix, Mapping) else f"{len(matrix)} rows"
        raise ModelError(f"The matrix of {name!r} has {has}, and its categories are {listing(labels)}. Give it those.")
    values = frame.loc[range(len(labels)), range(len(labels))].to_numpy(dtype=float)
    if (wrong := (values - np.diag(values) + np.diag(np.full(len(values), -1.0)) >= 0).any(axis=0)).any():
        raise ModelError(
            f"By the matrix of {name!r}, the reading {labels[wrong.argmax()]!r} is no likelier where that is true than "
            f"where it is not. Check that rows are true categories, in the order {listing(labels)}."
        )
    return values


def unpack(name: str, error: Misclassified, levels: Any) -> tuple[Misclassification, dict[str, Any]]:
    """Return the measurement, and its settings. None marks one that is to be learned."""
    positive = clear_positive(name, error, levels)
    positive = recorded(f"positive of {name}", lambda: 1 if positive is None else positive)
    measurement = Misclassification(name, labels=labels_of(levels), positive=positive)
    settings: dict[str, Any] = dict.fromkeys(measurement.keys)
    if error.matrix is not None:
        return measurement, settings | measurement.settings_of(_given_matrix(name, error.matrix, levels))
    if len(levels) == 2:
        return measurement, {"sensitivity": error.sensitivity, "specificity": error.specificity}
    if error.sensitivity is not None or error.specificity is not None:
        raise ModelError(
            f"{name!r} has {len(levels)} categories, {listing(measurement.labels)}, and sensitivity and specificity "
            "are for two. Give matrix=; or if one of them stands for a missing value, empty its cells."
        )
    return measurement, settings


def read_categories(
    name: str, error: Misclassified, frame: pd.DataFrame, columns: Sequence[str], true: str | None, levels: Any
) -> CovariateReadings:
    """`columns` are those of the readings that this table has, and `true` is any of true values."""
    measurement, settings = unpack(name, error, levels)
    given, learned = read_settings(frame, settings)
    readings = CovariateReadings(
        name,
        np.column_stack([read_codes(frame, column, levels) for column in columns]),
        given,
        learned,
        None if true is None else read_codes(frame, true, levels),
        error=error,
        measurement=replace(measurement, learned=tuple(learned)),
        levels=levels,
    )
    named = {key: value for key, value in settings.items() if isinstance(value, str)}
    for key, column in named.items():
        wrong = readings.is_read & ~((given[key] > 0) & (given[key] <= 1))
        refuse_rows(frame, wrong, column, f"(the {key} of {name!r}) is not a probability above 0 and at most 1")
    if named and not learned:
        useless = readings.is_read & (given["sensitivity"] + given["specificity"] <= 1)
        cause = "leaves a sensitivity and a specificity that add up to no more than 1"
        refuse_rows(frame, useless, next(iter(named.values())), cause, "Each is the probability of a right reading.")
    for k in (k for k in range(len(levels)) if measurement.accuracy(k) in given):
        misread = (readings.present & (readings.raw != k)).any(axis=1) & (readings.validated == k)
        cause = f"shows a misread {measurement.labels[k]!r}, which the given probabilities rule out,"
        remedy = "Lower them, or leave them out to be learned."
        refuse_rows(frame, misread & (given[measurement.accuracy(k)] == 1), str(true), cause, remedy)
    return readings


def true_categories(readings: CovariateReadings, dist: str | None) -> Categories:
    if dist not in (None, "categorical"):
        raise ModelError(
            f"The true {readings.name!r} is a category, so it cannot be {dist!r}. Give latent= a dict that names the "
            "other covariates alone."
        )
    return Categories(labels=labels_of(readings.levels))


def with_levels(levels: Mapping[str, Any], draws: xr.Dataset) -> xr.Dataset:
    """Return the draws with each category as its own number, or if it is text, its place in attrs["categories"]."""
    for name, own in levels.items():
        if hasattr(own, "categories"):
            draws[name] = draws[name].astype(int).assign_attrs(categories=list(labels_of(own)))
        else:
            draws[name] = draws[name].copy(data=own[draws[name].to_numpy().astype(int)])
    return draws


def choose_accuracies(readings: CovariateReadings) -> list[str]:
    """Return the replicate columns that need an accuracy of their own, as different tests do."""

    def choose() -> list[str]:
        used, count = readings.present.any(axis=0), len(readings.levels)
        if used.sum() < 2 or not readings.learned:
            return []
        each = (np.where(readings.present, readings.raw == k, np.nan)[:, used] for k in range(1, count))
        differ = any(estimate_drift(own, np.arange(used.sum()), int(used.sum())).is_clear for own in each)
        return np.array(reading_columns(readings.name, readings.error))[used][1:].tolist() if differ else []

    return recorded(f"shifts of {readings.name}", choose)


def check_identified(readings: CovariateReadings, *, repeated: bool = False) -> None:
    """Refuse probabilities that are neither given nor to be learned, and readings that mean their opposite."""
    measurement, name, own = readings.measurement, readings.name, readings.with_outside()
    assert isinstance(measurement, Misclassification)
    unknown = [key for key, prior in readings.learned.items() if prior is None]
    if len(unknown) > error_estimates.identified(measurement, readings):
        what = " and ".join(unknown) if measurement.count == 2 else "misclassification"
        give = "sensitivity= and specificity=, as numbers or Priors" if measurement.count == 2 else "matrix="
        if own.is_validated.any():
            remedy = f"The validated rows do not cover every category. Validate some of each, or give {give}."
        else:
            remedy = f"Give {give}; or name validation= or replicates= columns."
            remedy += " Repeated rows teach it only if some disagree; if none do, the column may be exact." * repeated
        raise ModelError(f"Nothing identifies the {what} of {name!r}. {remedy}")
    paired = own.is_read & own.is_validated
    if measurement.count == 2 and paired.sum() >= 10:
        both = np.array([own.validated, measurement.as_read(own)])[:, paired]
        if np.ptp(both, axis=1).all() and np.corrcoef(both)[0, 1] < -2 / np.sqrt(paired.sum()):
            raise DataError(
                f"In the validated rows, the reading of {name!r} is mostly the opposite of its true value. Code both "
                "columns alike."
            )
    starts = {key: p.start for key, p in zip(readings.learned, readings.error_parameters, strict=True) if p.prior_only}
    typical = {key: np.nanmean(values) for key, values in readings.given.items()} | starts
    if len(typical) == 2 == measurement.count and sum(typical.values()) <= 1:
        raise ModelError(
            f"The priors of {name!r} put its sensitivity and specificity at a sum of no more than 1, so that the "
            "reading would be useless. Each is the probability of a right reading, and not of an error."
        )
