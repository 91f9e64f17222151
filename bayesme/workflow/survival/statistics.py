"""Statistics of real or simulated survival times, from the Cox regression on their readings.

Error alone bends such a regression and makes its hazards converge, so these are judged against simulations.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.moments import correlation, residuals
from bayesme.build.survival import Survival
from bayesme.engine.rows import Sample
from bayesme.inference.partial_likelihood import PartialLikelihood
from bayesme.inference.risk_sets import RiskSets, kaplan_meier
from bayesme.workflow.misfit import Misfit

_SHARES = (0.25, 0.5, 0.9)
PROPORTIONAL = "proportional hazards"


@dataclass(frozen=True)
class Regressed:
    """One data set's ordinary Cox regression."""

    sets: RiskSets
    martingale: Array
    """Each row's events less those expected; NaN where it has no reading."""
    times: Array
    scaled: Array
    """(events, slopes): Schoenfeld's residuals, scaled so that their mean at a time is the coefficient then."""

    @classmethod
    def of(cls, sets: RiskSets, design: Array) -> "Regressed":
        """`design` is (slopes and the offset, rows)."""
        used, martingale = np.isfinite(design).all(axis=0), np.full(len(sets.time), np.nan)
        own, design = sets.take(used), design[None, :, used]
        if own.event.sum() < 2:
            return cls(sets, martingale, np.zeros(0), np.zeros((0, design.shape[1] - 1)))
        fitted = (model := PartialLikelihood(own)).fit(design, tolerance=0.1)
        at = model.at(design, fitted.values)
        martingale[used] = own.event - at.expected[:, 0]
        scaled = fitted.values + own.weights @ own.event * at.schoenfeld()[:, 0] @ fitted.covariance[0]
        return cls(sets, martingale, own.time[own.event > 0], scaled)

    def trend(self, slope: int) -> float:
        """Return the correlation of a coefficient with the order of the events."""
        return correlation(self.scaled[:, slope], np.searchsorted(np.sort(self.times), self.times) * 1.0)

    def curvature(self, values: Array) -> float:
        standard = (values - np.nanmean(values)) / np.nanstd(values)
        # Capped, so that a few far readings do not decide it.
        return correlation(self.martingale, residuals(np.minimum(standard**2, 9), standard))


@dataclass(frozen=True)
class SurvivalChecks:
    survival: Survival
    sets: RiskSets
    """Those of the rows that are checked."""
    slopes: Sequence[str]
    design: Callable[[Mapping[str, Array]], Array]
    """From each error-prone covariate's mean reading to (slopes and the offset, rows)."""
    _last: list[Any] = field(default_factory=lambda: [None, None], init=False)

    def regressed(self, time: Array, event: Array, read: Mapping[str, Array]) -> Regressed:
        return Regressed.of(replace(self.sets, time=time, event=event), self.design(read))

    def groups(self, read: Mapping[str, Array]) -> dict[str, Array]:
        """Return everyone, and the lowest and the highest third of the first reading."""
        found = {"all": np.ones(len(self.sets.time), dtype=bool)}
        for name, values in list(read.items())[:1]:
            low, high = np.nanquantile(values, [1 / 3, 2 / 3])
            found |= {f"lowest third of {name}": values <= low, f"highest third of {name}": values >= high}
        return found

    def curves(self, time: Array, event: Array, read: Mapping[str, Array], at: Array) -> dict[str, Array]:
        """Return the Kaplan-Meier estimate in each of `groups`."""
        columns = self.sets.entry, time, event, self.sets.weights
        return {name: kaplan_meier(*(x[rows] for x in columns), at) for name, rows in self.groups(read).items()}  # type: ignore[call-arg]

    def statistics(self, time: Array, event: Array, read: Mapping[str, Array]) -> dict[str, float]:
        at, fitted = (
            np.unique(np.quantile(self.sets.time[self.sets.event > 0], _SHARES)),
            self.regressed(time, event, read),
        )
        found = {
            f"Kaplan-Meier at {own:.3g}, {name}": float(value)
            for name, curve in self.curves(time, event, read, at).items()
            for own, value in zip(at, curve, strict=True)
        }
        found |= {f"{PROPORTIONAL}: trend of {name}": fitted.trend(j) for j, name in enumerate(self.slopes)}
        return found | {f"hazard: curvature in {name}": fitted.curvature(values) for name, values in read.items()}

    def misfits(self, read: Callable[[Sample], Mapping[str, Array]], straight: Sequence[str]) -> Iterator[Misfit]:
        """Yield the checks of the error-prone covariates that enter as a `straight` line, and of the baseline."""

        def fitted(sample: Sample) -> Regressed:
            if self._last[0] is not sample:
                self._last[:] = sample, self.regressed(np.abs(sample.outcome), (sample.outcome > 0) * 1.0, read(sample))
            return self._last[1]

        def curvature(name: str, sample: Sample) -> float:
            return fitted(sample).curvature(read(sample)[name])

        for name in straight:
            message = (
                f"The log hazard follows a curve in {name!r}, and the formula has a straight line, so that one hazard "
                f"ratio misdescribes it. Add I({name}**2), or use a spline such as bs({name}, df=4)."
            )
            yield Misfit(partial(curvature, name), 0.1, message)
        for j, name in enumerate(self.slopes):
            message = (
                f"The hazard ratio of {name!r} changes with time, so that one ratio is only an average over this "
                "follow-up: see fit.plot('proportional_hazards'). Put a category in strata(), or fit early and late "
                "follow-up apart, with Surv(entry, time, event)."
            )
            yield Misfit(partial(lambda j, sample: fitted(sample).trend(j), j), 0.15, message)
        if self.survival.family.has_density:
            message = (
                "The baseline hazard is not Weibull, which biases the hazard ratios and the survival curves: see "
                "fit.plot('kaplan_meier'). Use family='cox'."
            )
            for at in np.quantile(self.sets.time[self.sets.event > 0], (0.1, 0.4, 0.7, 0.95)):
                yield Misfit(partial(self._log_cumulative, at), 0.15, message)

    def _log_cumulative(self, at: float, sample: Sample) -> float:
        own = self.sets.entry, np.abs(sample.outcome), (sample.outcome > 0) * 1.0, self.sets.weights
        return float(np.log(-np.log(kaplan_meier(*own, np.array([at]))[0])))
