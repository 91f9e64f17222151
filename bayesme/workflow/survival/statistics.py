"""Statistics of real or simulated survival times, from the Cox regression on their readings.

Error alone bends such a regression and makes its hazards converge, so these are judged against simulations.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.building.survival import Survival
from bayesme.engine.rows import Sample
from bayesme.inference.partial_likelihood import PartialLikelihood
from bayesme.inference.risk_sets import RiskSets, kaplan_meier
from bayesme.workflow.checks.misfit import Misfit

_SHARES = (0.25, 0.5, 0.9)
PROPORTIONAL = "proportional hazards"


@dataclass(frozen=True)
class CoxResiduals:
    """The residuals of one data set's ordinary Cox regression."""

    martingale: Array
    """Each row's events less those expected; NaN where it has no reading."""
    times: Array
    """The time of each event."""
    schoenfeld: Array
    """(events, slopes): Schoenfeld's residuals, scaled so that their mean at a time is the coefficient then."""

    @classmethod
    def of(cls, sets: RiskSets, design: Array) -> "CoxResiduals":
        """Fit the regression to the complete rows of `design`, which is (slopes and the offset, rows)."""
        martingale = np.full(len(sets.time), np.nan)
        is_complete = np.isfinite(design).all(axis=0)
        sets = sets.take(is_complete)
        design = design[None, :, is_complete]
        if sets.event.sum() < 2:
            return cls(martingale, np.zeros(0), np.zeros((0, design.shape[1] - 1)))
        likelihood = PartialLikelihood(sets)
        fitted = likelihood.fit(design, tolerance=0.1)
        at_estimate = likelihood.at(design, fitted.values)
        martingale[is_complete] = sets.event - at_estimate.expected[:, 0]
        event_count = sets.weights @ sets.event
        schoenfeld = fitted.values + event_count * at_estimate.schoenfeld()[:, 0] @ fitted.covariance[0]
        return cls(martingale, sets.time[sets.event > 0], schoenfeld)

    def trend(self, slope: int) -> float:
        """Return the correlation of a coefficient with the order of the events."""
        ranks = np.searchsorted(np.sort(self.times), self.times).astype(float)
        return correlation(self.schoenfeld[:, slope], ranks)

    def curvature(self, values: Array) -> float:
        """Return the correlation of the martingale residuals with a covariate's square, less its linear part."""
        standardised = (values - np.nanmean(values)) / np.nanstd(values)
        # Capped, so that a few far readings do not decide it.
        squares = np.minimum(standardised**2, 9)
        return correlation(self.martingale, residuals(squares, standardised))


def _times_and_events(sample: Sample) -> tuple[Array, Array]:
    """Unpack a survival outcome, which is a time that is negative where it is censored."""
    return np.abs(sample.outcome), (sample.outcome > 0).astype(float)


@dataclass(frozen=True)
class SurvivalChecks:
    survival: Survival
    sets: RiskSets
    """The risk sets of the rows that are checked."""
    slopes: Sequence[str]
    design: Callable[[Mapping[str, Array]], Array]
    """From each error-prone covariate's mean reading to (slopes and the offset, rows)."""

    @property
    def event_times(self) -> Array:
        return self.sets.time[self.sets.event > 0]

    def cox_residuals(self, time: Array, event: Array, read: Mapping[str, Array]) -> CoxResiduals:
        return CoxResiduals.of(replace(self.sets, time=time, event=event), self.design(read))

    def groups(self, read: Mapping[str, Array]) -> dict[str, Array]:
        """Return masks for everyone, and for the lowest and the highest third of the first reading."""
        masks = {"all": np.ones(len(self.sets.time), dtype=bool)}
        if read:
            name, values = next(iter(read.items()))
            low, high = np.nanquantile(values, [1 / 3, 2 / 3])
            masks[f"lowest third of {name}"] = values <= low
            masks[f"highest third of {name}"] = values >= high
        return masks

    def curves(self, time: Array, event: Array, read: Mapping[str, Array], at: Array) -> dict[str, Array]:
        """Return the Kaplan-Meier estimate in each of `groups`."""
        return {
            name: kaplan_meier(self.sets.entry[rows], time[rows], event[rows], self.sets.weights[rows], at)
            for name, rows in self.groups(read).items()
        }

    def statistics(self, time: Array, event: Array, read: Mapping[str, Array]) -> dict[str, float]:
        statistics = {}
        landmarks = np.unique(np.quantile(self.event_times, _SHARES))
        for group, curve in self.curves(time, event, read, landmarks).items():
            for landmark, survival in zip(landmarks, curve, strict=True):
                statistics[f"Kaplan-Meier at {landmark:.3g}, {group}"] = float(survival)
        cox = self.cox_residuals(time, event, read)
        for slope, name in enumerate(self.slopes):
            statistics[f"{PROPORTIONAL}: trend of {name}"] = cox.trend(slope)
        for name, values in read.items():
            statistics[f"hazard: curvature in {name}"] = cox.curvature(values)
        return statistics

    def misfits(self, read: Callable[[Sample], Mapping[str, Array]], straight: Sequence[str]) -> Iterator[Misfit]:
        """Yield the checks of the error-prone covariates that enter as a `straight` line, and of the baseline."""
        # Every check is applied to one sample before the next is drawn, so they can share its regression.
        latest: tuple[Sample, CoxResiduals] | None = None

        def cox_residuals(sample: Sample) -> CoxResiduals:
            nonlocal latest
            if latest is None or latest[0] is not sample:
                latest = sample, self.cox_residuals(*_times_and_events(sample), read(sample))
            return latest[1]

        def curvature(name: str, sample: Sample) -> float:
            return cox_residuals(sample).curvature(read(sample)[name])

        def trend(slope: int, sample: Sample) -> float:
            return cox_residuals(sample).trend(slope)

        for name in straight:
            message = (
                f"The log hazard follows a curve in {name!r}, and the formula has a straight line, so that one hazard "
                f"ratio misdescribes it. Add I({name}**2), or use a spline such as bs({name}, df=4)."
            )
            yield Misfit(partial(curvature, name), 0.1, message)
        for slope, name in enumerate(self.slopes):
            message = (
                f"The hazard ratio of {name!r} changes with time, so that one ratio is only an average over this "
                "follow-up: see fit.plot('proportional_hazards'). Put a category in strata(), or fit early and late "
                "follow-up apart, with Surv(entry, time, event)."
            )
            yield Misfit(partial(trend, slope), 0.15, message)
        if self.survival.family.has_density:
            message = (
                "The baseline hazard is not Weibull, which biases the hazard ratios and the survival curves: see "
                "fit.plot('kaplan_meier'). Use family='cox'."
            )
            for at in np.quantile(self.event_times, (0.1, 0.4, 0.7, 0.95)):
                yield Misfit(partial(self._log_cumulative_hazard, at), 0.15, message)

    def _log_cumulative_hazard(self, at: float, sample: Sample) -> float:
        time, event = _times_and_events(sample)
        (survival,) = kaplan_meier(self.sets.entry, time, event, self.sets.weights, np.array([at]))
        return float(np.log(-np.log(survival)))
