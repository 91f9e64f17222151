"""What the default costs where the true values are normal: `python -m benchmarks.defaults [data sets]`.

The cost lies in the few data sets for which a mixture is chosen, so it is summed over many. Times are the processor's,
for building and fitting.
"""

import sys
import time
import warnings
from functools import partial

import numpy as np

import bayesme as bm
from bayesme.studies.repeats import build
from evidence.simulators import shaped_regression

SIMULATORS = {
    "Logistic, 500 rows": partial(shaped_regression, shape="normal"),
    "Capture, N 500": partial(bm.simulate_captures, size=500, group_effect=None),
}


def seconds(data, **options):
    start = time.process_time()
    build(data, **options).fit(seed=1)
    return time.process_time() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    for name, simulator in SIMULATORS.items():
        # The first fit builds graphs that the rest share.
        seconds(simulator(seed=0), latent="normal")
        tables = [simulator(seed=1000 + k) for k in range(int(sys.argv[1]) if sys.argv[1:] else 40)]
        default, normal = np.transpose([(seconds(data), seconds(data, latent="normal")) for data in tables])
        ratios = default / normal
        print(
            f"{name}: {default.sum() / normal.sum():.2f} in all, median {np.median(ratios):.2f}, "
            f"over 2 in {(ratios > 2).sum()} of {len(ratios)}, most {ratios.max():.1f}",
            flush=True,
        )
