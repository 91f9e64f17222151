"""The peak memory of every call on a fit of 100,000 rows, in each design: `python -m benchmarks.memory`."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import psutil
from scipy.special import expit

import bayesme as bm
from benchmarks.examples import as_simulated
from benchmarks.harness import isolated

ROWS = 100_000


def _regression(formula, **options):
    rng = np.random.default_rng(0)
    true, z = rng.normal(size=(2, ROWS))
    site = rng.integers(200, size=ROWS)
    predictor = 0.5 * true + 0.3 * z + ("site" in formula) * rng.normal(0, 0.3, 200)[site]
    wait = rng.exponential(np.exp(-predictor))
    data = pd.DataFrame({"x": rng.normal(true, 0.5), "z": z, "site": site, "y": rng.normal(predictor)})
    data = data.assign(case=rng.binomial(1, expit(predictor)), time=wait.clip(max=1), died=(wait < 1) * 1)
    return bm.ErrorRegression(formula, data, errors={"x": bm.Classical(sd=0.5)}, **options)


STUDIES = {
    "linear": lambda: _regression("y ~ x + z"),
    "logistic": lambda: _regression("case ~ x + z", family="bernoulli"),
    "Cox": lambda: _regression("Surv(time, died) ~ x + z"),
    "200 groups": lambda: _regression("y ~ x + z + (1 | site)"),
    "pools": lambda: as_simulated(bm.simulate_pooled(2, pools=ROWS // 4, seed=1)),
    "pooled exposure": lambda: as_simulated(bm.simulate_pooled_exposure(pools=ROWS * 3 // 7, error_sd=0.3, seed=1)),
    "labs": lambda: as_simulated(bm.simulate_labs(people=ROWS // 5, reassays=1000, seed=1)),
    "matched sets": lambda: as_simulated(bm.simulate_matched_labs(sets=ROWS // 20, reassays=500, seed=1)),
    "capture": lambda: as_simulated(bm.simulate_captures(size=ROWS * 3 // 4, seed=1)),
}


def _calls(fit, folder):
    """All but those that return an array of every draw by every unit, which have a limit of their own."""
    times = {"times": [0.5]} if fit.model.formula.startswith("Surv") else {}
    calls = {
        "loo": lambda: fit.loo(refits=0),
        "predict": lambda: fit.predict(**times),
        "check": fit.check,
        "prior_sensitivity": fit.prior_sensitivity,
        "latent": lambda: fit.latent(draws=20),
        "to_arviz": lambda: fit.to_arviz(draws=20),
        "plot": fit.plot,
        "plot('latent')": lambda: fit.plot("latent"),
        "report": lambda: fit.report(folder / "report.html"),
        "save": lambda: fit.save(folder / "fit.nc"),
        "load": lambda: bm.load(folder / "fit.nc"),
    }
    return calls | ({"group_effects": fit.group_effects} if "|" in fit.model.formula else {})


def _peak(work):
    """The most gigabytes that the process held while `work` ran, looked at every 10 ms."""
    process, sizes, done = psutil.Process(), [], threading.Event()

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        work()
    finally:
        done.set()
        watcher.join()
    return max([*sizes, process.memory_info().rss]) / 1e9


def peaks(title):
    matplotlib.use("Agg")
    fit, found = STUDIES[title]().fit(seed=1), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, call in _calls(fit, Path(folder)).items():
            start = time.perf_counter()
            found[name] = _peak(call)
            print(f"{title}, {name}: {found[name]:.2f} GB, {time.perf_counter() - start:.0f} s", file=sys.stderr)
    return {"peaks": found}


if __name__ == "__main__":
    for title in sys.argv[1:] or STUDIES:
        found = isolated(peaks, title)["peaks"]
        print(f"{title}: {', '.join(f'{name} {size:.2f}' for name, size in found.items())} GB", flush=True)
