"""What a user says of how a survey was sampled, and the variance that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.data import table
from bayesme.model.structure.factors import Factor
from bayesme.model.structure.grouping import Groups

_LONELY_RULES = ("raise", "adjust", "certainty")


@dataclass(frozen=True, repr=False)
class Survey:
    """The design of a sample survey, for estimates and intervals that describe its population.

    Parameters
    ----------
    weights : str, optional
        The column of sampling weights, on any scale. A row with a weight of 0 is left out, but its PSU stays in the
        design. That is the way to analyse a subpopulation.
    strata : str, optional
        The column of strata.
    psu : str, optional
        The column of primary sampling units, whose ids may restart in each stratum. By default each row is one.
    fpc : str, optional
        For the finite population correction, the column that holds the number of PSUs in the whole of each stratum,
        or the share of them that was sampled.
    lonely_psu : str
        For a stratum with one PSU: "raise"; "adjust", which measures that PSU from the overall mean and so errs on the
        wide side; or "certainty", by which it adds no variance.

    Examples
    --------
    >>> bm.Survey(weights="WTMEC2YR", strata="SDMVSTRA", psu="SDMVPSU")
    Survey(weights='WTMEC2YR', strata='SDMVSTRA', psu='SDMVPSU')
    """

    weights: str | None = None
    strata: str | None = None
    psu: str | None = None
    fpc: str | None = field(default=None, kw_only=True)
    lonely_psu: str = field(default="raise", kw_only=True)

    def __post_init__(self) -> None:
        choose("value of lonely_psu", self.lonely_psu, _LONELY_RULES)
        for key, name in survey_columns(self).items():
            if not isinstance(name, str):
                raise ModelError(f"Survey: {key} must be the name of a column, not a {type(name).__name__}.")
        if not survey_columns(self):
            raise ModelError("Survey needs the name of a column for weights=, strata= or psu=.")

    def __repr__(self) -> str:
        arguments = [f"{key}={name!r}" for key, name in survey_columns(self).items()]
        if self.lonely_psu != "raise":
            arguments.append(f"lonely_psu={self.lonely_psu!r}")
        return f"Survey({', '.join(arguments)})"


def survey_columns(survey: Survey | None) -> dict[str, str]:
    """Return the columns that a survey names, by argument."""
    if not isinstance(survey, Survey | None):
        raise ModelError(f"survey must be a bm.Survey, such as bm.Survey(weights='w', psu='cluster'); not {survey!r}.")
    given = {key: getattr(survey, key, None) for key in ("weights", "strata", "psu", "fpc")}
    return {key: name for key, name in given.items() if name is not None}


def refuse_groups(survey: Survey | None, ids: Sequence[str]) -> None:
    if survey is not None and ids:
        raise ModelError(
            f"survey= cannot be combined with groups of {ids[0]!r}, which would need weights of their own. If they are "
            f"the survey's clusters, leave out their effects and any per=, and pass psu={ids[0]!r} to Survey."
        )


@dataclass(frozen=True)
class Sampling:
    """Units that were sampled in clusters, within strata."""

    weights: Array
    """Each unit's weight, scaled to a mean of one."""
    psu: Array
    """Each unit's PSU. Some PSUs may have no unit left."""
    stratum: Array
    """Each PSU's stratum."""
    unsampled: Array
    """The share of each stratum's PSUs that was not sampled."""
    degrees_of_freedom: int
    remark: str = ""

    @classmethod
    def of_clusters(cls, clusters: Array) -> "Sampling":
        count = int(clusters.max()) + 1
        return cls(np.ones(len(clusters)), clusters, np.zeros(count, dtype=int), np.ones(1), count - 1)

    def take(self, units: Array) -> "Sampling":
        return replace(self, weights=self.weights[units], psu=self.psu[units])

    def root(self, scores: Array) -> Array:
        """Turn weighted scores by unit into rows by PSU, whose cross-product is the variance of their sum.

        Any rows beyond its own units are of outside validation data, each independent of the rest.
        """
        scores, outside = np.split(scores, [len(self.psu)])
        totals = np.zeros((len(self.stratum), scores.shape[1]))
        np.add.at(totals, self.psu, scores)
        strata = Groups(self.stratum, pd.RangeIndex(len(self.unsampled)))
        count = strata.size[:, None]
        centres = np.where(count > 1, strata.total(totals) / count, totals.mean(axis=0))
        scale = np.sqrt(self.unsampled[:, None] * count / (count - 1).clip(1))
        return np.vstack([(totals - centres[self.stratum]) * scale[self.stratum], outside])

    def describe(self) -> str:
        strata = f" in {len(self.unsampled):,} strata" if len(self.unsampled) > 1 else ""
        whole = f"{len(self.stratum):,} PSUs{strata}"
        if self.degrees_of_freedom == len(self.stratum) - len(self.unsampled):
            return f"{whole}, which give {self.degrees_of_freedom:,} degrees of freedom"
        return f"{whole}, of which those that hold the rows used give {self.degrees_of_freedom:,} degrees of freedom"


def _degrees_of_freedom(psus_used: Array, stratum: Array) -> int:
    """Return the PSUs less the strata, counting only those that hold a unit with weight, as R's `degf` does."""
    psus = np.unique(psus_used)
    return len(psus) - len(np.unique(stratum[psus]))


def refuse_without_degrees_of_freedom(sampling: Sampling) -> None:
    if sampling.degrees_of_freedom >= 1:
        return
    count = len(np.unique(sampling.psu[sampling.weights > 0]))
    where = "one PSU" if count == 1 else f"just one PSU in each of {count:,} strata"
    raise DataError(
        f"The rows that are used lie in {where}, which leaves the survey design no degrees of freedom, and so no "
        "interval. Widen the subpopulation, or merge strata. To describe just these PSUs, give Survey the weights "
        "alone."
    )


def _unsampled(frame: pd.DataFrame, name: str | None, strata: Groups, psu_counts: Array) -> Array:
    """Return the share of each stratum's PSUs that was not sampled, from the column that `fpc` names."""
    if name is None:
        return np.ones(len(psu_counts))
    by_row = table.numbers(frame, name)
    by_stratum = by_row[strata.first]
    share = by_stratum if by_row.max() <= 1 else psu_counts / by_stratum.clip(1e-300)
    is_possible = (share > 0) & (share <= 1)
    wrong = (by_row != by_stratum[strata.index]) | ~is_possible[strata.index]
    if wrong.any():
        raise DataError(
            f"Column {name!r} is no finite population correction in {table.rows(frame, wrong, name)}. Give all the "
            "rows of a stratum its number of PSUs, at least as many as were sampled; or else the share that was "
            "sampled."
        )
    if (share == 1).all():
        raise DataError(f"By {name!r} every PSU was sampled, which leaves no sampling error. Leave out fpc=.")
    return 1 - share


def _apply_lonely_rule(survey: Survey, strata: Groups, psu_counts: Array, unsampled: Array) -> tuple[Array, str]:
    """Return the unsampled shares under the survey's rule for strata with one PSU, and a remark on any such strata."""
    if (psu_counts == 1).all():
        raise DataError(
            "No stratum has more than one PSU, so the design gives no variance. Check that strata= and psu= are not "
            "swapped, or merge strata."
        )
    lonely = (psu_counts == 1) & (unsampled > 0)
    if not lonely.any():
        return unsampled, ""
    noun = "strata" if lonely.sum() > 1 else "stratum"
    which = f"{noun} {listing(strata.labels[lonely].tolist(), 5)}"
    if survey.lonely_psu == "raise":
        raise DataError(
            f"There is only one PSU in {which} of {survey.strata!r}, and a variance needs two. If you took a "
            "subset of the rows, pass them all, with a weight of 0 outside it. Otherwise merge such a stratum with "
            "a similar one, or give Survey lonely_psu='adjust' (errs on the wide side) or 'certainty'."
        )
    if survey.lonely_psu == "adjust":
        return unsampled, f"The lone PSU of {which} is measured from the overall mean."
    return np.where(lonely, 0.0, unsampled), f"The lone PSU of {which} adds no variance."


def read_survey(survey: Survey, whole: pd.DataFrame, used: Array, units: Groups | None = None) -> Sampling:
    """Return the design of the `whole` table, for the rows that are marked as `used`.

    Where several rows are one of the `units`, as in a pool, it has their mean weight.
    """
    design_columns = [name for key, name in survey_columns(survey).items() if key != "weights"]
    in_design = whole[design_columns].notna().all(axis=1).to_numpy()
    frame, used = whole.loc[in_design], used[in_design]
    if survey.strata is None:
        strata = Groups(np.zeros(len(frame), dtype=int), pd.RangeIndex(1))
    else:
        strata = Factor.read(frame, [survey.strata]).groups
    if survey.psu is not None:
        psu_ids = Factor.read(frame, [survey.psu]).groups.index
    elif units is not None:
        psu_ids = units.index[in_design]
    else:
        psu_ids = np.arange(len(frame))

    # The ids may restart in each stratum, so a PSU is a pair of a stratum and an id.
    (stratum_of_psu, _), psu = np.unique([strata.index, psu_ids], axis=1, return_inverse=True)
    psu = psu.ravel()[used]
    psu_counts = np.bincount(stratum_of_psu)
    unsampled = _unsampled(frame, survey.fpc, strata, psu_counts)
    unsampled, remark = _apply_lonely_rule(survey, strata, psu_counts, unsampled)

    weights = np.ones(used.sum()) if survey.weights is None else table.numbers(frame.loc[used], survey.weights)
    if units is not None:
        used_units = units.take(np.flatnonzero(in_design)[used])
        is_split = psu != psu[used_units.first][used_units.index]
        if is_split.any():
            raise DataError(
                f"Each {units.labels.name!r} must lie within one PSU and one stratum, and that of "
                f"{table.rows(frame.loc[used], is_split)} does not. Where they were formed across PSUs, give Survey "
                "the weights alone; the intervals then take no account of clustering."
            )
        weights = used_units.total(weights) / used_units.size
        psu = psu[used_units.first]
    degrees = _degrees_of_freedom(psu[weights > 0], stratum_of_psu)
    return Sampling(weights / weights.mean(), psu, stratum_of_psu, unsampled, degrees, remark)
