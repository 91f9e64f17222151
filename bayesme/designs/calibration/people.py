"""The people of a calibration study: their labs, readings, outcomes and matched sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing
from bayesme.data import screening, table
from bayesme.formula.binary import binary_outcome
from bayesme.formula.follow_up import ENTRY, FollowUp, read_follow_up, refuse_gaps_of_the_censored
from bayesme.formula.parsing import Formula
from bayesme.model.structure.grouping import Groups

REFERENCE, LOCAL = "reference", "local"
LARGEST_SET, MOST_CASES = 500, 100


@dataclass(frozen=True)
class People:
    frame: pd.DataFrame
    outcome: Array
    event: str
    studies: tuple[str, ...]
    study: Array
    """Each person's, by position."""
    readings: Array
    """(people, 2): the local reading and the reference one, NaN where there is none."""
    unit: Array
    """Each person's matched set, by its position in `labels`; with no sets, the person's own position."""
    labels: pd.Index
    warnings: Sequence[DataWarning]
    follow_up: FollowUp | None = None
    """For a survival outcome, whose events are then the `outcome`."""

    @property
    def labs(self) -> tuple[str, ...]:
        return (*self.studies, REFERENCE)

    @cached_property
    def lab(self) -> Array:
        """(people, 2): the lab of each reading, by position in `labs`."""
        return np.column_stack([self.study, np.full(len(self.study), len(self.studies))])

    @cached_property
    def in_study(self) -> Array:
        return np.eye(len(self.studies))[self.study]

    @cached_property
    def both(self) -> Array:
        return ~np.isnan(self.readings).any(axis=1)

    @cached_property
    def mean_reading(self) -> Array:
        return np.nanmean(self.readings, axis=1)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.unit, self.labels)

    @property
    def size(self) -> Array:
        return self.groups.size

    @cached_property
    def cases(self) -> Array:
        return np.bincount(self.unit, self.outcome).astype(int)

    def reassays(self, study: int) -> Array:
        """The readings of those in a study, by its position, whom both labs measured."""
        return self.readings[self.both & (self.study == study)]


def study_labels(frame: pd.DataFrame, study: str | None) -> pd.Series:
    return pd.Series(LOCAL, frame.index) if study is None else table.identifiers(frame[study])


def read_readings(frame: pd.DataFrame, columns: Sequence[str | None], *, logged: bool) -> Array:
    readings = [np.full(len(frame), np.nan) if name is None else table.numbers(frame, name) for name in columns]
    for name, values in zip(columns, readings, strict=True):
        if logged and (wrong := values <= 0).any():
            raise DataError(
                f"Column {name!r} is zero or negative in {table.rows(frame, wrong, name)}, which transform='log' does "
                "not allow. Correct those readings, empty them if they mean 'not measured', or leave out transform."
            )
    return np.column_stack(readings)


def _sets(frame: pd.DataFrame, studies: pd.Series, column: str) -> tuple[Array, pd.Index]:
    """Ids may restart in each study."""
    ids = table.identifiers(frame[column]).to_numpy()
    codes, pairs = pd.MultiIndex.from_arrays([studies.to_numpy(), ids]).factorize()
    if pairs.get_level_values(1).has_duplicates:
        return codes, pd.Index([f"{study}:{own}" for study, own in pairs], name=column)
    return codes, pd.Index(frame[column].to_numpy()[np.unique(codes, return_index=True)[1]], name=column)


def _check_sets(people: People, column: str) -> list[DataWarning]:
    if (large := (people.size > LARGEST_SET) | (people.cases > MOST_CASES)).any():
        raise DataError(
            f"A matched set may have at most {LARGEST_SET} members and {MOST_CASES} cases, and {column!r} has up to "
            f"{people.size.max():,} and {people.cases.max():,}, in {listing(people.labels[large].tolist(), 5)}. Sets "
            f"this large need no conditioning: leave out matched_set, and add C({column}) to the formula."
        )
    lopsided = (people.cases == 0) | (people.cases == people.size)
    if lopsided.all():
        raise DataError(f"No set in {column!r} has both a case and a control. Check that it is the column of set ids.")
    message = (
        f"{lopsided.sum():,} of {len(lopsided):,} matched sets have no case or no control "
        f"({listing(people.labels[lopsided].tolist(), 5)}), so they compare no one. Their readings are kept, for the "
        "labs."
    )
    return [DataWarning(message)] if lopsided.any() else []


def read_people(
    frame: pd.DataFrame,
    formula: Formula,
    covariates: Sequence[str],
    columns: dict[str, Any],
    logged: bool,
    missing: str,
) -> People:
    """`columns` holds the arguments exposure, reference, study and matched_set."""
    for argument, column in columns.items():
        if not (isinstance(column, str) or (column is None and argument != "exposure")):
            raise ModelError(f"{argument} must be the name of a column, not a {type(column).__name__}.")
        table.require(frame, filter(None, [column]), f"{argument}=")
    exposure, reference, study, matched_set = columns.values()
    code, *others = formula.outcomes
    if others:
        raise ModelError(f"The outcome of {formula.text!r} must be one column, of cases and controls.")
    if reference == exposure or reference in covariates:
        raise ModelError(
            f"{reference!r} holds the reference readings, so it cannot also be the exposure or a covariate. "
            f"In the formula, {exposure!r} stands for the true value."
        )
    table.require(frame, [*code.columns(), *covariates], "The formula")
    refuse_gaps_of_the_censored(formula, frame)
    gaps = {name: frame[name].isna() for name in [*code.columns(), *covariates, *filter(None, [study, matched_set])]}
    gaps[exposure] = np.isnan(read_readings(frame, [exposure, reference], logged=False)).all(axis=1)
    frame, cautions = table.complete(frame, gaps, missing)
    cautions += [caution for name in filter(None, [study, matched_set]) for caution in screening.check_ids(frame, name)]

    follow_up = read_follow_up(formula, frame) if formula.is_survival else None
    outcome, event = binary_outcome(code, frame) if follow_up is None else (follow_up.event, "")
    if follow_up is not None and follow_up.is_delayed:
        frame = frame.assign(**{ENTRY: follow_up.entry})
    if follow_up is None and np.ptp(outcome) == 0:
        raise DataError(f"The outcome {code.label!r} is the same in every row. It needs cases and controls.")
    studies = study_labels(frame, study)
    if study is not None:
        table.refuse_lookalikes(frame, study, pd.Categorical(studies))
    names = sorted(set(studies), key=lambda label: (0, len(label), label) if label.isdigit() else (1, 0, label))
    if REFERENCE in names:
        raise DataError(f"A study in {study!r} is called {REFERENCE!r}, which names the reference lab. Rename it.")
    unit, labels = (np.arange(len(frame)), frame.index) if matched_set is None else _sets(frame, studies, matched_set)
    readings = read_readings(frame, [exposure, reference], logged=logged)
    people = People(
        frame,
        outcome,
        event,
        tuple(names),
        pd.Index(names).get_indexer(studies),
        readings,
        unit,
        labels,
        cautions,
        follow_up,
    )
    if matched_set is not None:
        cautions += _check_sets(people, matched_set)
    return people
