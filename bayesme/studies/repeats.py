"""One repeat of a study: simulate a data set, and fit it by each method."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesme.api.fit import Fit, results_of
from bayesme.api.model import Model
from bayesme.base.exceptions import DataWarning, ModelError, listing, silenced
from bayesme.base.progress import hidden
from bayesme.base.threads import one_thread
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.prediction import COLUMNS

type Record = dict[str, Any]
"""One fit: its setting, repeat, method, seed, failure and warnings, and its rows by parameter."""

# Few enough of a fit's draws to be nearly independent, which a rank needs.
_RANKED = 100


@dataclass(frozen=True)
class Method:
    name: str
    options: Mapping[str, Any]
    update: Mapping[str, Any]


@dataclass(frozen=True)
class Plan:
    simulator: Callable[..., Any]
    settings: Mapping[str, Mapping[str, Any]]
    methods: Mapping[str, Method]
    seed: int
    level: float

    def seeds(self, setting: str, repeat: int) -> list[int]:
        """For the data and for the fits. They go by the setting's name, so other settings do not change them."""
        return np.random.default_rng([self.seed, zlib.crc32(setting.encode()), repeat]).integers(2**53, size=2).tolist()

    def simulate(self, setting: str, repeat: int) -> Any:
        data = self.simulator(seed=self.seeds(setting, repeat)[0], **self.settings[setting])
        if lacking := [key for key in ("design", "model", "truth") if not getattr(data, "attrs", {}).get(key)]:
            raise ModelError(
                f"The simulator's data lack {listing(lacking)} in their attrs. 'design' is a model's class, 'model' "
                "its arguments but the data, and 'truth' the true value of each parameter to follow."
            )
        return data


def build(data: Any, **changes: Any) -> Model:
    """The model that a simulator's data describe."""
    arguments = {**data.attrs["model"], **changes}
    return data.attrs["design"](arguments.pop("formula"), data, **arguments)


def _rank(fit: Fit, name: str, truth: float, rng: np.random.Generator) -> float:
    """The share of draws below the truth. Ties are broken at random, so that it is uniform for a whole number too."""
    if not isinstance(results := results_of(fit), BayesianResults):
        return np.nan
    draws = results.draws_of(name)
    draws = draws[:: max(1, len(draws) // _RANKED)]
    return float(((draws < truth).sum() + rng.random() * (1 + (draws == truth).sum())) / (len(draws) + 1))


def _rows(fit: Fit, truth: Mapping[str, float], level: float) -> dict[str, list[float]]:
    table, rng = fit.summary(level)[COLUMNS], np.random.default_rng([fit.seed, 3])
    return {
        name: [float(value), *map(float, table.loc[name]), _rank(fit, name, value, rng)]
        for name, value in truth.items()
        if name in table.index
    }


def run_repeat(plan: Plan, setting: str, repeat: int, labels: Sequence[str]) -> list[Record]:
    """Whatever goes wrong becomes a record, so that it is counted."""
    (data_seed, fit_seed), records, data, shared = plan.seeds(setting, repeat), [], None, None
    with one_thread(), silenced(), hidden():
        for label in labels:
            method, rows, cautions, failure = plan.methods[label], {}, [], ""
            try:
                data = plan.simulate(setting, repeat) if data is None else data
                model = build(data, **method.update) if method.update else (shared := shared or build(data))
                fit = model.fit(method.name, seed=fit_seed, **method.options)
                rows = _rows(fit, data.attrs["truth"], plan.level)
                cautions = [type(own).__name__ for own in fit.warnings if not isinstance(own, DataWarning)]
                failure = "" if rows else f"It estimates none of {listing(data.attrs['truth'])}."
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
            record = {"setting": setting, "repeat": repeat, "method": label, "seed": data_seed, "rows": rows}
            records.append(record | {"failure": failure, "warnings": ", ".join(sorted(set(cautions)))})
    return records
