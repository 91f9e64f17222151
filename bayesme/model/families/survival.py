"""Proportional hazards: hazard = baseline(t) exp(predictor).

A value is the time of the event, or minus the time of censoring. Each stratum's baseline has a shape here, and takes
its level from the predictor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import FAR, capped, capped_exp, weighted
from bayesme.base.parameters.defaults import PRIOR_WIDTH
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.inference.risk_sets import RiskSets, kaplan_meier
from bayesme.model.families.family import Family, Given, ShapeEstimates

_CELLS_FOR_EACH_TERM = 8


@dataclass(frozen=True, kw_only=True)
class ProportionalHazards(Family):
    sets: RiskSets = field(compare=False, repr=False)
    """The study's own. No graph that is kept reads them."""
    strata: tuple[str, ...] = ("",)

    link, ratio, mean_range, continuous = "log", "hazard ratio", (0.0, 1.0), False
    has_density: ClassVar[bool]

    def inputs(self, entry: Array, time: Array, event: Array, stratum: Array) -> dict[str, Array]:
        """Return its `columns` for any rows."""
        return {"entry": entry, "seen": np.where(event > 0, time, -time), "stratum": stratum * 1.0}

    def own_inputs(self) -> dict[str, Array]:
        return self.inputs(self.sets.entry, self.sets.time, self.sets.event, self.sets.stratum)

    def summarise(self, value: Array, given: Given) -> dict[str, Array]:
        return {"y": (value > 0) * 1.0}

    def typical(self, value: Array, given: Given, offset: Array) -> tuple[list[float], float]:
        """The levels depend on the times too, and are set by `Survival.with_levels`."""
        return [0.0], 1.0

    def _vector(self, given: Given) -> Tensor:
        own = [given[key] for key in self.keys]
        return backend(*own).stack(own)

    def log_exposure(self, given: Given) -> Tensor:
        """Return the log of each row's cumulative baseline hazard."""
        raise NotImplementedError

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the probability of no event by a row's time, at which it must be censored."""
        return backend(predictor).exp(-capped_exp(predictor + self.log_exposure(given)))

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        expected = capped_exp(predictor + self.log_exposure(given))
        return value - expected, expected

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return -value * self.log_exposure(given), value

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density of any values, where the other methods take the rows' own from their columns."""
        raise NotImplementedError

    def _event_times(self, needed: Array, given: Given) -> Array:
        """Return when each row's cumulative baseline hazard since entry reaches `needed`."""
        raise NotImplementedError

    @cached_property
    def _stays(self) -> tuple[Array, Array]:
        """The lengths of follow-up at which rows were censored, and the chance of being followed past each."""
        sets, lengths = self.sets, self.sets.time - self.sets.entry
        at = np.unique(lengths[sets.event == 0])
        return np.r_[at, lengths.max()], np.r_[kaplan_meier(0 * lengths, lengths, 1 - sets.event, sets.weights, at), 0]

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        """A row that was censored is so at the same time, and any other at one drawn from those who stayed longer."""
        (lengths, chances), entry, seen = self._stays, given["entry"], given["seen"]
        reached = np.r_[1, chances][np.searchsorted(lengths[:-1], np.abs(seen) - entry)]
        drawn = lengths[np.searchsorted(-chances, -reached * rng.random(len(seen)))]
        limit = np.where(seen < 0, -seen, np.maximum(entry + drawn, seen))
        with np.errstate(over="ignore", divide="ignore"):
            times = self._event_times(np.log(rng.standard_exponential(len(seen))) - predictor, given)
        return np.where(times <= limit, np.maximum(times, np.nextafter(entry, np.inf)), -limit)


class Weibull(ProportionalHazards):
    """The baseline is shape * t**(shape - 1)."""

    label, has_density = "Weibull", True
    columns = ("entry", "seen", "stratum", "in_stratum", "log_time", "log_share")

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(f"shape[{name}]" if name else "shape" for name in self.strata)

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        prior = Distribution("LogNormal", mu=0.0, sigma=1.0)
        return [Parameter(names[key], prior, 1.0, lower=0.0, role=role) for key in self.keys]

    def inputs(self, entry: Array, time: Array, event: Array, stratum: Array) -> dict[str, Array]:
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = {
                "log_time": np.log(time).clip(-FAR),
                "log_share": np.nan_to_num(np.log(entry / time), nan=-FAR).clip(-FAR),
            }
        return super().inputs(entry, time, event, stratum) | logs | {"in_stratum": np.eye(len(self.strata))[stratum]}

    def _shape(self, given: Given) -> Tensor:
        return given["shape"] if self.keys == ("shape",) else weighted(self._vector(given), given["in_stratum"].T)

    def log_exposure(self, given: Given) -> Tensor:
        xp = backend(shape := self._shape(given))
        return shape * given["log_time"] + xp.log(-xp.expm1(shape * given["log_share"]))

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        shape, exposure = self._shape(given), self.log_exposure(given)
        total = capped(predictor + exposure)
        rest = backend(shape).log(shape) + (shape - 1) * given["log_time"] - exposure
        return value * total - backend(total).exp(total) + value * rest

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        log_time = pt.log(pt.abs(value))
        with np.errstate(divide="ignore"):
            logs = {"log_time": log_time, "log_share": np.log(given["entry"]).clip(-FAR) - log_time}
        return self.log_kernel((value > 0).astype("float64"), predictor, {**given, **logs})

    def _event_times(self, needed: Array, given: Given) -> Array:
        shape = self._shape(given)
        return np.exp(np.logaddexp(shape * np.log(given["entry"]), needed) / shape)


@dataclass(frozen=True, kw_only=True)
class Cox(ProportionalHazards):
    """The baseline jumps at each time of an event, by the whole stratum's own hazard there times a smooth factor.

    That hazard carries whatever shape the baseline has, so the fit depends on the order of the times alone. The factor
    makes up for the riskier leaving first. Its log is a short series of cosines, over cells that are finest at both
    ends. The chance of an event at a jump is 1 - exp(-jump), which is exact for times that were rounded up.
    """

    terms: tuple[int, ...] = ()
    """The number of cosines in each stratum."""

    label, has_density = "Cox", False
    columns = ("entry", "seen", "stratum", "before", "jump", "cosines")

    @classmethod
    def of(cls, sets: RiskSets, strata: tuple[str, ...], terms: Sequence[int] | None = None) -> "Cox":
        """By default a stratum has 2 terms with 30 events, 4 with 300 and 6 with 5,000; fewer if they are tied."""
        if terms is None:
            events = np.bincount(sets.strata, sets.failing(np.ones(len(sets.time))))
            most = cls(
                sets=sets, strata=strata, terms=tuple(np.log2(events.clip(1) / 1.1).clip(0, 16).astype(int) // 2)
            )
            informed = most._jumps < FAR
            used = [len(set(most._cells[informed & (sets.strata == s)])) for s in range(len(strata))]
            terms = np.minimum(np.where(events < 15, 0, most.terms), np.subtract(used, 1)).clip(0).tolist()
        return cls(sets=sets, strata=strata, terms=tuple(terms))

    @property
    def keys(self) -> tuple[str, ...]:
        pairs = zip(self.strata, self.terms, strict=True)
        return tuple(f"baseline[{f'{name}, ' * bool(name)}{k + 1}]" for name, count in pairs for k in range(count))

    def shape_parameters(self, names: Mapping[str, str], rough: ShapeEstimates, role: str) -> list[Parameter]:
        widths = [PRIOR_WIDTH / (k + 1) for count in self.terms for k in range(count)]
        return [
            Parameter(names[key], Distribution("Normal", mu=0.0, sigma=width), 0.0, 0.5, role="internal")
            for key, width in zip(self.keys, widths, strict=True)
        ]

    @property
    def _sizes(self) -> Array:
        return np.maximum(_CELLS_FOR_EACH_TERM * np.array(self.terms), 1).clip(max=48)

    @cached_property
    def _basis(self) -> Array:
        """(cells, terms)."""
        pairs = zip(self._sizes, self.terms, strict=True)
        return block_diag(
            *(np.cos(np.outer(np.arange(size) + 0.5, np.arange(count) + 1) * np.pi / size) for size, count in pairs)
        )

    @cached_property
    def _cells(self) -> Array:
        """That of each time of an event."""
        strata, events = self.sets.strata, self.sets.failing(np.ones(len(self.sets.time)))
        totals, sizes = np.bincount(strata, events), self._sizes
        share = (events.cumsum() - events / 2 - (totals.cumsum() - totals)[strata]) / totals[strata]
        place = np.arccos(1 - 2 * share) / np.pi * sizes[strata]
        return (sizes.cumsum() - sizes)[strata] + np.minimum(place + 1e-9, sizes[strata] - 1).astype(int)

    @cached_property
    def _jumps(self) -> Array:
        """Before the factor. Where all who are left have the event together at the end, it is certain."""
        sets, hazards = self.sets, self.sets.hazards
        last = np.r_[np.diff(sets.strata) > 0, True]
        finite = -np.log1p(-hazards / (1 + 0.5 * hazards / sets.ties))
        return np.where(last & (hazards > 1 - 1e-9) & (sets.ties > 1), FAR, finite)

    def inputs(self, entry: Array, time: Array, event: Array, stratum: Array) -> dict[str, Array]:
        first, last = self.sets.passed(stratum, entry), self.sets.passed(stratum, time) - event.astype(int)
        totals = np.zeros((len(self._cells) + 1, len(self._basis)))
        totals[np.arange(1, len(totals)), self._cells] = self._jumps
        totals, at = totals.cumsum(axis=0), last.clip(max=len(self._cells) - 1)
        own = {"jump": np.where(event > 0, self._jumps[at], 1.0), "cosines": self._basis[self._cells[at]]}
        return super().inputs(entry, time, event, stratum) | own | {"before": totals[last] - totals[first]}

    def _factors(self, given: Given) -> Tensor:
        """Return each cell's."""
        if not self.keys:
            return np.ones(len(self._basis))
        xp = backend(vector := self._vector(given))
        return xp.exp((vector[None, :] @ self._basis.T)[0])

    def _parts(self, given: Given) -> tuple[Tensor, Tensor]:
        """Return the cumulative baseline that each row came through, and the jump at its event."""
        if not self.keys:
            return given["before"].sum(axis=0), given["jump"]
        xp = backend(vector := self._vector(given))
        return weighted(self._factors(given), given["before"].T), given["jump"] * xp.exp(
            weighted(vector, given["cosines"].T)
        )

    def log_exposure(self, given: Given) -> Tensor:
        before, jump = self._parts(given)
        xp = backend(before)
        return xp.log(before + (given["seen"] > 0) * (given["jump"] < FAR) * jump / 2 + 1e-30)

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return super().as_normal(value * (given["jump"] < FAR), given)

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return super().derivatives(value * (given["jump"] < FAR), predictor, given)

    def _kernel(self, event: Tensor, predictor: Tensor, before: Tensor, jump: Tensor) -> Tensor:
        xp, risk = backend(predictor), capped_exp(predictor)
        return event * xp.log(1e-300 - xp.expm1(risk * -jump)) - risk * before

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return self._kernel(value, predictor, *self._parts(given))

    def _cumulative(self, given: Given) -> tuple[Tensor, Tensor]:
        """Return the jumps, and their running total from zero. A certain one counts for 1,000 in that."""
        xp = backend(factors := self._factors(given))
        jumps = factors[self._cells] * self._jumps
        return jumps, xp.concatenate([np.zeros(1), xp.cumsum(xp.where(self._jumps < FAR, jumps, 1e3))])

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sets, event, (jumps, totals) = self.sets, value > 0, map(pt.as_tensor, self._cumulative(given))
        key = sets.key(given["stratum"], 0 * given["entry"]) + pt.searchsorted(sets.distinct, pt.abs(value), "right")
        last = pt.searchsorted(sets.keys, key, "right") - event
        before = totals[last] - totals[sets.passed(given["stratum"], given["entry"])]
        return self._kernel(
            event, predictor, before, pt.switch(event, jumps[pt.minimum(last, len(sets.keys) - 1)], 1.0)
        )

    def _event_times(self, needed: Array, given: Given) -> Array:
        sets, totals = self.sets, self._cumulative(given)[1]
        first = sets.passed(given["stratum"], given["entry"])
        at = np.maximum(np.searchsorted(totals, totals[first] + np.exp(needed)) - 1, first)
        return np.where(np.r_[sets.strata, -1][at] == given["stratum"], np.r_[sets.times, 0][at], np.inf)
