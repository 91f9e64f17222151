"""The options that the papers' further tables need."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import bayesme as bm
from bayesme.studies.repeats import build
from tests.support import Z, assert_near_truth


@pytest.mark.thorough
def test_full_calibration_by_category_has_the_bias_of_table_s6():
    """Cheng and Wang print -16.8% for the middle tertile, at an odds ratio of 3 and a prevalence of a quarter."""
    fits = [build(bm.simulate_labs(odds_ratio=3, seed=seed), latent="normal").fit("full") for seed in range(40)]
    biases = np.array([fit.summary().estimate["x[2]"] for fit in fits]) / (np.log(3) / 2) - 1
    assert abs(biases.mean() + 0.168) < 3 * biases.std() / np.sqrt(len(biases))


OTHER_DESIGN = pytest.mark.xfail(reason="ours is -43%; see docs/evidence-papers.md", strict=True)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "printed"),
    [
        pytest.param({"true_variance": 0.5, "covariate_slope": np.sqrt(6.5)}, -0.245, id="S2"),
        pytest.param({"covariate_effect": 1}, -0.395, id="S4", marks=OTHER_DESIGN),
        pytest.param({"study_means": [2, 4, 6, 8, 10]}, -0.290, id="S5"),
    ],
)
def test_the_simulator_gives_the_naive_bias_that_the_tables_print(options, printed):
    """The figures are Cheng and Wang's for the top tertile, at an odds ratio of 3 and a prevalence of a quarter."""
    models = [build(bm.simulate_labs(odds_ratio=3, seed=seed, **options), latent="normal") for seed in range(30)]
    biases = np.array([model.fit("naive").summary().estimate["x[3]"] for model in models]) / np.log(3) - 1
    assert abs(biases.mean() - printed) < 3 * biases.std() / np.sqrt(len(biases))


def test_the_labs_simulator_takes_variances_means_and_a_covariates_effect():
    options = {"true_variance": [0.5, 6], "study_means": [4, 8], "covariate_effect": 0.4}
    data = bm.simulate_labs(studies=2, people=2000, seed=1, **options)
    for (_, own), variance, mean in zip(data.groupby("study"), [0.5, 6], [4, 8], strict=True):
        left = own.x_true - 2 * own.w
        assert abs(left.mean() - mean) < Z * np.sqrt(variance / 2000)
        assert left.var() == pytest.approx(variance, rel=Z * np.sqrt(2 / 2000))
    data["tertile"] = np.digitize(data.x_true, data.attrs["model"]["cuts"])
    fit = smf.logit("y ~ C(tertile) + C(study) + w", data).fit(disp=0)
    assert abs(fit.params["w"] - data.attrs["truth"]["w"]) < 3 * fit.bse["w"] < 0.3


def test_the_matched_simulator_takes_a_covariates_effect():
    data = bm.simulate_matched_labs(studies=2, sets=1000, covariate_effect=0.5, shift_sd=0, slope_sd=0, seed=1)
    assert_near_truth(build(data, latent="normal").fit("approximate"), {"x": np.log(2), "w": 0.5})
