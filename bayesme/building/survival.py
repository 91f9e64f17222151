"""A survival outcome, as any design takes it: its family, its baseline's parameters and the rows that it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, SeparationWarning, listing
from bayesme.base.linear import solve
from bayesme.base.parameters.defaults import PRIOR_WIDTH
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.building.rough.cox import CoxGlm
from bayesme.formula.follow_up import TIE_TOLERANCE, FollowUp
from bayesme.inference.risk_sets import RiskSets
from bayesme.model.families.survival import Cox, ProportionalHazards, Weibull

SURVIVAL_FAMILIES = ("cox", "weibull")
_MOST_STRATA = 50


def check_family(family: str, *, is_survival: bool) -> None:
    if is_survival:
        choose("family for Surv():", family, SURVIVAL_FAMILIES)
    elif family in SURVIVAL_FAMILIES:
        raise ModelError(f"family={family!r} needs a time and an event, as in 'Surv(time, event) ~ x'.")


@dataclass(frozen=True)
class Survival:
    follow_up: FollowUp
    family: ProportionalHazards
    stratified_by: str

    @classmethod
    def of(
        cls,
        name: str,
        follow_up: FollowUp,
        strata: pd.Categorical | None,
        by: str,
        weights: Array | None,
        baseline_terms: Sequence[int] | None,
    ) -> "Survival":
        """`by` is what the strata are called."""
        count = len(follow_up.time)
        labels = ("",) if strata is None or len(strata.categories) == 1 else tuple(map(str, strata.categories))
        codes = np.zeros(count, dtype=int) if strata is None else strata.codes.astype(int)
        if len(labels) > _MOST_STRATA:
            raise DataError(
                f"{by} has {len(labels):,} strata, each with its own baseline, and the limit is {_MOST_STRATA}. Merge "
                "some, or give so many a frailty, as (1 | site)."
            )
        if (empty := np.bincount(codes, follow_up.event) == 0).any():
            raise DataError(
                f"There are no events in {listing(np.array(labels)[empty].tolist(), 5)} of {by}, whose baseline hazard "
                "therefore cannot be estimated. Leave out those rows, which say nothing of the ratios, or merge strata."
            )
        sets = RiskSets(
            follow_up.entry, follow_up.time, follow_up.event, codes, np.ones(count) if weights is None else weights
        )
        if name == "weibull":
            return cls(follow_up, Weibull(sets=sets, strata=labels), by)
        return cls(follow_up, Cox.of(sets, labels, baseline_terms), by)

    @property
    def sets(self) -> RiskSets:
        return self.family.sets

    @property
    def given(self) -> tuple[str, ...]:
        """What the likelihood takes from the data and does not score."""
        by = f" in each of {self.stratified_by}" * (len(self.family.strata) > 1)
        return () if self.family.has_density else (f"the times at which events fall{by}",)

    def describe(self) -> list[str]:
        own, strata = self.follow_up, len(self.family.strata)
        baseline = f", with a baseline for each of {strata} strata ({self.stratified_by})" * (strata > 1)
        events = self.sets.weights @ own.event if (self.sets.weights >= 1).all() else own.event.sum()
        lines = [
            f"{own.names[0]}: {self.family.label} proportional hazards{baseline}",
            f"{events:,.0f} events; {own.remark}",
        ]
        return lines + ["entry is delayed, and any true values are modelled among those who entered"] * own.is_delayed

    def with_levels(self, parameters: Sequence[Parameter], columns: Array, levels: Sequence[str]) -> list[Parameter]:
        """Return the coefficients, with those that are the baselines' `levels` made to suit the times.

        `columns` is (rows, coefficients and the offset).
        """
        sets, found, timed = self.sets, list(parameters), self.family.has_density
        own = [j for j, parameter in enumerate(found) if parameter.name in levels]
        predictor = columns @ np.r_[[0.0 if p.name in levels else p.start for p in found], 1]
        in_stratum, middle = np.eye(len(self.family.strata))[sets.stratum], float(np.log(sets.time).mean())
        exposure = (sets.time - sets.entry) / np.exp(middle) if timed else sets.while_at_risk(sets.hazards)
        expected = sets.weights * exposure * np.exp((predictor - predictor.mean()).clip(-30, 30))
        rates = np.log(sets.weights * sets.event @ in_stratum / (expected @ in_stratum)) - predictor.mean()
        centre = np.log(sets.weights @ sets.event / (sets.weights @ exposure)) - columns[:, -1].mean()
        # A Weibull's level is searched, and has its prior, at a typical time, so that the unit of time cannot matter.
        for j, shares in zip(own, np.round(solve(columns[:, own], in_stratum), 9), strict=True):
            parameter, is_contrast = found[j], not round(shares.sum())
            centring = {name: mean for name, mean in parameter.centring.items() if name not in levels}
            if timed:
                centring |= {key: share * middle for key, share in zip(self.family.keys, shares, strict=True) if share}
            found[j] = replace(
                parameter,
                prior=Distribution("Normal", mu=0.0 if is_contrast else float(centre), sigma=2 * PRIOR_WIDTH),
                start=float(shares @ (rates - middle * timed)),
                scale=0.5,
                role=("outcome" if is_contrast else "coefficient") if timed else "internal",
                centring=centring,
                predictor="",
            )
        return found

    def separation(self, names: Sequence[str], columns: Array, rows: Array, method: str) -> list[SeparationWarning]:
        """Warn of coefficients that run to infinity. `columns` is (the rows that are marked, slopes)."""
        if not (len(names) and self.sets.event[rows].any()):
            return []
        design = np.vstack([np.ones(len(columns)), columns.T, np.zeros(len(columns))])[None]
        cox = CoxGlm.of(self.sets.take(rows), design[0, :-1].T, list(range(1, len(names) + 1)))
        if not (culprits := np.array(names)[cox.separated(design, cox.fit(design, tolerance=1e-4))].tolist()):
            return []
        effect = (
            "Its posterior is set by its prior" if method == "bayes" else "The estimate and its interval mean nothing"
        )
        message = (
            f"The hazard ratio of {listing(culprits, 6)} has no finite estimate: there are no events in one category, "
            f"or all of its events come before or after all others. {effect}. Merge rare categories, leave the term "
            "out, or use the Bayesian fit with a prior that you can defend."
        )
        return [SeparationWarning(message)]

    def at_times(
        self, frame: pd.DataFrame, strata: Array, times: Any
    ) -> tuple[pd.DataFrame, pd.Index, dict[str, Array]]:
        """Return each row once for each time, an index for them, and the family's inputs."""
        listed = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
        if not (listed and all(is_number(own) and own >= 0 for own in listed)):
            raise ModelError(
                f"This model predicts survival past given times. Pass times=, such as [1, 5, 10], in the units of "
                f"{self.follow_up.names[0]!r} and none negative; not {times!r}."
            )
        rows, each = np.repeat(np.arange(len(frame)), len(listed)), np.tile(np.array(listed, dtype=float), len(frame))
        ends = pd.Series(self.sets.time).groupby(self.sets.stratum).max().to_numpy()[strata]
        if not self.family.has_density and max(listed) > ends.min() * (1 + 10 * TIE_TOLERANCE):
            raise ModelError(
                f"A Cox model says nothing past the end of follow-up, which is {ends.min():g} for some of these rows. "
                "Ask for earlier times, or extrapolate with family='weibull'."
            )
        levels = [frame.index.get_level_values(i)[rows] for i in range(frame.index.nlevels)]
        index = pd.MultiIndex.from_arrays([*levels, each], names=[*frame.index.names, "time"])
        return frame.iloc[rows], index, self.family.inputs(0 * each, each, 0 * each, strata[rows])


def refuse_times(times: Any) -> None:
    if times is not None:
        raise ModelError("times= is for a survival outcome, such as Surv(time, event). Leave it out.")


def without_baseline(method: str) -> ModelError:
    return ModelError(
        f"{method!r} estimates no baseline hazard here, so it cannot predict survival. Use 'bayes' or 'mle'."
    )
