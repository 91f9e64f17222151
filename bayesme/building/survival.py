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
from bayesme.building.ordinary.cox import CoxGlm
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
    """What the strata are called."""

    @classmethod
    def of(
        cls,
        family: str,
        follow_up: FollowUp,
        strata: pd.Categorical | None,
        stratified_by: str,
        weights: Array | None,
        baseline_terms: Sequence[int] | None,
    ) -> "Survival":
        count = len(follow_up.time)
        stratum = np.zeros(count, dtype=int) if strata is None else strata.codes.astype(int)
        labels = ("",) if strata is None or len(strata.categories) == 1 else tuple(map(str, strata.categories))
        if len(labels) > _MOST_STRATA:
            raise DataError(
                f"{stratified_by} has {len(labels):,} strata, each with its own baseline, and the limit is "
                f"{_MOST_STRATA}. Merge some, or give so many a frailty, as (1 | site)."
            )
        has_no_events = np.bincount(stratum, follow_up.event) == 0
        if has_no_events.any():
            empty_strata = listing(np.array(labels)[has_no_events].tolist(), 5)
            raise DataError(
                f"There are no events in {empty_strata} of {stratified_by}, whose baseline hazard "
                "therefore cannot be estimated. Leave out those rows, which say nothing of the ratios, or merge strata."
            )
        if weights is None:
            weights = np.ones(count)
        sets = RiskSets(follow_up.entry, follow_up.time, follow_up.event, stratum, weights)
        if family == "weibull":
            return cls(follow_up, Weibull(sets=sets, strata=labels), stratified_by)
        return cls(follow_up, Cox.of(sets, labels, baseline_terms), stratified_by)

    @property
    def sets(self) -> RiskSets:
        return self.family.sets

    @property
    def given(self) -> tuple[str, ...]:
        """What the likelihood takes from the data and does not score."""
        if self.family.has_density:
            return ()
        where = f" in each of {self.stratified_by}" if len(self.family.strata) > 1 else ""
        return (f"the times at which events fall{where}",)

    def describe(self) -> list[str]:
        follow_up, weights = self.follow_up, self.sets.weights
        heading = f"{follow_up.names[0]}: {self.family.label} proportional hazards"
        if len(self.family.strata) > 1:
            heading += f", with a baseline for each of {len(self.family.strata)} strata ({self.stratified_by})"
        events = weights @ follow_up.event if (weights >= 1).all() else follow_up.event.sum()
        lines = [heading, f"{events:,.0f} events; {follow_up.remark}"]
        if follow_up.is_delayed:
            lines.append("entry is delayed, and any true values are modelled among those who entered")
        return lines

    def with_levels(self, parameters: Sequence[Parameter], columns: Array, levels: Sequence[str]) -> list[Parameter]:
        """Return the coefficients, with those that are the baselines' `levels` made to suit the times.

        `columns` is (rows, coefficients and the offset).
        """
        sets, is_parametric = self.sets, self.family.has_density
        # A Weibull's level is searched, and has its prior, at a typical time, so that the unit of time cannot matter.
        if is_parametric:
            log_typical_time = float(np.log(sets.time).mean())
            time_at_risk = (sets.time - sets.entry) / np.exp(log_typical_time)
        else:
            log_typical_time = 0.0
            time_at_risk = sets.while_at_risk(sets.hazards)

        slopes = [0.0 if parameter.name in levels else parameter.start for parameter in parameters]
        predictor = columns @ np.r_[slopes, 1]
        in_stratum = np.eye(len(self.family.strata))[sets.stratum]
        expected = sets.weights * time_at_risk * np.exp((predictor - predictor.mean()).clip(-30, 30))
        log_rates = np.log(sets.weights * sets.event @ in_stratum / (expected @ in_stratum)) - predictor.mean()
        overall_log_rate = np.log(sets.weights @ sets.event / (sets.weights @ time_at_risk)) - columns[:, -1].mean()

        positions = [j for j, parameter in enumerate(parameters) if parameter.name in levels]
        # Each of those coefficients is a weighted sum of the strata's log rates.
        weights_of_strata = np.round(solve(columns[:, positions], in_stratum), 9)
        revised = list(parameters)
        for j, weights in zip(positions, weights_of_strata, strict=True):
            is_contrast = round(weights.sum()) == 0
            centring = {name: mean for name, mean in parameters[j].centring.items() if name not in levels}
            role = "internal"
            if is_parametric:
                role = "outcome" if is_contrast else "coefficient"
                for shape, weight in zip(self.family.keys, weights, strict=True):
                    if weight:
                        centring[shape] = weight * log_typical_time
            revised[j] = replace(
                parameters[j],
                prior=Distribution("Normal", mu=0.0 if is_contrast else float(overall_log_rate), sigma=2 * PRIOR_WIDTH),
                start=float(weights @ (log_rates - log_typical_time)),
                scale=0.5,
                role=role,
                centring=centring,
                predictor="",
            )
        return revised

    def separation(self, names: Sequence[str], columns: Array, rows: Array, method: str) -> list[SeparationWarning]:
        """Warn of coefficients that run to infinity. `columns` is (the rows that are marked, slopes)."""
        if len(names) == 0 or not self.sets.event[rows].any():
            return []
        design = np.vstack([np.ones(len(columns)), columns.T, np.zeros(len(columns))])[None]
        cox = CoxGlm.of(self.sets.take(rows), design[0, :-1].T, list(range(1, len(names) + 1)))
        is_separated = cox.separated(design, cox.fit(design, tolerance=1e-4))
        culprits = np.array(names)[is_separated].tolist()
        if not culprits:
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
        """Return each row once for each time, an index for those copies, and the family's inputs."""
        listed = list(times) if np.iterable(times) and not isinstance(times, str) else [times]
        if not listed or not all(is_number(time) and time >= 0 for time in listed):
            raise ModelError(
                f"This model predicts survival past given times. Pass times=, such as [1, 5, 10], in the units of "
                f"{self.follow_up.names[0]!r} and none negative; not {times!r}."
            )
        last_times = pd.Series(self.sets.time).groupby(self.sets.stratum).max().to_numpy()[strata]
        if not self.family.has_density and max(listed) > last_times.min() * (1 + 10 * TIE_TOLERANCE):
            raise ModelError(
                f"A Cox model says nothing past the end of follow-up, which is {last_times.min():g} for some of these "
                "rows. Ask for earlier times, or extrapolate with family='weibull'."
            )
        rows = np.repeat(np.arange(len(frame)), len(listed))
        row_times = np.tile(np.array(listed, dtype=float), len(frame))
        row_labels = [frame.index.get_level_values(level)[rows] for level in range(frame.index.nlevels)]
        index = pd.MultiIndex.from_arrays([*row_labels, row_times], names=[*frame.index.names, "time"])
        entry, event = np.zeros((2, len(rows)))
        return frame.iloc[rows], index, self.family.inputs(entry, row_times, event, strata[rows])


def refuse_times(times: Any) -> None:
    if times is not None:
        raise ModelError("times= is for a survival outcome, such as Surv(time, event). Leave it out.")


def without_baseline(method: str) -> ModelError:
    return ModelError(
        f"{method!r} estimates no baseline hazard here, so it cannot predict survival. Use 'bayes' or 'mle'."
    )
