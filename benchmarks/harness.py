"""Run each measurement in a process of its own, and report ratios against targets."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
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


def ours(build, **options):
    """From the table to the summary. `ess` is that of the slowest parameter."""
    seconds, table = timed(lambda: build().fit(seed=1, **options).summary())
    return {"seconds": seconds, "ess": float(table.ess.min())}


def explicit(build, parameters, **options):
    """Under `pm.sample` as a user would call it. `sampling` leaves out the compile."""
    import arviz as az
    import pymc as pm

    seconds, trace = timed(lambda: pm.sample(model=build(), **{"chains": 4, "random_seed": 1, "quiet": True} | options))
    ess = az.summary(trace, var_names=parameters)["ess_bulk"].min()
    return {"seconds": seconds, "ess": float(ess), "sampling": float(trace.posterior.attrs["sampling_time"])}


def report(what, value, target, detail, *, at_most=False):
    met = value <= target if at_most else value >= target
    goal = f"{'at most' if at_most else 'at least'} {target:g}"
    print(f"{what}: {value:.3g} ({goal}: {'met' if met else 'MISSED'}). {detail}", flush=True)


def report_first_answer(what, mine, theirs, target):
    detail = f"{mine['seconds']:.1f} s against {theirs['seconds']:.1f} s"
    report(f"{what}, times sooner from an empty cache", theirs["seconds"] / mine["seconds"], target, detail)


def report_throughput(what, mine, theirs, target):
    """Our whole fit, against the explicit model's sampling with its compile already paid."""
    rates = mine["ess"] / mine["seconds"], theirs["ess"] / theirs["sampling"]
    report(
        f"{what}, times the effective draws a second",
        rates[0] / rates[1],
        target,
        f"{rates[0]:.3g} against {rates[1]:.3g}",
    )


def report_scaling(what, function, size, *arguments):
    small, large = (isolated(function, n, *arguments) for n in (size // 10, size))
    detail = f"{small['seconds']:.1f} s, then {large['seconds']:.1f} s"
    report(f"{what}, cost of ten times the data", large["seconds"] / small["seconds"], 12, detail, at_most=True)
    report(f"{what}, GB at {size:,}", large["gigabytes"], 2, "Peak resident memory", at_most=True)


def main(*benchmarks):
    """Run those named on the command line, or all."""
    for benchmark in benchmarks:
        if len(sys.argv) == 1 or benchmark.__name__ in sys.argv:
            benchmark()
