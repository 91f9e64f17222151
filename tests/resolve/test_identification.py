"""Variances that groups cannot identify, and subpopulations that leave a survey few PSUs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesme as bm
from tests.support import Z


def visits(times, count=150, seed=0):
    rng = np.random.default_rng(seed)
    person = np.arange(count).repeat(len(times))
    time = np.tile(np.array(times, dtype=float), count)
    predictor = 0.3 * (time - time.mean()) + rng.normal(size=count)[person]
    columns = {"id": person, "v": time, "sex": person % 2, "y": rng.normal(predictor), "x": rng.normal(size=len(time))}
    uneven = time * rng.uniform(0.2, 5, len(time))
    return pd.DataFrame(columns).assign(
        case=(rng.logistic(predictor) > 0) * 1, n=rng.poisson(np.exp(predictor)), uneven=uneven
    )


TWO = visits([0, 1])


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("y ~ v + (1 + v | id)", TWO, {}),
        ("y ~ v + (1 + v | id)", visits([2019, 2021]), {}),
        ("y ~ v + (1 + v | id)", TWO.assign(v=TWO.v * (1 + TWO.x / 100)), {}),
        ("y ~ v + (1 + v | id)", TWO, {"priors": {"sigma": bm.Prior("HalfNormal", sigma=1)}}),
        ("y ~ C(v) + (0 + C(v) | id)", visits([0, 1, 2]), {}),
        ("y ~ sex + (1 + sex | id)", visits([0, 1, 2]), {}),
        ("case ~ v + (1 + v || id)", TWO, {"family": "bernoulli"}),
        ("y ~ x + v + (1 + v | id)", TWO, {"errors": {"x": bm.Classical(sd=0.3)}}),
    ],
)
def test_only_the_posterior_takes_variances_that_the_groups_cannot_identify(formula, data, options):
    with pytest.warns(bm.IdentificationWarning, match="rests on the prior"):
        model = bm.ErrorRegression(formula, data, **{"errors": {}, **options})
    assert model.methods == ("bayes",)
    with pytest.raises(bm.ModelError, match=r"'mle' does not apply: the groups of 'id' have too few distinct rows"):
        model.fit("mle")


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("y ~ v + (1 + v || id)", TWO, {}),
        ("y ~ v + (1 + v | id)", visits([2019, 2020, 2021], count=5), {}),
        ("y ~ uneven + (1 + uneven | id)", TWO, {}),
        ("n ~ v + (1 + v | id)", TWO, {"family": "poisson"}),
        ("case ~ v + (1 + v | id)", visits([0, 1, 2]), {"family": "bernoulli"}),
    ],
)
def test_those_that_they_can_identify_pass(formula, data, options):
    assert "mle" in bm.ErrorRegression(formula, data, errors={}, **options).methods


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_the_posterior_says_so_and_either_remedy_works():
    model = bm.ErrorRegression("y ~ v + (1 + v | id)", TWO, errors={})
    assert "rests on the prior" in " ".join(repr(model.fit(seed=1, draws=100).summary()).split())
    for change in ({"formula": "y ~ v + (1 | id)"}, {"priors": {"sd[v|id]": 0, "corr[1, v|id]": 0}}):
        sigma = model.update(**change).fit("mle").summary().loc["sigma"]
        assert abs(sigma.estimate - 1) < 3 * sigma.sd
    assert "mle" in model.update(priors={"sigma": 1}).methods


def survey_rows():
    rng = np.random.default_rng(2)
    rows = pd.DataFrame({"h": np.arange(1200) // 80, "p": np.arange(1200) // 40 % 2, "x": rng.normal(size=1200)})
    return rows.assign(y=rng.normal(rows.x), w=rng.uniform(500, 3000, 1200), pool=np.arange(1200) // 2)


SURVEY, ROWS = bm.Survey(weights="w", strata="h", psu="p"), survey_rows()


def subpopulation(inside, design="regression"):
    data = ROWS.assign(w=ROWS.w * inside)
    if design == "regression":
        return bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.3)}, survey=SURVEY)
    data["y"] = data.groupby("pool").y.transform("mean")
    return bm.PooledRegression("y ~ x", data, pool="pool", family="gaussian", survey=SURVEY)


@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
@pytest.mark.parametrize("design", ["regression", "pools"])
@pytest.mark.parametrize(
    ("inside", "degrees"),
    # As R's degf(subset(design, ...)) gives.
    [(ROWS.h < 3, 3), ((ROWS.h < 5) | ((ROWS.h == 5) & (ROWS.p == 0)), 5), (ROWS.pool % 2 == 0, 15)],
)
def test_a_subpopulation_has_the_degrees_of_freedom_of_its_own_psus(design, inside, degrees):
    model = subpopulation(inside, design)
    assert f" {degrees} degrees of freedom" in str(model)
    for method in set(model.methods) - {"bayes"}:
        slope = model.fit(method).summary().loc["x"]
        assert (slope.upper - slope.estimate) / slope.sd == pytest.approx(stats.t.ppf(0.975, degrees))


@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
def test_the_posterior_has_the_tails_of_that_t():
    model = subpopulation(ROWS.h < 3)
    draws, weighted = model.fit(seed=1).idata.posterior["x"].values, model.fit("mle").summary().loc["x"]
    beyond = np.mean(np.abs(draws - np.median(draws)) > weighted.upper - weighted.estimate)
    assert abs(beyond - 0.05) < Z * np.sqrt(0.05 * 0.95 / 2000)


@pytest.mark.parametrize("design", ["regression", "pools"])
@pytest.mark.parametrize("inside", [(ROWS.h == 0) & (ROWS.p == 0), ROWS.p == 0])
def test_one_that_has_none_is_refused(design, inside):
    with pytest.raises(bm.DataError, match=r"one PSU.*no degrees of freedom"):
        subpopulation(inside, design)
