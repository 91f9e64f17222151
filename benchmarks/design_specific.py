"""The measurements that belong to one design or one tool. Each of `ALL` yields rows of the table."""

import warnings

import numpy as np

import bayesme as bm
from benchmarks import tables
from benchmarks.examples import as_simulated, heart_model
from benchmarks.harness import figure, isolated, row, sooner, timed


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


def vitamin_d():
    whole, point = (isolated(our_cohorts, "exact", True, {"se": se})["seconds"] for se in ("redraw", "hessian"))
    times = f"{figure(whole)} s", f"the estimate alone, {figure(point)} s"
    yield row('Vitamin D, two cohorts: `"exact"` with redrawn standard errors', *times, whole / point, at_most=5)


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


ALL = (statsmodels, vitamin_d, study, hard_cases)
