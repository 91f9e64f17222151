"""The whole Bayesian fit of a large study, beside a point estimate that ignores the error."""

import numpy as np

import bayesme as bm
from benchmarks import harness, tables
from benchmarks.examples import LARGE, as_simulated, heart_model
from benchmarks.harness import figure, isolated, row, timed

SEEDS = (1, 2, 3)


def _study(family, rows):
    """The table, and what builds our model of it."""
    if family == "linear":
        data = tables.normal_rows(rows)
        return data, lambda: bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Classical(sd=0.5)})
    data = tables.like_framingham(rows)
    return data, lambda: heart_model(data)


def regression(family, rows, seed):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def point():
        if family == "linear":
            return smf.ols("y ~ u + v", data).fit().conf_int()
        return smf.glm(f"chd ~ sbp + {' + '.join(tables.EXACT)}", data, family=sm.families.Binomial()).fit().conf_int()

    data, build = _study(family, rows)
    return harness.ours(build, seed) | {"point": min(timed(point)[0] for _ in range(3))}


def memory(family):
    """With no rival in the process."""
    return harness.ours(_study(family, 1_000_000)[1])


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
