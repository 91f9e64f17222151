"""python -m benchmarks.capture [augmentation] [rare_captures] [scaling]"""

import bayesme as bm
from benchmarks import harness
from benchmarks.harness import isolated, timed


def ours(**settings):
    study = bm.simulate_captures(seed=1, **settings)
    seconds, table = timed(lambda: bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit(seed=1).summary())
    return {"seconds": seconds, "ess": float(table.ess["N"]), "seen": len(study)}


def our_thousand():
    return ours(group_effect=None)


def explicit_thousand():
    import arviz as az
    import pymc as pm

    from models.augmented import build, population_size

    study = bm.simulate_captures(group_effect=None, seed=1)
    columns = study.counts, 5, study.data.x, study.data.id.factorize()[0], 2000
    seconds, trace = timed(lambda: pm.sample(model=build(*columns), chains=4, random_seed=1, quiet=True))
    ess = az.ess(population_size(trace.posterior, 5).astype(float))
    return {"seconds": seconds, "ess": float(ess), "sampling": float(trace.posterior.attrs["sampling_time"])}


def our_rare(size, intercept):
    return ours(size=size, intercept=intercept, slope=0.5, group_effect=None)


def our_large(seen):
    return ours(size=int(1.4 * seen), occasions=30, intercept=-2.5)


def augmentation():
    mine, theirs = isolated(our_thousand, cold=True), isolated(explicit_thousand, cold=True)
    harness.report_first_answer("N = 1,000", mine, theirs, 8)
    harness.report_throughput("N = 1,000", mine, theirs, 25)


def rare_captures():
    for size, intercept in ((3000, -1), (40_000, -4.7)):
        result = isolated(our_rare, size, intercept)
        print(f"N = {size:,}, {result['seen']:,} seen: {result['seconds']:.1f} s")


def scaling():
    harness.report_scaling("Animals over 30 occasions", our_large, 20_000)


if __name__ == "__main__":
    harness.main(augmentation, rare_captures, scaling)
