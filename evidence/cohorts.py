"""Simulated cohorts, on which the survival models are judged."""

import numpy as np
import pandas as pd

import bayesme as bm


def cohort(seed, rows, events, entry=False):
    """A hazard ratio of 3 for each SD, a reliability of a half, and a baseline hazard that falls and then rises.

    `events` is about the share who have one. With `entry`, people enter late, if they are still alive.
    """
    rng = np.random.default_rng(seed)
    x, z, grid = rng.normal(size=rows), rng.integers(2, size=rows), np.linspace(0, 30, 6001)
    cumulative = 0.15 * np.sqrt(grid) + 0.01 * np.expm1(0.6 * grid)
    time = np.interp(rng.exponential(size=rows) / np.exp(np.log(3) * x + 0.5 * z), cumulative, grid)
    limit = np.quantile(time, min(1.25 * events, 1)) * rng.uniform(0.5, 1.2 if events < 0.8 else 3, rows)
    data = pd.DataFrame({"time": np.minimum(time, limit), "event": (time <= limit) * 1, "x": rng.normal(x, 1), "z": z})
    if entry:
        data = data.assign(entry=rng.uniform(0, np.quantile(data.time, 0.7), rows)).query("entry < time")
    model = {"formula": f"Surv({'entry, ' * entry}time, event) ~ x + z", "errors": {"x": bm.Classical(sd=1)}}
    data.attrs = {"design": bm.ErrorRegression, "model": model, "truth": {"x": np.log(3)}}
    return data
