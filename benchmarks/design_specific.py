"""The measurements that belong to one design or one tool. Each of `ALL` yields rows of the table."""

import warnings

import numpy as np

import bayesme as bm
from benchmarks import harness, tables
from benchmarks.designs import explicit_example
from benchmarks.examples import as_simulated, explicit_sets, heart_model
from benchmarks.harness import figure, isolated, row, sooner, timed
from models import pooled


def beside_statsmodels():
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data, rng, family = tables.framingham(), np.random.default_rng(1), sm.families.Binomial()
    y, design = data.chd.to_numpy(), sm.add_constant(data[["sbp", *tables.EXACT]].to_numpy())

    def loop():
        for added in np.repeat(np.arange(1, 17) / 8, 200):
            design[:, 1] = rng.normal(data.sbp.to_numpy(), np.sqrt(added) * tables.ERROR_SD)
            sm.GLM(y, design, family=family).fit().cov_params()

    formula = heart_model(data).formula
    works = {
        "naive": lambda: heart_model(data).fit("naive").summary(),
        "glm": lambda: smf.glm(formula, data, family=family).fit().conf_int(),
        "simex": lambda: heart_model(data).fit("simex", seed=1),
    }
    return {name: min(timed(work)[0] for _ in range(3)) for name, work in works.items()} | {"loop": timed(loop)[0]}


def statsmodels():
    seconds = isolated(beside_statsmodels)
    yield sooner('Framingham: `"naive"`', seconds["naive"], seconds["glm"], "statsmodels")
    yield sooner(
        'Framingham: `"simex"`, 3,200 refits', seconds["simex"], seconds["loop"], "a loop over statsmodels", 20
    )


def our_million():
    data = bm.simulate_regression(1, n=1_000_000, seed=1)
    return harness.ours(lambda: bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Classical(sd=0.3)}))


def million():
    run = isolated(our_million)
    cost = f"{figure(run['seconds'])} s, {run['gigabytes']:.2f} GB"
    yield row("Linear regression, 1,000,000 rows", cost, "4 GB", run["gigabytes"] / 4, at_most=1)
    times = f"{figure(run['processor'])} s of processor", f"{figure(run['seconds'])} s on the clock"
    yield row("The same: cores at work", *times, run["processor"] / run["seconds"], at_least=1.5)


def our_nhanes():
    data = tables.serum_pools()
    return harness.ours(lambda: bm.PooledRegression("y ~ x1 + x2", data, pool="pool"))


def explicit_nhanes():
    import nutpie

    data = tables.serum_pools()
    columns = data.groupby("pool").y.first(), data[["x1", "x2"]], np.unique(data.pool, return_inverse=True)[1]
    return {"seconds": timed(lambda: nutpie.compile_pymc_model(pooled.build(*columns)))[0]}


def nhanes():
    mine, theirs = (isolated(own, cold=True)["seconds"] for own in (our_nhanes, explicit_nhanes))
    yield sooner("NHANES's pools of 8: first answer", mine, theirs, "explicit, its compile alone", 1)


def our_pair(kind):
    """An ordinary case, and one that a slower method would find much harder."""
    rare = {"slope": 0.5, "group_effect": None, "seed": 1}
    cases = {
        "pools": lambda: [bm.simulate_pooled(2, pools=100, size=size, seed=1) for size in (5, 50)],
        "capture": lambda: [bm.simulate_captures(size=n, intercept=a, **rare) for n, a in ((3000, -1), (40_000, -4.7))],
    }[kind]()
    as_simulated(cases[0]).fit(seed=2)
    return {str(i): timed(lambda data=data: as_simulated(data).fit(seed=1))[0] for i, data in enumerate(cases)}


def hard_cases():
    for kind, what, baseline in (
        ("pools", "100 pools of 50", "of 5"),
        ("capture", "Rare captures, N = 40,000", "N = 3,000"),
    ):
        run = isolated(our_pair, kind)
        yield row(what, f"{figure(run['1'])} s", f"{baseline}, {figure(run['0'])} s", run["1"] / run["0"])


def our_cohorts(method, lab_bias, options):
    warnings.simplefilter("ignore", bm.AssumptionWarning)
    columns = {"exposure": "x", "reference": "reference", "study": "study", "matched_set": "set", "lab_bias": lab_bias}
    formula, data = f"y ~ x + {' + '.join(tables.COVARIATES)}", tables.two_cohorts()
    return {"seconds": timed(lambda: bm.LabCalibration(formula, data, **columns).fit(method, seed=1, **options))[0]}


def explicit_cohorts():
    return explicit_sets(tables.two_cohorts(), tables.COVARIATES, False)


def vitamin_d():
    mine, theirs = isolated(our_cohorts, "bayes", False, {}, cold=True), isolated(explicit_cohorts, cold=True)
    yield sooner("Vitamin D, two cohorts: first answer", mine["seconds"], theirs["seconds"], "explicit", 3)
    whole, point = (isolated(our_cohorts, "exact", True, {"se": se})["seconds"] for se in ("redraw", "hessian"))
    times = f"{figure(whole)} s", f"the estimate alone, {figure(point)} s"
    yield row('The same: `"exact"` with redrawn standard errors', *times, whole / point, at_most=5)


def our_sweep():
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    model = as_simulated(bm.simulate_regression(5, seed=1))
    changes = {mu: {"errors": {"u": bm.Undercount("Poisson", mu=mu)}} for mu in np.linspace(0, 10, 20).tolist()}
    return {"seconds": timed(lambda: bm.sensitivity(model, changes, seed=1))[0]}


def sweep():
    """One short run of the explicit model, without its compile, stands for each of its twenty."""
    mine, theirs = isolated(our_sweep)["seconds"], 20 * isolated(explicit_example, "undercount", {})["sampling"]
    yield sooner("A sweep of 20 undercounts", mine, theirs, "20 explicit runs", 5)


def our_study(workers):
    from distributed import Client

    def run(client, repeats):
        setting = {"scenario": 13, "n": 300}
        bm.studies.run(bm.simulate_regression, setting, methods=["bayes"], repeats=repeats, seed=1, executor=client)

    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        # Every worker imports, and builds its graphs, before the clock starts.
        run(client, 6)
        return {"seconds": timed(lambda: run(client, 40))[0]}


def study():
    one, two = (isolated(our_study, workers)["seconds"] for workers in (1, 2))
    yield sooner("A study of 40 fits on two Dask workers", two, one, "one worker", 1.7)


ALL = (statsmodels, nhanes, vitamin_d, sweep, study, hard_cases, million)
