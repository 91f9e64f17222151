"""python -m benchmarks.pooled [pools_of_four] [nhanes] [scaling] [large_pools]"""

import numpy as np
import pandas as pd

import bayesme as bm
from benchmarks import harness
from benchmarks.harness import isolated, timed


def our_simulated(pools=200, size=4):
    data = bm.simulate_pooled(2, pools=pools, size=size, seed=1)
    return harness.ours(lambda: bm.PooledRegression(data=data, **data.attrs["model"]))


def explicit_simulated():
    from models.pooled import PARAMETERS, build

    data = bm.simulate_pooled(2, pools=200, size=4, seed=1)
    return harness.explicit(
        lambda: build(data.groupby("pool").y.first(), data[["x1", "x2"]], data.pool - 1), PARAMETERS
    )


def serum_pools():
    """A row for each person."""
    if not (harness.DATA / "nhanes_2015_pools.csv").exists():
        return bm.simulate_pooled(2, pools=265, size=8, seed=1)
    pools, people = (pd.read_csv(harness.DATA / f"nhanes_2015_{name}.csv") for name in ("pools", "pool_members"))
    people = people.merge(pools[["pool", "pcb180"]])
    return people.assign(y=people.pcb180, x1=(people.age - 45) / 10, x2=people.female)


def our_nhanes():
    data = serum_pools()
    return harness.ours(lambda: bm.PooledRegression("y ~ x1 + x2", data, pool="pool"))


def explicit_nhanes_compile():
    import nutpie

    from models.pooled import build

    data = serum_pools()
    columns = data.groupby("pool").y.first(), data[["x1", "x2"]], np.unique(data.pool, return_inverse=True)[1]
    return {"seconds": timed(lambda: nutpie.compile_pymc_model(build(*columns)))[0]}


def pools_of_four():
    mine, theirs = isolated(our_simulated, cold=True), isolated(explicit_simulated, cold=True)
    harness.report_first_answer("200 pools of 4", mine, theirs, 5)
    harness.report_throughput("200 pools of 4", mine, theirs, 20)


def nhanes():
    mine, theirs = isolated(our_nhanes, cold=True)["seconds"], isolated(explicit_nhanes_compile, cold=True)["seconds"]
    detail = f"{mine:.1f} s against {theirs:.1f} s"
    harness.report("NHANES pools, our fit over the explicit model's compile", mine / theirs, 1, detail, at_most=True)


def scaling():
    harness.report_scaling("Pools of 4", our_simulated, 10_000)


def large_pools():
    print(f"100 pools of 50: {isolated(our_simulated, 100, 50)['seconds']:.1f} s")


if __name__ == "__main__":
    harness.main(pools_of_four, nhanes, scaling, large_pools)
