"""Estimates against closed forms, statsmodels and published answers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.tmodel import TLinearModel

import bayesme as bm
from tests.support import Z, assert_near_truth, outside

SLOPES = ["Intercept", "x1", "x2"]


def simulated(scenario, **settings):
    data = bm.simulate_pooled(scenario, seed=scenario, **settings)
    return data, bm.PooledRegression(data=data, **data.attrs["model"])


def serum(pollutant, **options):
    people = outside("nhanes_2015_pool_members.csv").eval("age10 = (age - 45) / 10")
    pools = outside("nhanes_2015_pools.csv")
    return bm.PooledRegression(f"{pollutant} ~ age10 + female", people, pool="pool", assays=pools, **options)


KNOWN = {
    "simulated": (
        lambda: bm.PooledRegression("pooled_y ~ x1 + x2", outside("sim_lognormal_J100_c5.csv"), pool="pool"),
        [-0.8845, 0.4302, 0.3456, 0.5047],
        [0.0647, 0.0555, 0.1001, 0.0349],
    ),
    "equal volumes": (lambda: serum("pcb180"), [3.5770, 0.6298, -0.2523, 1.0405], [0.0479, 0.0135, 0.0561, 0.0393]),
    "true volumes": (
        lambda: serum("pcb180", volume="volume_fraction"),
        [3.5822, 0.6295, -0.2535, 1.0337],
        [0.0476, 0.0134, 0.0559, 0.0393],
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", KNOWN)
@pytest.mark.filterwarnings("ignore:The pools were formed by 'race'")
def test_answers_known_by_fft_convolution(case):
    build, estimates, errors = KNOWN[case]
    model = build()
    table = model.fit("mle").summary()
    # The integration check allows an error of 0.05 standard errors.
    assert (np.abs(table.estimate - estimates) < 0.05 * table.sd).all()
    np.testing.assert_allclose(table.sd, errors, rtol=0.02)
    drawn = model.fit("mcmle", seed=1).summary()
    assert (np.abs(drawn.estimate - estimates) < Z * drawn.mc_se).all()
    np.testing.assert_allclose(drawn.sd, errors, rtol=0.05)


def test_both_errors_as_in_the_r_package_pooling():
    assays = outside("pooling_linreg.csv")
    pools = assays.drop_duplicates("pool")
    people = pools.loc[pools.index.repeat(pools["size"]), ["pool", "x1_mean", "x2_mean"]]
    options = {"family": "gaussian", "assays": assays, "error": bm.Classical(), "processing_error": True}
    found = bm.PooledRegression("pooled_mean ~ x1_mean + x2_mean", people, pool="pool", **options).fit("mle").summary()
    np.testing.assert_allclose(found.estimate[:3], [0.2127, 0.4685, 0.2189], atol=2e-4)
    variances = found.estimate[["sigma", "processing_sd", "error_sd"]] ** 2
    np.testing.assert_allclose(variances, [1.013, 0.3875, 0.1540], rtol=1e-3)


@pytest.mark.parametrize("method", ["mle", "naive"])
@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_pools_of_one_give_the_ordinary_regression(scenario, method):
    data, model = simulated(scenario, size=1, pools=400)
    if scenario < 3:
        theirs = smf.ols(f"{'y' if scenario == 1 else 'np.log(y)'} ~ x1 + x2", data).fit()
    elif scenario == 3:
        model = model.update(priors=None)
        theirs = TLinearModel(data.y, sm.add_constant(data[["x1", "x2"]])).fit(method="bfgs", gtol=1e-8, disp=False)
    else:
        link = sm.families.links.Log() if scenario == 4 else sm.families.links.InversePower()
        theirs = smf.glm("y ~ x1 + x2", data, family=sm.families.Gamma(link)).fit()
    ours = model.fit(method).summary().loc[SLOPES]
    assert (np.abs(ours.estimate - np.asarray(theirs.params)[:3]) < 0.02 * ours.sd).all()
    # statsmodels takes a gamma's dispersion from Pearson's statistic.
    np.testing.assert_allclose(ours.sd, np.asarray(theirs.bse)[:3], rtol=0.01 if scenario < 4 else 0.1)


def test_gaussian_pools_of_unequal_size_give_appendix_d():
    data = bm.simulate_pooled(1, pools=300, size=1, seed=1)
    data["pool"] = np.sort(np.random.default_rng(1).integers(0, 80, 300))
    data["y"] = data.groupby("pool").y_true.transform("mean")
    means, sizes = data.groupby("pool").mean(), data.groupby("pool").size()
    theirs = smf.wls("y ~ x1 + x2", means, weights=sizes).fit()
    ours = bm.PooledRegression("y ~ x1 + x2", data, pool="pool", family="gaussian").fit("mle").summary()
    np.testing.assert_allclose(ours.estimate, [*theirs.params, np.sqrt(theirs.ssr / len(means))], atol=1e-5)


def test_gaussian_pools_with_error_give_appendix_d():
    data, model = simulated(1, error_sd=0.15)
    theirs = smf.ols("y ~ x1 + x2", data.groupby("pool").mean()).fit()
    expected = [*theirs.params, np.sqrt(4 * (theirs.ssr / 200 - 0.15**2))]
    np.testing.assert_allclose(model.fit("mle").summary().estimate, expected, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("error_sd", [0, 0.05])
@pytest.mark.parametrize("scenario", [1, 2, 3, 4, 5])
def test_mcmle_finds_the_maximum_within_its_monte_carlo_error(scenario, error_sd):
    data, model = simulated(scenario, pools=100, size=3, error_sd=error_sd)
    exact, drawn = model.fit("mle"), model.fit("mcmle", seed=1, mc_se=None).summary()
    assert_near_truth(exact, {name: value for name, value in data.attrs["truth"].items() if name != "nu"})
    assert (np.abs(drawn.estimate - exact.summary().estimate) < Z * drawn.mc_se + 0.05 * drawn.sd).all()
    np.testing.assert_allclose(drawn.sd[SLOPES], exact.summary().sd[SLOPES], rtol=0.05)


@pytest.mark.thorough
def test_monte_carlo_errors_are_the_spread_over_seeds():
    model = simulated(2, pools=60, error_sd=0.05)[1]
    tables = pd.concat([model.fit("mcmle", seed=i, draws=400, mc_se=None).summary() for i in range(40)]).groupby(
        level=0
    )
    assert (np.abs(np.log(tables.estimate.std() / tables.mc_se.mean())) < Z / np.sqrt(2 * 39)).all()


def test_draws_grow_by_the_papers_rule():
    model = simulated(2, pools=60)[1]
    first = model.fit("mcmle", seed=1, draws=500, mc_se=None).summary().mc_se.max()
    fit = model.fit("mcmle", seed=1, draws=500, mc_se=first / 2)
    assert "2,000 draws" in str(fit)
    assert fit.summary().mc_se.max() == pytest.approx(first / 2, rel=0.15)


@pytest.mark.thorough
def test_mcem_finds_the_maximum_and_its_standard_errors():
    model = simulated(2, pools=80, pooling="random")[1]
    exact, found = model.fit("mle").summary(), model.fit("mcem", seed=1).summary()
    assert (np.abs(found.estimate - exact.estimate) < Z * model.fit("mcmle", seed=2).summary().mc_se).all()
    np.testing.assert_allclose(found.sd, exact.sd, rtol=0.05)


@pytest.mark.thorough
def test_the_bundled_pools_recover_the_regression_on_individuals():
    people = bm.datasets.load("lead_pools")
    individual = smf.ols("np.log(lead_individual) ~ age + sex", people).fit().params
    model = bm.PooledRegression("lead ~ age + sex", people, pool="pool")
    with pytest.warns(bm.AssumptionWarning, match="sigma and the intercept, which rest on that shape"):
        assert_near_truth(model.fit("mle"), individual.to_dict(), z=2)
    naive = model.fit("naive").summary().loc["Intercept"]
    assert naive.lower > individual["Intercept"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
@pytest.mark.parametrize("family", ["lognormal", "gamma"])
@pytest.mark.parametrize(
    "pollutant", ["pcb153", "pcb180", "pcb138", "pcb209", "pbde47", "pbde153", "pbb153", "dde", "mirex"]
)
def test_every_real_pollutant_fits(pollutant, family):
    limit = {"pcb209": 1.0, "pbb153": 1.6, "mirex": 5.0}.get(pollutant)
    assert serum(pollutant, family=family, limit=limit, missing="drop").fit(seed=1).diagnostics().ok
