"""What a user says of how a survey was sampled, and the variance that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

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
        given = {own.name: getattr(self, own.name) for own in fields(self) if getattr(self, own.name) != own.default}
        return f"Survey({', '.join(f'{key}={own!r}' for key, own in given.items())})"


def survey_columns(survey: Survey | None) -> dict[str, str]:
    """Return the columns that it names, by argument."""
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
    """Each unit's, with a mean of one."""
    psu: Array
    """Each unit's. Some PSUs may have no unit left."""
    stratum: Array
    """Each PSU's."""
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


def _unsampled(frame: pd.DataFrame, name: str | None, strata: Groups, sampled: Array) -> Array:
    if name is None:
        return np.ones(len(sampled))
    given = table.numbers(frame, name)
    own = given[strata.first]
    share = own if given.max() <= 1 else sampled / own.clip(1e-300)
    if (wrong := (given != own[strata.index]) | ~((share > 0) & (share <= 1))[strata.index]).any():
        raise DataError(
            f"Column {name!r} is no finite population correction in {table.rows(frame, wrong, name)}. Give all the "
            "rows of a stratum its number of PSUs, at least as many as were sampled; or else the share that was "
            "sampled."
        )
    if (share == 1).all():
        raise DataError(f"By {name!r} every PSU was sampled, which leaves no sampling error. Leave out fpc=.")
    return 1 - share


def read_survey(survey: Survey, whole: pd.DataFrame, used: Array, units: Groups | None = None) -> Sampling:
    """Return the design of the `whole` table, for the rows that are marked as `used`.

    Where several rows are one of the `units`, as in a pool, it has their mean weight.
    """
    named = survey_columns(survey)
    placed = whole[[name for key, name in named.items() if key != "weights"]].notna().all(axis=1).to_numpy()
    frame, used = whole.loc[placed], used[placed]
    strata = Groups(np.zeros(len(frame), dtype=int), pd.RangeIndex(1))
    strata = strata if survey.strata is None else Factor.read(frame, [survey.strata]).groups
    own = np.arange(len(frame)) if units is None else units.index[placed]
    own = own if survey.psu is None else Factor.read(frame, [survey.psu]).groups.index
    pairs, psu = np.unique([strata.index, own], axis=1, return_inverse=True)
    sampled, psu = np.bincount(pairs[0]), psu.ravel()[used]
    unsampled, remark = _unsampled(frame, survey.fpc, strata, sampled), ""
    if len(pairs[0]) == len(sampled):
        raise DataError(
            "No stratum has more than one PSU, so the design gives no variance. Check that strata= and psu= are not "
            "swapped, or merge strata."
        )
    if (lonely := (sampled == 1) & (unsampled > 0)).any():
        which = f"{'strata' if lonely.sum() > 1 else 'stratum'} {listing(strata.labels[lonely].tolist(), 5)}"
        if survey.lonely_psu == "raise":
            raise DataError(
                f"There is only one PSU in {which} of {survey.strata!r}, and a variance needs two. If you took a "
                "subset of the rows, pass them all, with a weight of 0 outside it. Otherwise merge such a stratum with "
                "a similar one, or give Survey lonely_psu='adjust' (errs on the wide side) or 'certainty'."
            )
        adjust = survey.lonely_psu == "adjust"
        remark = f"The lone PSU of {which} {'is measured from the overall mean' if adjust else 'adds no variance'}."
        unsampled = np.where(lonely & (not adjust), 0.0, unsampled)
    weights = np.ones(used.sum()) if survey.weights is None else table.numbers(frame.loc[used], survey.weights)
    if units is not None:
        kept = units.take(np.flatnonzero(placed)[used])
        if (split := psu != psu[kept.first][kept.index]).any():
            raise DataError(
                f"Each {units.labels.name!r} must lie within one PSU and one stratum, and that of "
                f"{table.rows(frame.loc[used], split)} does not. Where they were formed across PSUs, give Survey the "
                "weights alone; the intervals then take no account of clustering."
            )
        weights, psu = kept.total(weights) / kept.size, psu[kept.first]
    degrees = _degrees_of_freedom(psu[weights > 0], pairs[0])
    return Sampling(weights / weights.mean(), psu, pairs[0], unsampled, degrees, remark)
