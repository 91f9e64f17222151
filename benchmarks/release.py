"""The lab designs beside commit ad97245, back to back on the same data sets."""

import subprocess
import sys
import tempfile

import bayesme as bm
from bayesme.studies.repeats import build
from benchmarks import harness
from benchmarks.harness import isolated, row

COMMIT, SEEDS = "ad97245", (11, 12, 13, 14, 15)
TITLES = {"simulate_labs": "Categories, 5 labs", "simulate_matched_labs": "10 biased labs"}


def fitted(simulator, seed):
    data = getattr(bm, simulator)(seed=seed)
    return harness.ours(lambda: build(data))


def labs():
    archive = subprocess.run(["git", "archive", COMMIT, "bayesme"], cwd=harness.ROOT, capture_output=True)
    if archive.returncode:
        print(f"Skipped: this copy has no commit {COMMIT}.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        for simulator, title in TITLES.items():
            pairs = [
                [isolated(fitted, simulator, seed, package=own)["seconds"] for own in (harness.ROOT, old)]
                for seed in SEEDS
            ]
            mine, theirs = (", ".join(f"{seconds:.1f}" for seconds in own) for own in zip(*pairs, strict=True))
            worst = max(new / before for new, before in pairs)
            yield row(
                f"{title}: five data sets, and the worst ratio",
                f"{mine} s",
                f"{COMMIT}, {theirs} s",
                worst,
                at_most=0.33,
            )
