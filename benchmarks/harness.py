"""Run each measurement in a process of its own, and report ratios against targets."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("BAYESME_DATA", ROOT.parent / "shared" / "data"))


def isolated(function, *arguments, cache=None, package=ROOT, timeout=None):
    """The dict that `function` returns in a new process, with its peak memory.

    `cache` is a folder for compiled code, and `package` the one that holds bayesme.
    """
    module = function.__globals__["__spec__"].name
    code = f"import sys; sys.path.insert(0, {str(package)!r}); import bayesme; sys.path.pop(0); "
    code += f"import {module} as m, benchmarks.harness as h; h.answer(m.{function.__name__}, *{arguments!r})"
    extra = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache} if cache else {}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | extra,
        stdout=subprocess.PIPE,
        check=True,
        timeout=timeout,
    )
    return json.loads(done.stdout.splitlines()[-1])


def answer(function, *arguments):
    # Imported before any clock starts, for both sides alike.
    import arviz  # noqa: F401
    import nutpie  # noqa: F401
    import pytensor.link.numba.dispatch  # noqa: F401

    import bayesme

    for name in bayesme.__all__:
        getattr(bayesme, name)
    warnings.simplefilter("ignore", bayesme.BayesmeWarning)
    result = function(*arguments)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps(result | {"gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}))


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def ours(build, seed=1, effect=None):
    """From the table to the summary, on the clock and in processor time. A fit that falls short is charged for more."""
    before = time.process_time()
    seconds, summary = timed(lambda: build().fit(seed=seed).summary())
    found = {"seconds": seconds * max(1, 1000 / float(summary.ess.min())), "processor": time.process_time() - before}
    return found | ({"effect": float(summary.estimate[effect]), "sd": float(summary.sd[effect])} if effect else {})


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
