"""The whole Bayesian fit of a large study, beside a point estimate that ignores the error."""

import numpy as np

import bayesme as bm
from benchmarks import harness, tables
from benchmarks.examples import LARGE, as_simulated, heart_model
from benchmarks.harness import figure, isolated, row, timed

SEEDS = (1, 2, 3)


def regression(family, rows, seed):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    if family == "linear":
        data, errors = tables.normal_rows(rows), {"u": bm.Classical(sd=0.5)}
        found = harness.ours(lambda: bm.ErrorRegression("y ~ u + v", data, errors=errors), seed)
        return found | {"point": min(timed(lambda: smf.ols("y ~ u + v", data).fit().conf_int())[0] for _ in range(3))}
    data, formula = tables.like_framingham(rows), f"chd ~ sbp + {' + '.join(tables.EXACT)}"
    found = harness.ours(lambda: heart_model(data), seed)
    times = (timed(lambda: smf.glm(formula, data, family=sm.families.Binomial()).fit().conf_int()) for _ in range(3))
    return found | {"point": min(own[0] for own in times)}


def memory(family):
    """With no rival in the process."""
    if family == "linear":
        data = tables.normal_rows(1_000_000)
        return harness.ours(lambda: bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Classical(sd=0.5)}))
    data = tables.like_framingham(1_000_000)
    return harness.ours(lambda: heart_model(data))


def _cost(run):
    return f"{figure(run['seconds'])} s, {run['gigabytes']:.2f} GB, {run['processor'] / run['seconds']:.1f} cores"


def regressions():
    for family, rows, rival, target in (("logistic", 160_000, "GLM", 30), ("linear", 1_000_000, "OLS", 20)):
        runs = [isolated(regression, family, rows, seed) for seed in SEEDS]
        mine, point = (float(np.median([run[key] for run in runs])) for key in ("seconds", "point"))
        times = f"{figure(mine)} s", f"statsmodels' {rival}, {figure(point)} s"
        yield row(f"{family.capitalize()}, {rows:,} rows", *times, mine / point, at_most=target)
    for family in ("logistic", "linear"):
        run = isolated(memory, family)
        yield row(f"{family.capitalize()}, 1,000,000 rows: memory", _cost(run), "2 GB", run["gigabytes"] / 2, at_most=1)


def design(title):
    data = LARGE[title]()
    found = harness.ours(lambda: as_simulated(data))
    return found | {"point": timed(lambda: as_simulated(data).fit("naive").summary())[0]}


def designs():
    for title in LARGE:
        run = isolated(design, title)
        yield row(title, _cost(run), f'`"naive"`, {figure(run["point"])} s', run["seconds"] / run["point"], at_most=30)
