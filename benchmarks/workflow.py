"""python -m benchmarks.workflow"""

import numpy as np

import bayesme as bm
from benchmarks import harness
from benchmarks.harness import isolated, timed
from benchmarks.regression import explicit_undercount


def our_sweep():
    data = bm.simulate_regression(5, n=1000, seed=1)
    changes = {mu: {"errors": {"u": bm.Undercount("Poisson", mu=mu)}} for mu in np.linspace(0, 10, 20).tolist()}
    return {
        "seconds": timed(lambda: bm.sensitivity(bm.ErrorRegression(data=data, **data.attrs["model"]), changes, seed=1))[
            0
        ]
    }


def sweep():
    """One short run of the explicit model, without its compile, stands for each of its twenty."""
    mine, theirs = isolated(our_sweep)["seconds"], 20 * isolated(explicit_undercount)["sampling"]
    harness.report(
        "A sweep of 20 undercounts, share of 20 explicit fits",
        mine / theirs,
        0.2,
        f"{mine:.0f} s against {theirs:.0f} s",
        at_most=True,
    )


if __name__ == "__main__":
    harness.main(sweep)
