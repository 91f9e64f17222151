"""The time from the table to 1,000 effective draws: ours, PyMC's with a cold and a warm cache, and JAGS's."""

import shutil
import tempfile

import numpy as np
from matplotlib.figure import Figure

from benchmarks import harness
from benchmarks.examples import EXAMPLES
from benchmarks.harness import figure, isolated
from benchmarks.rivals import in_jags, in_pymc, running

SEEDS = (1, 2, 3)
RIVALS = {"cold": ("PyMC, cold cache", 10), "warm": ("PyMC, warm cache", 5), "jags": ("JAGS", 10)}
_COLOURS = {"ours": "#0b6e4f", "cold": "#2b6cb0", "warm": "#90cdf4", "jags": "#c05621"}


def run(who, name, seed):
    example = EXAMPLES[name]
    data = example.data()
    if who == "pymc":
        return running.with_nutpie(getattr(in_pymc, name), data, seed, **example.nutpie)
    if who == "jags":
        return running.with_jags(getattr(in_jags, name), data, seed, example.modules)
    return harness.ours(lambda: example.model(data), seed, example.effect)


def race(name):
    """Return each runner's runs, or the reason why it has none."""
    runs = {who: [] for who in ("ours", *RIVALS)}
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as cache:
            runs["ours"].append(isolated(run, "ours", name, seed, cache=cache))
            for who in ("cold", "warm"):
                runs[who].append(isolated(run, "pymc", name, seed, cache=cache))
        # One that runs out of time once is not given it again.
        if shutil.which("jags") and all(own["converged"] for own in runs["jags"]):
            runs["jags"].append(isolated(run, "jags", name, seed))
    mine = runs["ours"][0]
    for who in RIVALS:
        for own in runs[who]:
            if own["converged"] and abs(own["effect"] - mine["effect"]) > 0.35 * mine["sd"]:
                raise RuntimeError(f"{name}: {who} has {own['effect']:.4g} where we have {mine['effect']:.4g}.")
    return runs | {"jags": runs["jags"] or "not installed"}


def _seconds(runs):
    """The median and the worst, or None unless all converged."""
    if isinstance(runs, str) or not all(own.get("converged", True) for own in runs):
        return None
    return float(np.median([own["seconds"] for own in runs])), max(own["seconds"] for own in runs)


def _cell(runs, mine=None, target=None):
    if isinstance(runs, str):
        return runs
    if (seconds := _seconds(runs)) is None:
        failed = [own for own in runs if not own["converged"]]
        return f"{len(failed)} of {len(runs)} not converged: R-hat {max(own['r_hat'] for own in failed):.3f}"
    text = f"{float(f'{seconds[0]:.2g}'):g} ({float(f'{seconds[1]:.2g}'):g})"
    return (
        text
        if mine is None
        else f"{text}: {seconds[0] / mine:.1f}\u00d7{', **missed**' * (seconds[0] < target * mine)}"
    )


def table(races):
    rows = [["Example", "bayesme", *(f"{label}; target {target}\u00d7" for label, target in RIVALS.values())]]
    for name, runs in races.items():
        mine = _seconds(runs["ours"])[0]
        rows.append([EXAMPLES[name].title, _cell(runs["ours"]), *(_cell(runs[k], mine, RIVALS[k][1]) for k in RIVALS)])
    return rows


def picture(races):
    """A dot for each median, with a line out to the worst."""
    drawn = Figure(figsize=(8, 1.2 + 0.5 * len(races)), layout="constrained")
    axes = drawn.subplots()
    for k, (who, colour) in enumerate(_COLOURS.items()):
        axes.plot([], [], "o", color=colour, label=RIVALS.get(who, ["bayesme"])[0])
        for row, runs in enumerate(races.values()):
            height = row + 0.17 * (k - 1.5)
            if seconds := _seconds(runs[who]):
                axes.plot(seconds, [height] * 2, "o-", color=colour, markevery=[0])
            elif not isinstance(runs[who], str):
                axes.plot(running.PATIENCE, height, ">", color=colour, fillstyle="none")
    axes.plot([], [], ">", color="grey", fillstyle="none", label="a seed did not converge")
    for row in range(0, len(races), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axes.set(
        xscale="log", ylim=(len(races) - 0.5, -0.5), xlabel="Seconds to 1,000 effective draws: median, out to the worst"
    )
    axes.set_yticks(range(len(races)), [EXAMPLES[name].title for name in races])
    axes.xaxis.set_major_formatter(lambda value, _: figure(value))
    drawn.legend(loc="outside upper center", ncols=5, frameon=False, columnspacing=1, handletextpad=0.1)
    return drawn
