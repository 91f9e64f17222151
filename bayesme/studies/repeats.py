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

    def seeds(self, setting: str, repeat: int) -> tuple[int, int]:
        """Return the data's seed and the fits'. They go by the setting's name, so other settings do not change them."""
        rng = np.random.default_rng([self.seed, zlib.crc32(setting.encode()), repeat])
        data_seed, fit_seed = rng.integers(2**53, size=2).tolist()
        return data_seed, fit_seed

    def simulate(self, setting: str, repeat: int) -> Any:
        data_seed, _ = self.seeds(setting, repeat)
        data = self.simulator(seed=data_seed, **self.settings[setting])
        attrs = getattr(data, "attrs", {})
        lacking = [key for key in ("design", "model", "truth") if not attrs.get(key)]
        if lacking:
            raise ModelError(
                f"The simulator's data lack {listing(lacking)} in their attrs. 'design' is a model's class, 'model' "
                "its arguments but the data, and 'truth' the true value of each parameter to follow."
            )
        return data


def build(data: Any, **changes: Any) -> Model:
    """Return the model that a simulator's data describe, with these changes to its arguments."""
    arguments = {**data.attrs["model"], **changes}
    return data.attrs["design"](arguments.pop("formula"), data, **arguments)


def _rank(fit: Fit, name: str, truth: float, rng: np.random.Generator) -> float:
    """Return the share of a Bayesian fit's draws that are below the truth, or NaN for any other fit."""
    results = results_of(fit)
    if not isinstance(results, BayesianResults):
        return np.nan
    draws = results.draws_of(name)
    draws = draws[:: max(1, len(draws) // _RANKED)]
    below = (draws < truth).sum()
    tied = (draws == truth).sum()
    # Ties are broken at random, so that the rank is uniform for a whole number too.
    return float((below + rng.random() * (1 + tied)) / (len(draws) + 1))


def _rows(fit: Fit, truth: Mapping[str, float], level: float) -> dict[str, list[float]]:
    """Return the truth, `COLUMNS` and the truth's rank, for each parameter of `truth` that the fit estimates."""
    table = fit.summary(level)[COLUMNS]
    rng = np.random.default_rng([fit.seed, 3])
    return {
        name: [float(value), *map(float, table.loc[name]), _rank(fit, name, value, rng)]
        for name, value in truth.items()
        if name in table.index
    }


def run_repeat(plan: Plan, setting: str, repeat: int, labels: Sequence[str]) -> list[Record]:
    """Return a record for each of these methods. Whatever goes wrong becomes a record too, so that it is counted."""
    data_seed, fit_seed = plan.seeds(setting, repeat)
    # Each is made when a method first needs it, and then shared.
    data = None
    unchanged_model = None
    records = []
    with one_thread(), silenced(), hidden():
        for label in labels:
            method = plan.methods[label]
            rows = {}
            warning_names = set()
            failure = ""
            try:
                if data is None:
                    data = plan.simulate(setting, repeat)
                if method.update:
                    model = build(data, **method.update)
                else:
                    unchanged_model = unchanged_model or build(data)
                    model = unchanged_model
                fit = model.fit(method.name, seed=fit_seed, **method.options)
                rows = _rows(fit, data.attrs["truth"], plan.level)
                doubts = [caution for caution in fit.warnings if not isinstance(caution, DataWarning)]
                warning_names = {type(caution).__name__ for caution in doubts}
                if not rows:
                    failure = f"It estimates none of {listing(data.attrs['truth'])}."
            except Exception as error:
                failure = f"{type(error).__name__}: {error}"
            records.append(
                {
                    "setting": setting,
                    "repeat": repeat,
                    "method": label,
                    "seed": data_seed,
                    "rows": rows,
                    "failure": failure,
                    "warnings": ", ".join(sorted(warning_names)),
                }
            )
    return records
