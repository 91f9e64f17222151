"""Refuse rows that count the same stretch of one person's follow-up more than once.

A column of ids may name people, whose rows must not overlap, or clusters of different people, whose rows may. Only the
rows themselves show which it is.
"""

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.exceptions import DataError
from bayesme.data import table
from bayesme.formula.follow_up import FollowUp
from bayesme.model.structure.grouping import Groups

# The share of groups that must look like one person each, which leaves room for some slips.
_NEARLY_ALL = 0.9


def _spells(follow_up: FollowUp, groups: Groups, strata: np.ndarray) -> pd.DataFrame:
    """Return the rows in order of time within each group and stratum, marked by how each follows the earlier ones."""
    columns = {"entry": follow_up.entry, "time": follow_up.time, "event": follow_up.event > 0}
    spells = pd.DataFrame(columns | {"group": groups.index * (strata.max() + 1) + strata})
    spells = spells.sort_values(["group", "entry", "time"])
    followed_until = spells.groupby("group")["time"].cummax().groupby(spells["group"]).shift()
    return spells.assign(
        is_later=followed_until.notna(),
        overlaps=spells["entry"] < followed_until,
        continues=spells["entry"] == followed_until,
    )


def _are_people(spells: pd.DataFrame, *, is_declared: bool) -> bool:
    """Return whether the groups are people. If the model `is_declared` so, the rows need only not contradict it."""
    if spells["continues"].sum() > spells["is_later"].sum() / 2:
        return True
    # One person's event ends their follow-up. In a cluster, others are often followed past it, or censored with it.
    by_group = spells.groupby("group")
    is_last = spells["time"] == by_group["time"].transform("max")
    fits_one_person = (spells["event"] == is_last).groupby(spells["group"]).all()
    telling = fits_one_person[by_group["event"].any() & by_group["overlaps"].any()]
    if telling.sum() < _NEARLY_ALL * len(telling):
        return False
    return is_declared or stats.binom.sf(telling.sum() - 1, len(telling), 0.5) < 0.001


def refuse_overlaps(
    follow_up: FollowUp, frame: pd.DataFrame, groups: Groups, strata: np.ndarray, *, is_declared: bool
) -> None:
    """Refuse overlapping rows within a stratum, if the `groups` are people."""
    spells = _spells(follow_up, groups, strata)
    if not (spells["overlaps"].any() and _are_people(spells, is_declared=is_declared)):
        return
    where = table.rows(frame, spells["overlaps"].sort_index())
    ids = groups.labels.name
    raise DataError(
        f"The rows of one {ids!r} overlap in time, in {where}, so that follow-up would count more than once. "
        "Write the outcome as Surv(start, stop, event), start each of a person's rows where the one before it stops, "
        "and mark the event only in the row that it ends. Or keep one row for each person, with their repeated "
        "readings as columns in replicates=."
    )
