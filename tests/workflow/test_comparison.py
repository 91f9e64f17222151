"""Leave-one-out against real refits, and what a comparison picks and refuses."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.api.model import fittable
from bayesme.base.parameters.space import ParameterSpace
from bayesme.inference.corrected_rule import pointwise_by_units
from bayesme.inference.refinement import SPREAD_LIMIT
from bayesme.workflow.smoothing import leave_one_out
from tests.cases import designs
from tests.support import Z


@pytest.mark.thorough
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_loo_agrees_with_refits_and_with_arviz(design):
    fit = designs.fitted(design)
    found, whole = fit.loo(), fit.model
    theirs = az.loo(fit.idata)
    smoothed = (theirs.pareto_k < 0.6).values
    np.testing.assert_allclose(found.elpd_i[smoothed], theirs.elpd_i[smoothed], atol=2e-3)
    efficiency = 0.6
    scores = fit.idata.log_likelihood.to_dataset().to_dataarray().values.reshape(-1, found.n_data_points).T
    log_weights, shapes = array_stats.psislw(scores, efficiency)
    elpd, _, own_shapes = leave_one_out(scores, efficiency)
    np.testing.assert_allclose([elpd, own_shapes], [logsumexp(log_weights + scores, axis=1), shapes], atol=1e-6)
    # The most influential unit, and a middling one.
    for unit in np.argsort(found.elpd_i.values)[[0, found.n_data_points // 2]]:
        rest = designs.model(design, whole._observations.labels[unit])
        pairs = zip(rest._space.parameters, whole._space.parameters, strict=True)
        rest._space = ParameterSpace([replace(own, prior=p.prior, centring=p.centring) for own, p in pairs])
        scores = fittable(whole).likelihood.at(2)(results_of(rest.fit(seed=2)).chains.flat)[:, unit]
        weights = np.exp(scores - logsumexp(scores)) * len(scores)
        # At least 1,000 effective draws on each side; importance sampling is taken to err three times as much.
        error = np.sqrt(10 * weights.var() / 1000)
        assert abs(found.elpd_i[unit] - (logsumexp(scores) - np.log(len(scores)))) < Z * error


def test_an_outlier_is_refitted_exactly():
    data = bm.simulate_pooled(1, pools=15, size=2, seed=1)
    data.loc[data.pool == 3, "y"] += 4
    flat = dict.fromkeys(["Intercept", "x1", "x2"], bm.Prior("Flat")) | {"sigma": 0.5}
    fit = bm.PooledRegression(data=data, **data.attrs["model"] | {"priors": flat}).fit(seed=1)
    with pytest.warns(bm.ConvergenceWarning, match="unreliable for pool .*3.*refits="):
        assert fit.loo(refits=0).warning
    pools = data.groupby("pool").mean().assign(one=1)
    rest, own = pools.drop(3)[["one", "x1", "x2"]].to_numpy(), pools.loc[3, ["one", "x1", "x2"]].to_numpy()
    gap = pools.y[3] - own @ np.linalg.lstsq(rest, pools.y.drop(3))[0]
    variance = 0.125 * (1 + own @ np.linalg.solve(rest.T @ rest, own))
    found = fit.loo()
    assert not found.warning
    assert found.pareto_k.sel(unit=3) == 0
    # The mean of a likelihood this far in the tail rests on few draws.
    assert found.elpd_i.sel(unit=3) == pytest.approx(-(gap**2 / variance + np.log(2 * np.pi * variance)) / 2, rel=0.1)


def winner(model, **alternatives):
    table = bm.compare({name: model.update(**changes).fit(seed=1, draws=500) for name, changes in alternatives.items()})
    assert table.weight.sum() == pytest.approx(1)
    assert f"{table.index[0]!r} predicts clearly better than {table.index[-1]!r}" in table.message
    return table.index[0]


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["lognormal", "gamma"])
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_it_picks_the_true_pooled_family(family):
    data, rng = bm.simulate_pooled(2, pools=500, size=2, seed=1), np.random.default_rng(1)
    true = np.exp(0.5 * data.x1) * (rng.lognormal(0, 1, 1000) if family == "lognormal" else rng.exponential(1, 1000))
    data["y"] = true.groupby(data.pool).transform("mean")
    model = bm.PooledRegression("y ~ x1 + x2", data, pool="pool")
    assert winner(model, lognormal={}, gamma={"family": "gamma"}) == family


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The catch rises or falls")
def test_it_picks_a_real_behaviour_effect_and_is_undecided_on_a_needless_one():
    def model(effect):
        study = bm.simulate_captures(size=600, behaviour=effect, seed=1)
        return bm.CaptureRecapture(captures=study, **study.attrs["model"])

    assert winner(model(1.2), constant={"behaviour": False}, behaviour={"behaviour": True}) == "behaviour"
    table = bm.compare({flag: model(0).update(behaviour=flag).fit(seed=1, draws=500) for flag in (False, True)})
    assert "cannot tell" in table.message
    assert "cannot tell" in str(table)
    assert "cannot tell" in table._repr_html_()


@pytest.mark.thorough
def test_it_picks_a_skewed_true_covariate():
    rng = np.random.default_rng(1)
    true = rng.lognormal(1, 0.6, 300)
    model = bm.ErrorRegression(
        "y ~ x", {"y": rng.normal(true, 1.5), "x": rng.normal(true, 0.5)}, errors={"x": bm.Classical(sd=0.5)}
    )
    assert winner(model, normal={"latent": "normal"}, lognormal={"latent": {"x": "lognormal"}}) == "lognormal"


def test_only_like_compares_with_like():
    rng = np.random.default_rng(1)
    data = bm.simulate_regression(1, n=60, seed=1).assign(y=rng.poisson(20, 60))
    model = bm.ErrorRegression("y ~ u", data, errors={"u": bm.Classical(sd=0.3)})
    fit = model.fit(seed=1, draws=200)
    for changes, words in [
        ({"errors": {"u": bm.Berkson(sd=0.3)}}, "scores 'y' and 'u', and 'b' scores 'y'"),
        ({"formula": "log(y) ~ u"}, r"scores 'log\(y\)'"),
        ({"data": data[1:]}, "has 60 units, and 'b' has 59"),
        ({"data": data.assign(u=data.u + 1)}, "one set of values for 'u'"),
        ({"family": "poisson"}, "a density, and 'b' gives the outcome a probability"),
    ]:
        with pytest.raises(bm.ModelError, match=words):
            bm.compare({"a": fit, "b": model.update(**changes).fit(seed=1, draws=200)})
    with pytest.raises(bm.ModelError, match="leaves out a person, and 'b' a matched set"):
        bm.compare({"a": designs.fitted("labs"), "b": designs.fitted("matched")})
    with pytest.raises(bm.ModelError, match="leaves out a row, and 'b' an animal"):
        bm.compare({"a": fit, "b": designs.fitted("capture")})
    with pytest.raises(bm.ModelError, match="'b' is by 'naive'"):
        bm.compare({"a": fit, "b": model.fit("naive")})
    shuffled = bm.compare({"a": fit, "b": model.update(data=data[::-1]).fit(seed=1, draws=200)})
    assert shuffled.dse.max() < 0.1


@pytest.mark.thorough
def test_matched_sets_compare_in_any_order_of_members_but_not_with_other_cases():
    fit = designs.fitted("matched")
    data = fit.model._arguments["data"]
    shuffled = fit.model.update(data=data.sample(frac=1, random_state=0)).fit(seed=1, draws=250)
    assert abs(bm.compare({("a", 1): fit, ("a", 2): shuffled}, refits=3).elpd_diff.min()) < 1
    swapped = fit.model.update(data=data.assign(y=1 - data.y)).fit(seed=1, draws=250)
    with pytest.raises(bm.ModelError, match="cannot be compared"):
        bm.compare({"a": fit, "b": swapped})


@pytest.mark.thorough
def test_scores_by_a_corrected_coarse_rule_are_the_fine_rules():
    data = bm.simulate_pooled(2, pools=60, size=6, seed=1)
    fit = bm.PooledRegression(data=data, **data.attrs["model"]).fit(seed=1, draws=250)
    likelihood, draws = fittable(fit.model).likelihood, results_of(fit).chains.flat
    fine, found = likelihood.at(2)(draws), np.empty((len(draws), 60))
    for units, scores in pointwise_by_units(likelihood, 2, draws):
        found[:, units] = scores
    assert 0 < (found - fine).sum(axis=1).std() < SPREAD_LIMIT
    assert np.abs((found - fine).mean(axis=0)).max() < 0.002 < np.abs(likelihood.at(0)(draws) - fine).max()
