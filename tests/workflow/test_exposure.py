"""What a fit of a pooled exposure can do, and the planning of a pooled study."""

import numpy as np
import pytest

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.studies.repeats import build
from bayesme.workflow.plots import kinds
from tests.support import assert_near_truth

COSTS = {"budget": 30_000, "assay_cost": 90, "person_cost": 10, "seed": 1, "workers": 1}


@pytest.mark.thorough
@pytest.mark.parametrize("matched", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_the_whole_workflow(matched, tmp_path):
    data = bm.simulate_pooled_exposure(pools=120, processing_sd=0.3, matched=matched, seed=1)
    model, units = build(data), 60 if matched else 120
    fit = model.fit(seed=1, draws=250)
    assert_near_truth(fit, data.attrs["truth"])
    assert fit.check().table.p.min() > 0.001
    assert len(fit.loo(refits=0).elpd_i) == units
    assert -np.log(2) - 0.1 < fit.loo(score="outcome", refits=0).elpd / units < 0
    assert fit.prior_sensitivity().table.notna().all(axis=None)
    true, alone = (
        fit.latent(draws=20)["x"].mean(["chain", "draw"]).values,
        data.groupby("pool").x.transform("size") == 1,
    )
    assert true[alone] == pytest.approx(data.x[alone])
    assert np.corrcoef(true, data.x_true)[0, 1] > 0.5
    assert fit.to_arviz(draws=5).posterior_predictive["case"].shape == (4, 5, units)
    risk = fit.predict({"x": [0.0, 1.0], "z": [0.0, 0.0]}).estimate.to_numpy()
    odds = risk if matched else risk / (1 - risk)
    assert odds[1] / odds[0] == pytest.approx(fit.ratios().estimate["x"], rel=0.03)
    for name in kinds(results_of(fit)):
        assert fit.plot(name).axes
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    again = bm.load(tmp_path / "fit.nc")
    assert again.summary().equals(fit.summary())
    assert repr(again.model) == repr(model)
    again.report(tmp_path / "report.html")
    assert "pools formed within outcome" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_plan_has_the_precision_of_a_mean_of_pools():
    study = {"scenario": 1, "pooling": "random", "truth": {"x1": 0.05}}
    plan = bm.studies.pool_sizes(
        bm.simulate_pooled, study, **COSTS, error_sd=0.1, processing_sd=0.2, sizes=[1, 3], repeats=6
    )
    assert plan[["pools", "people", "cost"]].to_numpy().tolist() == [[300, 300, 30_000], [250, 750, 30_000]]
    # A pool's mean covariate has a variance of one over its size.
    expected = np.sqrt([(0.25 + 0.01) / 300, (0.25 / 3 + 0.01 + 0.04) * 3 / 250])
    # One study's standard error varies by 6%, and so the median of six by 3%.
    assert plan.se.to_numpy() == pytest.approx(expected, rel=0.1)
    assert len(plan.plot().axes) == 2


@pytest.mark.thorough
def test_pooling_an_exposure_buys_precision_until_the_error_is_large():
    plans = [
        bm.studies.pool_sizes(
            bm.simulate_pooled_exposure, {"effect": 0.2}, **COSTS, processing_sd=sd, sizes=[1, 4], repeats=3
        )
        for sd in (0.0, 1.2)
    ]
    assert [plan.se.idxmin() for plan in plans] == [4, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 500}, "buys 5 pools of 1"),
        ({"assay_cost": -1}, "assay_cost must be a number"),
        ({"sizes": []}, "sizes is empty"),
        ({"parameter": "age"}, "'age'"),
        ({"settings": {"size": 2}}, "cannot hold 'size'"),
        ({"settings": {"odds": 2}}, "must take"),
    ],
)
def test_a_bad_plan_is_refused(changes, message):
    with pytest.raises(bm.ModelError, match=message):
        bm.studies.pool_sizes(bm.simulate_pooled_exposure, **COSTS | changes)
