"""Matched sets: of people, or of the pools that were formed from them."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, DataWarning, ModelError, in_words, listing
from bayesme.building.units.pools import Pools
from bayesme.data import screening, table
from bayesme.formula.parsing import Formula, columns_in
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.structure.grouping import Groups
from bayesme.resolve.reading.cells import groups_as_written

LARGEST_SET, MOST_CASES = 500, 100
_STRATA = re.compile(r"\+\s*strata\((?P<after>[^(),]+)\)|(?<=~)\s*strata\((?P<before>[^(),]+)\)\s*\+")


def read_sets(frame: pd.DataFrame, studies: pd.Series, column: str) -> Groups:
    """Return the matched sets, whose ids may restart in each study."""
    ids = table.identifiers(frame[column]).to_numpy()
    codes, pairs = pd.MultiIndex.from_arrays([studies.to_numpy(), ids]).factorize()
    if pairs.get_level_values(1).has_duplicates:
        return Groups(codes, pd.Index([f"{study}:{label}" for study, label in pairs], name=column))
    return groups_as_written(codes, frame[column])


def _nothing_compared(column: Hashable) -> DataError:
    return DataError(f"No set in {column!r} has both a case and a control. Check that it is the column of set ids.")


def check_sets(sets: Groups, outcome: Array) -> list[DataWarning]:
    """Refuse sets that are too large or compare no one, and warn of those that have no case or no control."""
    column = sets.labels.name
    cases = np.bincount(sets.index, outcome).astype(int)
    if (large := (sets.size > LARGEST_SET) | (cases > MOST_CASES)).any():
        raise DataError(
            f"A matched set may have at most {LARGEST_SET} members and {MOST_CASES} cases, and {column!r} has up to "
            f"{sets.size.max():,} and {cases.max():,}, in {listing(sets.labels[large].tolist(), 5)}. Sets "
            f"this large need no conditioning: leave out matched_set, and add C({column}) to the formula."
        )
    lopsided = (cases == 0) | (cases == sets.size)
    if lopsided.all():
        raise _nothing_compared(column)
    message = (
        f"{lopsided.sum():,} of {len(lopsided):,} matched sets have no case or no control "
        f"({listing(sets.labels[lopsided].tolist(), 5)}), so they compare no one. Their readings are kept, for the "
        "error's model."
    )
    return [DataWarning(message)] if lopsided.any() else []


def without_strata(formula: Any, matched_set: Any) -> tuple[Any, Any]:
    """Return a formula without its strata(), if that stands for matched sets, and the column of the sets."""
    found = _STRATA.search(formula) if isinstance(formula, str) and not formula.lstrip().startswith("Surv(") else None
    if found is None:
        return formula, matched_set
    column = (found["after"] or found["before"]).strip().strip("`")
    if matched_set not in (None, column):
        raise ModelError(f"strata({column}) and matched_set={matched_set!r} each name the matched sets. Give one.")
    return formula[: found.start()] + formula[found.end() :], column


def check_matching(formula: Formula, errors: Mapping[str, ErrorModel], *, family: Any, **weights: Any) -> None:
    """Refuse what a regression in matched sets cannot have."""
    if family != "bernoulli":
        raise ModelError(
            "matched_set= needs family='bernoulli'; strata() needs that, or an outcome such as Surv(time, event)."
        )
    asked = [f"{key}=" for key, value in weights.items() if value is not None]
    asked += [f"{term}" for term in formula.groups]
    asked += [f"per= for {name!r}" for name, error in errors.items() if error.per is not None]
    asked += [f"an error in the outcome {name!r}" for name in columns_in(formula.outcomes) if name in errors]
    if asked:
        raise ModelError(f"Matched sets do not take {in_words(asked)}. Leave out that, or the matching.")


def read_matched_rows(frame: pd.DataFrame, column: str, outcome: Array) -> tuple[Groups, list[DataWarning]]:
    sets = read_sets(frame, pd.Series("", frame.index), column)
    return sets, [*check_sets(sets, outcome), *screening.check_ids(frame, column)]


def parallel_pools(pools: Pools, case: Array, column: str) -> tuple[Groups, list[DataWarning]]:
    """Group the pools that share matched sets, and warn of groups that have no case pool or no control pool."""
    table.complete(pools.people, {column: pools.people[column].isna()}, None)
    sets = pd.factorize(table.identifiers(pools.people[column]))[0]
    holds = sparse.csr_array((np.ones(len(sets)), (pools.pool, sets)))
    index = connected_components(holds @ holds.T, directed=False)[1]
    first = np.unique(index, return_index=True)[1]
    differs_from_first = abs(holds - holds[first[index]]).sum(axis=1) > 0
    unlike = np.isin(index, index[differs_from_first])
    if unlike.any():
        raise DataError(
            f"The matched sets in {column!r} were not pooled in parallel in {pools.name(unlike)}: the cases of some "
            "sets must make one pool, and each other pool must hold one control from each of those same sets. Check "
            "the ids; or leave out matched_set, and put the matching factors in the formula."
        )
    cases = np.bincount(index, case)[index]
    if (cases > 1).any():
        raise DataError(
            f"Matched sets may have one case pool, and those of {pools.name(cases > 1)} have several. Leave out "
            "matched_set, and put the matching factors in the formula."
        )
    # A set is named by its case pool, so that the order of the rows does not matter.
    first[index[case == 1]] = np.flatnonzero(case)
    groups = Groups(index, pools.labels[first])
    compared = (cases == 1) & (groups.size[index] > 1)
    if not compared.any():
        raise _nothing_compared(column)
    message = (
        f"The matched sets of {pools.name(~compared)} have no case or no control, so they compare no one. Their "
        "readings are kept, for the exposure's model."
    )
    return groups, [] if compared.all() else [DataWarning(message)]
