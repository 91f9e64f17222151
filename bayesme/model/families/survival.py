"""Proportional hazards: hazard = baseline(t) exp(predictor).

A value is the time of the event, or minus the time of censoring. Each stratum's baseline has a shape here, and takes
its level from the predictor.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import block_diag

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import FAR, capped, capped_exp, weighted
from bayesme.inference.risk_sets import RiskSets, kaplan_meier
from bayesme.model.families.family import Family, Given

_CELLS_FOR_EACH_TERM = 8


@dataclass(frozen=True, kw_only=True)
class ProportionalHazards(Family):
    sets: RiskSets = field(compare=False, repr=False)
    """The study's risk sets. No graph that is kept reads them."""
    strata: tuple[str, ...] = ("",)

    link = "log"
    ratio = "hazard ratio"
    mean_range = (0.0, 1.0)
    continuous = False
    has_density: ClassVar[bool]

    def inputs(self, entry: Array, time: Array, event: Array, stratum: Array) -> dict[str, Array]:
        """Return the family's `columns` for any rows."""
        return {"entry": entry, "seen": np.where(event > 0, time, -time), "stratum": stratum * 1.0}

    def own_inputs(self) -> dict[str, Array]:
        """Return the family's `columns` for the study's own rows."""
        return self.inputs(self.sets.entry, self.sets.time, self.sets.event, self.sets.stratum)

    def summarise(self, value: Array, given: Given) -> dict[str, Array]:
        return {"y": (value > 0) * 1.0}

    def _vector(self, given: Given) -> Tensor:
        """Return the shape parameters as one vector."""
        parameters = [given[key] for key in self.keys]
        return backend(*parameters).stack(parameters)

    def log_exposure(self, given: Given) -> Tensor:
        """Return the log of each row's cumulative baseline hazard."""
        raise NotImplementedError

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the probability of no event by a row's time, at which it must be censored."""
        return backend(predictor).exp(-capped_exp(predictor + self.log_exposure(given)))

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        expected = capped_exp(predictor + self.log_exposure(given))
        return value - expected, expected

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density of any values, where the other methods take the rows' own from their columns."""
        raise NotImplementedError

    def _event_times(self, log_hazard: Array, given: Given) -> Array:
        """Return when each row's cumulative baseline hazard since entry reaches exp(`log_hazard`)."""
        raise NotImplementedError

    @cached_property
    def _censoring_curve(self) -> tuple[Array, Array]:
        """The lengths of follow-up at which rows were censored, and the chance of being followed past each."""
        sets = self.sets
        lengths = sets.time - sets.entry
        censored_at = np.unique(lengths[sets.event == 0])
        still_followed = kaplan_meier(0 * lengths, lengths, 1 - sets.event, sets.weights, censored_at)
        return np.r_[censored_at, lengths.max()], np.r_[still_followed, 0]

    def _draw_censoring_times(self, given: Given, rng: np.random.Generator) -> Array:
        """Return a censored row's own time, and for any other row one drawn from those who stayed longer."""
        lengths, chances = self._censoring_curve
        entry, seen = given["entry"], given["seen"]
        chance_so_far = np.r_[1, chances][np.searchsorted(lengths[:-1], np.abs(seen) - entry)]
        drawn_lengths = lengths[np.searchsorted(-chances, -chance_so_far * rng.random(len(seen)))]
        return np.where(seen < 0, -seen, np.maximum(entry + drawn_lengths, seen))

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        censoring_times = self._draw_censoring_times(given, rng)
        with np.errstate(over="ignore", divide="ignore"):
            times = self._event_times(np.log(rng.standard_exponential(len(censoring_times))) - predictor, given)
        after_entry = np.maximum(times, np.nextafter(given["entry"], np.inf))
        return np.where(times <= censoring_times, after_entry, -censoring_times)


class Weibull(ProportionalHazards):
    """The baseline is shape * t**(shape - 1). Of its columns, "log_share" is the log of entry over time."""

    label = "Weibull"
    has_density = True
    columns = ("entry", "seen", "stratum", "in_stratum", "log_time", "log_share")

    @property
    def keys(self) -> tuple[str, ...]:
        return tuple(f"shape[{name}]" if name else "shape" for name in self.strata)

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
        shape = self._shape(given)
        xp = backend(shape)
        return shape * given["log_time"] + xp.log(-xp.expm1(shape * given["log_share"]))

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        shape = self._shape(given)
        log_exposure = self.log_exposure(given)
        log_expected = capped(predictor + log_exposure)
        log_hazard_over_exposure = backend(shape).log(shape) + (shape - 1) * given["log_time"] - log_exposure
        return value * log_expected - backend(log_expected).exp(log_expected) + value * log_hazard_over_exposure

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        log_time = pt.log(pt.abs(value))
        with np.errstate(divide="ignore"):
            logs = {"log_time": log_time, "log_share": np.log(given["entry"]).clip(-FAR) - log_time}
        return self.log_kernel((value > 0).astype("float64"), predictor, {**given, **logs})

    def _event_times(self, log_hazard: Array, given: Given) -> Array:
        shape = self._shape(given)
        return np.exp(np.logaddexp(shape * np.log(given["entry"]), log_hazard) / shape)


@dataclass(frozen=True, kw_only=True)
class Cox(ProportionalHazards):
    """The baseline jumps at each time of an event, by the whole stratum's own hazard there times a smooth factor.

    That hazard carries whatever shape the baseline has, so the fit depends on the order of the times alone. The factor
    makes up for the riskier leaving first. Its log is a short series of cosines, over cells that are finest at both
    ends. The chance of an event at a jump is 1 - exp(-jump), which is exact for times that were rounded up.
    """

    terms: tuple[int, ...] = ()
    """The number of cosines in each stratum."""

    label = "Cox"
    has_density = False
    columns = ("entry", "seen", "stratum", "before", "jump", "cosines")

    @classmethod
    def of(cls, sets: RiskSets, strata: tuple[str, ...], terms: Sequence[int] | None = None) -> "Cox":
        """Return the family for a study, with these numbers of terms or the default ones."""
        if terms is None:
            terms = cls._default_terms(sets, strata)
        return cls(sets=sets, strata=strata, terms=tuple(terms))

    @classmethod
    def _default_terms(cls, sets: RiskSets, strata: tuple[str, ...]) -> list[int]:
        """Return 2 terms for a stratum with 30 events, 4 with 300 and 6 with 5,000; fewer if they are tied."""
        events = np.bincount(sets.strata, sets.failing(np.ones(len(sets.time))))
        by_events = np.log2(events.clip(1) / 1.1).clip(0, 16).astype(int) // 2
        largest = cls(sets=sets, strata=strata, terms=tuple(by_events))
        informed = largest._jumps < FAR
        cells_used = [len(set(largest._cells[informed & (sets.strata == stratum)])) for stratum in range(len(strata))]
        return np.minimum(np.where(events < 15, 0, by_events), np.subtract(cells_used, 1)).clip(0).tolist()

    @property
    def keys(self) -> tuple[str, ...]:
        keys = []
        for name, count in zip(self.strata, self.terms, strict=True):
            prefix = f"{name}, " if name else ""
            keys += [f"baseline[{prefix}{k + 1}]" for k in range(count)]
        return tuple(keys)

    @property
    def _cell_counts(self) -> Array:
        """The number of cells in each stratum."""
        return np.maximum(_CELLS_FOR_EACH_TERM * np.array(self.terms), 1).clip(max=48)

    @cached_property
    def _basis(self) -> Array:
        """The cosines at the middle of each cell, as (cells, terms)."""
        blocks = [
            np.cos(np.outer(np.arange(cells) + 0.5, np.arange(terms) + 1) * np.pi / cells)
            for cells, terms in zip(self._cell_counts, self.terms, strict=True)
        ]
        return block_diag(*blocks)

    @cached_property
    def _cells(self) -> Array:
        """The cell in which each time of an event lies."""
        strata = self.sets.strata
        events = self.sets.failing(np.ones(len(self.sets.time)))
        totals = np.bincount(strata, events)
        in_earlier_strata = totals.cumsum() - totals
        share_of_events = (events.cumsum() - events / 2 - in_earlier_strata[strata]) / totals[strata]
        counts = self._cell_counts
        position = np.arccos(1 - 2 * share_of_events) / np.pi * counts[strata]
        first_cells = counts.cumsum() - counts
        return first_cells[strata] + np.minimum(position + 1e-9, counts[strata] - 1).astype(int)

    @cached_property
    def _jumps(self) -> Array:
        """The baseline's jump at each time of an event, before the smooth factor.

        Where all who are left have the event together at the end, it is certain, and the jump is `FAR`.
        """
        sets = self.sets
        is_last = np.r_[np.diff(sets.strata) > 0, True]
        is_certain = is_last & (sets.hazards > 1 - 1e-9) & (sets.ties > 1)
        jumps = -np.log1p(-sets.hazards / (1 + 0.5 * sets.hazards / sets.ties))
        return np.where(is_certain, FAR, jumps)

    def inputs(self, entry: Array, time: Array, event: Array, stratum: Array) -> dict[str, Array]:
        """Return the family's `columns` for any rows.

        "before" holds the jumps that a row came through, summed by cell. "jump" and "cosines" are those at its event.
        """
        first = self.sets.passed(stratum, entry)
        last = self.sets.passed(stratum, time) - event.astype(int)
        by_cell = np.zeros((len(self._cells) + 1, len(self._basis)))
        by_cell[np.arange(1, len(by_cell)), self._cells] = self._jumps
        by_cell = by_cell.cumsum(axis=0)
        at_event = last.clip(max=len(self._cells) - 1)
        return super().inputs(entry, time, event, stratum) | {
            "jump": np.where(event > 0, self._jumps[at_event], 1.0),
            "cosines": self._basis[self._cells[at_event]],
            "before": by_cell[last] - by_cell[first],
        }

    def _factors(self, given: Given) -> Tensor:
        """Return the smooth factor in each cell."""
        if not self.keys:
            return np.ones(len(self._basis))
        coefficients = self._vector(given)
        return backend(coefficients).exp((coefficients[None, :] @ self._basis.T)[0])

    def _before_and_jump(self, given: Given) -> tuple[Tensor, Tensor]:
        """Return the cumulative baseline that each row came through, and the jump at its event."""
        if not self.keys:
            return given["before"].sum(axis=0), given["jump"]
        coefficients = self._vector(given)
        factor_at_event = backend(coefficients).exp(weighted(coefficients, given["cosines"].T))
        return weighted(self._factors(given), given["before"].T), given["jump"] * factor_at_event

    def log_exposure(self, given: Given) -> Tensor:
        before, jump = self._before_and_jump(given)
        has_uncertain_event = (given["seen"] > 0) * (given["jump"] < FAR)
        return backend(before).log(before + has_uncertain_event * jump / 2 + 1e-30)

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return super().derivatives(value * (given["jump"] < FAR), predictor, given)

    def _kernel(self, event: Tensor, predictor: Tensor, before: Tensor, jump: Tensor) -> Tensor:
        xp = backend(predictor)
        risk = capped_exp(predictor)
        return event * xp.log(1e-300 - xp.expm1(risk * -jump)) - risk * before

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        return self._kernel(value, predictor, *self._before_and_jump(given))

    def _cumulative(self, given: Given) -> tuple[Tensor, Tensor]:
        """Return the jumps, and their running total from zero. A certain one counts for 1,000 in that."""
        factors = self._factors(given)
        xp = backend(factors)
        jumps = factors[self._cells] * self._jumps
        return jumps, xp.concatenate([np.zeros(1), xp.cumsum(xp.where(self._jumps < FAR, jumps, 1e3))])

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        sets = self.sets
        event = value > 0
        jumps, totals = map(pt.as_tensor, self._cumulative(given))
        key = sets.key(given["stratum"], 0 * given["entry"]) + pt.searchsorted(sets.distinct, pt.abs(value), "right")
        last = pt.searchsorted(sets.keys, key, "right") - event
        before = totals[last] - totals[sets.passed(given["stratum"], given["entry"])]
        jump = pt.switch(event, jumps[pt.minimum(last, len(sets.keys) - 1)], 1.0)
        return self._kernel(event, predictor, before, jump)

    def _event_times(self, log_hazard: Array, given: Given) -> Array:
        sets = self.sets
        _, totals = self._cumulative(given)
        first = sets.passed(given["stratum"], given["entry"])
        at_event = np.maximum(np.searchsorted(totals, totals[first] + np.exp(log_hazard)) - 1, first)
        in_stratum = np.r_[sets.strata, -1][at_event] == given["stratum"]
        return np.where(in_stratum, np.r_[sets.times, 0][at_event], np.inf)
