"""Tested pools, against enumeration, a binomial's own interval and known truths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesme as bm
from tests.support import Z, assert_near_truth, per_unit, true_values

VALUES = {"Intercept": -1.0, "x": 0.8, "sensitivity[result]": 0.9, "true_intercept[x]": 0.1, "true_sd[x]": 0.9}
PRIOR = bm.Prior("Beta", alpha=45, beta=5)


def build(data, **changes):
    return bm.PooledRegression(data=data, **data.attrs["model"] | changes)


def enumerated(members, shift=0.0):
    """Return a pool's likelihood, and each member's chance of being positive, by a sum over all their states."""
    grid, density = np.linspace(-6, 6, 601)[:, None], stats.norm(0.1, 0.9).pdf
    x, own = members.x.to_numpy(), members.own_result.to_numpy()
    risk = np.where(
        np.isnan(x), 0.02 * (density(grid) * expit(shift - 1 + 0.8 * grid)).sum(), expit(shift - 1 + 0.8 * x)
    )
    states = np.array(list(product([0, 1], repeat=len(x))))

    def of_test(result, is_positive):
        return np.nan_to_num(stats.bernoulli(np.where(is_positive, 0.9, 0.05)).pmf(result), nan=1)

    weights = (np.where(states, risk, 1 - risk) * of_test(own, states)).prod(axis=1)
    weights *= of_test(members.result.iloc[0], states.any(axis=1))
    return weights.sum(), weights @ states / weights.sum()


def small_study():
    return bm.simulate_group_testing(
        pools=24, size=(1, 3, 5, 8), risk=0.2, sensitivity=0.9, specificity=0.95, retest=True, seed=1
    )


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_likelihood_and_who_is_positive(has_gaps):
    data = small_study()
    data.loc[data.index % 3 == 0, "own_result"] = np.nan
    data["x"] = data.x.mask(has_gaps & (data.index % 4 == 1))
    model = build(data, error=bm.Misclassified(PRIOR, 0.95), missing="impute")
    likelihoods, chances = zip(*(enumerated(members) for _, members in data.groupby("pool")), strict=True)
    of_x = has_gaps * pd.Series(stats.norm(0.1, 0.9).logpdf(data.x)).groupby(data.pool).sum()
    np.testing.assert_allclose(per_unit(model, VALUES), np.log(likelihoods) + of_x, atol=1e-4)
    drawn, chances = true_values(model, VALUES, 2000)["result"], np.concatenate(chances)
    assert (np.abs(drawn.mean(axis=0) - chances) < Z * np.sqrt((chances * (1 - chances) + 1e-3) / 2000)).all()


def test_the_likelihood_with_group_effects():
    data = small_study().assign(site=lambda rows: rows.pool % 4)
    model = build(data, formula="result ~ x + (1 | site)", error=bm.Misclassified(0.9, 0.95))
    z, weights = np.polynomial.hermite_e.hermegauss(15)
    by_site = [
        weights @ np.prod([[enumerated(pool, 0.5 * node)[0] for node in z] for _, pool in site.groupby("pool")], axis=0)
        for _, site in data.groupby("site")
    ]
    found = per_unit(model, VALUES | {"sd[1|site]": 0.5})
    np.testing.assert_allclose(np.sort(found), np.sort(np.log(np.array(by_site) / weights.sum())), atol=1e-3)


def test_a_perfect_test_of_equal_pools_has_the_textbook_prevalence():
    data = bm.simulate_group_testing(sensitivity=1, specificity=1, seed=1)
    estimate, sd, *_ = build(data, formula="result ~ 1", error=None).fit("mle").summary().loc["prevalence"]
    share = data.result.mean()
    assert estimate == pytest.approx(1 - (1 - share) ** 0.2, rel=1e-3)
    assert sd == pytest.approx(0.2 * (1 - share) ** -0.8 * np.sqrt(share * (1 - share) / 400), rel=1e-2)


def test_with_no_positive_pool_the_upper_limit_is_jeffreyss():
    data = pd.DataFrame({"pool": np.arange(1000) // 25, "result": "neg"})
    fit = bm.PooledRegression("result ~ 1", data, pool="pool", family="bernoulli").fit(seed=1)
    assert fit.summary().upper["prevalence"] == pytest.approx(stats.beta(0.5, 1000.5).ppf(0.975), rel=0.25)


@pytest.mark.parametrize("retest", [False, True])
def test_a_fit_finds_the_truth_and_those_who_are_infected(retest):
    data = bm.simulate_group_testing(pools=800, size=(2, 5, 8), retest=retest, seed=1)
    fit = build(data, error=bm.Misclassified(bm.Prior("Beta", alpha=95, beta=5), 0.99)).fit(seed=1)
    assert_near_truth(fit, data.attrs["truth"])
    chances = fit.latent(draws=200)["chance_positive"].to_numpy()
    assert abs((data.infected - chances).sum()) < 2 * Z * np.sqrt(chances @ (1 - chances))
    assert np.corrcoef(chances, data.infected)[0, 1] > (0.85 if retest else 0.3)


def test_results_may_stand_in_a_table_of_their_own():
    data = bm.simulate_group_testing(pools=100, seed=1)
    tests = data.groupby("pool").result.first().map({0: "Negative", 1: "Positive"}).reset_index()
    apart = bm.PooledRegression(data=data.drop(columns="result"), assays=tests, **data.attrs["model"])
    pd.testing.assert_frame_equal(apart.fit("mle").summary(), build(data).fit("mle").summary())


def test_a_study_can_be_planned():
    costs = {"budget": 20_000, "assay_cost": 40, "person_cost": 1}
    plan = bm.studies.pool_sizes(
        bm.simulate_group_testing, **costs, sizes=[1, 8], parameter="prevalence", repeats=3, seed=1, workers=1
    )
    assert plan.se[8] < 0.6 * plan.se[1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"error": bm.Classical(0.1)}, "A test's error is such as"),
        ({"error": bm.Misclassified(validation="infected")}, r"do not take Misclassified\(validation=\)"),
        ({"limit": 0.5}, "do not take limit="),
        ({"formula": "infected ~ x"}, "share one 'infected'"),
        ({"formula": "result ~ x + (1 | infected)"}, "each pool to lie within one group"),
        ({"family": "gaussian", "error": None}, "retest= is for pools that were tested"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(ValueError, match=words):
        build(small_study(), **changes)


def test_results_that_a_perfect_test_could_not_give_are_refused():
    data = small_study()
    data.loc[data.pool == 2, ["result", "own_result"]] = 1, 0
    with pytest.raises(bm.DataError, match="pool 2 disagree, which a perfect test cannot"):
        build(data, error=None)


@pytest.mark.parametrize("retest", [False, True])
def test_only_retests_show_the_sensitivity(retest):
    data, error = (
        bm.simulate_group_testing(retest=retest, seed=1),
        bm.Misclassified(bm.Prior("Beta", alpha=19, beta=1), 0.99),
    )
    model = bm.PooledRegression(data=data, **data.attrs["model"] | {"error": error})
    assert ("does not identify sensitivity" in str(model.fit(seed=1))) != retest


@pytest.mark.parametrize(
    ("labels", "outcome"),
    [(["Not detected", "Detected"], "result"), (["N", "P"], "I(result == 'P')"), ([2, 1], "I(result == 1)")],
)
def test_labels_and_the_order_of_rows_change_nothing(labels, outcome, tmp_path):
    data = bm.simulate_group_testing(pools=100, retest=True, seed=1)
    model = bm.PooledRegression(data=data, **data.attrs["model"])
    labelled = data.assign(**{name: data[name].map(dict(enumerate(labels))) for name in ("result", "own_result")})
    model.update(formula=f"{outcome} ~ x", data=labelled[::-1]).fit("mle").save(tmp_path / "fit.nc")
    refitted = bm.load(tmp_path / "fit.nc").model.update().fit("mle")
    np.testing.assert_allclose(refitted.summary().estimate, model.fit("mle").summary().estimate, atol=1e-3)
