"""Each kind of error beside `Classical`, with a yes or no outcome on 1,000 rows."""

import numpy as np

from bayesme.studies.repeats import build
from benchmarks import harness
from benchmarks.harness import figure, isolated, row
from evidence.kinds import KINDS, study

SEEDS = (11, 12, 13)


def first_answer(kind, seed):
    data = study(seed, kind, 1000)
    return harness.ours(lambda: build(data))


def against_classical():
    kinds = [kind for kind in KINDS if study(0, kind).attrs["model"]["family"] == "bernoulli"]
    seconds = {kind: np.median([isolated(first_answer, kind, seed)["seconds"] for seed in SEEDS]) for kind in kinds}
    plain = seconds.pop("classical")
    for kind, own in seconds.items():
        yield row(
            f"1,000 rows: {kind}", f"{figure(own)} s", f"`Classical`, {figure(plain)} s", float(own / plain), at_most=3
        )
