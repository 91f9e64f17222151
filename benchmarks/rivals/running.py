"""Run a rival, a chain on each of two cores, until it has converged, and time it to 1,000 effective draws.

It is charged for its set-up, one warm-up, and as much of its drawing as 1,000 would take at the rate it reached.
"""

import re
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayesme.inference.convergence import bulk_ess, r_hat
from benchmarks.harness import timed
from benchmarks.rivals.in_jags import LATENT

CHAINS, WANTED, PATIENCE = 2, 1000, 120
_LEAST_ESS, _R_HAT, _LONGEST_VECTOR = 400, 1.01, 20


def _verdict(draws, before, drawing):
    """`draws` are arrays of (chain, draw, ...) by name."""
    every = np.concatenate([own.reshape(*own.shape[:2], -1) for own in draws.values()], axis=2)
    ess, worst = float(bulk_ess(every).min()), float(r_hat(every).max())
    return {
        "seconds": before + drawing * WANTED / ess,
        "set_up": before,
        "converged": ess >= _LEAST_ESS and worst <= _R_HAT,
        "ess": ess,
        "r_hat": worst,
        "effect": float(np.median(draws["effect"])),
    }


def with_nutpie(build, data, seed, **options):
    import nutpie

    def compiled():
        model = build(data)
        own = [v.name for v in model.unobserved_RVs if 0 < np.prod([n or 0 for n in v.type.shape]) <= _LONGEST_VECTOR]
        return nutpie.compile_pymc_model(model, var_names=own), own

    (before, (model, names)), count, spent = timed(compiled), 1000, 0
    options |= {"chains": CHAINS, "progress_bar": False}
    while True:
        taken, trace = timed(partial(nutpie.sample, model, draws=count, seed=seed, **options))
        tuning, drawing = (float(trace[own]["n_steps"].sum()) for own in ("warmup_sample_stats", "sample_stats"))
        share, spent = drawing / (tuning + drawing), spent + taken
        draws = {name: trace.posterior[name].values for name in names}
        found = _verdict(draws, before + taken * (1 - share), taken * share)
        if found["converged"] or spent + 2 * taken > PATIENCE:
            return found
        count *= 3


def _in_r(values):
    lines = []
    for name, own in values.items():
        own = np.asarray(own, dtype=float)
        cells = f"c({', '.join(map(repr, own.ravel('F').tolist()))})"
        lines.append(f'"{name}" <- ' + (f"structure({cells}, .Dim = c{own.shape})" if own.ndim > 1 else cells))
    return "\n".join(lines) + "\n"


class _Chain:
    """A JAGS process, which takes its commands through a pipe."""

    def __init__(self, folder, text, data, starts, seed):
        self.folder = folder
        folder.mkdir()
        (folder / "model.bug").write_text(f"model {{{text}}}")
        (folder / "data.R").write_text(_in_r(data))
        (folder / "starts.R").write_text(_in_r(starts | {".RNG.seed": seed}) + '".RNG.name" <- "base::Super-Duper"\n')
        with (folder / "log").open("w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            self.process = subprocess.Popen(["jags"], cwd=folder, text=True, **pipes)

    def start(self, *commands):
        (self.folder / "done").unlink(missing_ok=True)
        # JAGS reads a pipe a block at a time, so the last one is filled.
        self.process.stdin.write("\n".join([*commands, 'samplers to "done"', " " * 2**14, ""]))
        self.process.stdin.flush()

    def wait(self):
        while not (self.folder / "done").exists():
            if re.search("error|fail", log := (self.folder / "log").read_text(), re.IGNORECASE):
                raise RuntimeError(log)
            time.sleep(0.02)

    def draws(self):
        names = pd.read_csv(self.folder / "CODAindex.txt", sep=" ", header=None)[0]
        values = pd.read_csv(self.folder / "CODAchain1.txt", sep=r"\s+", header=None)[1].to_numpy()
        return dict(zip(names, values.reshape(len(names), -1), strict=True))


def with_jags(build, data, seed, modules=()):
    start, (text, columns, starts) = time.perf_counter(), build(data)
    watched = sorted(set(re.findall(r"(\w+)(?:\[[^]~]*])? ~", text)) - {*LATENT, *columns})
    with tempfile.TemporaryDirectory() as folder:
        chains = [_Chain(Path(folder) / str(k), text, columns, starts, 10 * seed + k) for k in range(CHAINS)]

        def together(*commands):
            for chain in chains:
                chain.start(*commands)
            for chain in chains:
                chain.wait()

        try:
            set_up = ['model in "model.bug"', 'data in "data.R"', "compile", 'parameters in "starts.R"', "initialize"]
            together(*(f"load {own}" for own in modules), *set_up, "update 500", *(f"monitor {own}" for own in watched))
            before, drawing, count, made = time.perf_counter() - start, 0.0, 500, 0
            while True:
                drawing, made = drawing + timed(lambda count=count: together(f"update {count}"))[0], made + count
                together("coda *")
                each = [chain.draws() for chain in chains]
                found = _verdict({name: np.array([own[name] for own in each]) for name in each[0]}, before, drawing)
                count = int(min(made / 2, (PATIENCE - before - drawing) * made / drawing))
                if found["converged"] or count < 100:
                    return found
        finally:
            for chain in chains:
                chain.process.kill()
                chain.process.communicate()
