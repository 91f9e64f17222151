"""Run each measurement in a process of its own, and report ratios against targets."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("BAYESME_DATA", ROOT.parent / "shared" / "data"))


def isolated(function, *arguments, cold=False):
    """The dict that `function` returns in a new process, with its peak memory. `cold` empties the compile cache."""
    module = function.__globals__["__spec__"].name
    code = f"import {module} as m, benchmarks.harness as h; h.answer(m.{function.__name__}, *{arguments!r})"
    with tempfile.TemporaryDirectory() as cache:
        extra = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache} if cold else {}
        done = subprocess.run(
            [sys.executable, "-c", code], cwd=ROOT, env=os.environ | extra, stdout=subprocess.PIPE, check=True
        )
    return json.loads(done.stdout.splitlines()[-1])


def answer(function, *arguments):
    # Imported before any clock starts, for both sides alike.
    import arviz  # noqa: F401
    import nutpie  # noqa: F401

    import bayesme

    for name in bayesme.__all__:
        getattr(bayesme, name)
    result = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps(result | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}))


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(build):
    """From the table to the summary, on the clock and in processor time."""
    before = time.process_time()
    return {"seconds": timed(lambda: build().fit(seed=1).summary())[0], "processor": time.process_time() - before}


def effective_draws(summary, parameter=None):
    """By default, the slowest parameter's."""
    return float(summary.ess[parameter] if parameter else summary.ess.min())


def explicit(build, parameters, **options):
    """Under `pm.sample` as a user would call it. `sampling` leaves out the compile.

    `parameters` are the names of those that matter, or a function from the posterior to the draws of one.
    """
    import arviz as az
    import pymc as pm

    seconds, trace = timed(lambda: pm.sample(model=build(), **{"chains": 4, "random_seed": 1, "quiet": True} | options))
    if callable(parameters):
        ess = az.ess(parameters(trace.posterior).astype(float))
    else:
        ess = az.summary(trace, var_names=parameters)["ess_bulk"].min()
    return {"seconds": seconds, "ess": float(ess), "sampling": float(trace.posterior.attrs["sampling_time"])}


def figure(value):
    return f"{float(f'{value:.3g}'):,g}" if value < 1e6 else f"{value:,.0f}"


def row(what, mine, theirs, ratio, *, at_least=None, at_most=None):
    """A line of the table."""
    target = "" if at_least is None else f"≥ {at_least:g}{', **missed**' * (ratio < at_least)}"
    target += "" if at_most is None else f"≤ {at_most:g}{', **missed**' * (ratio > at_most)}"
    return [what, mine, theirs, figure(ratio), target]


def sooner(what, mine, theirs, baseline, target=None):
    times = (f"{figure(mine)} s", f"{baseline}, {figure(theirs)} s")
    return row(what, *times, theirs / mine, at_least=target)


def throughput(what, mine, theirs, target):
    """Both are effective draws a second."""
    rates = figure(mine), f"explicit, {figure(theirs)}"
    return row(f"{what}: effective draws a second", *rates, mine / theirs, at_least=target)


def growth(what, runs):
    """From each size to the next, which is ten times as large. The target allows a fifth for noise."""
    for (small, before), (large, after) in pairwise(runs.items()):
        cost = [f"{figure(run['seconds'])} s, {run['gigabytes']:.2f} GB" for run in (after, before)]
        ratio = max(after[key] / before[key] for key in ("seconds", "gigabytes"))
        yield row(f"{what}: {large:,}", cost[0], f"{small:,}: {cost[1]}", ratio, at_most=12)
