"""Group effects and survey designs against lme4, JAGS and R's survey package."""

import numpy as np
import pytest

import bayesme as bm
from tests.support import outside

EPIL = "y ~ lbase + trt + lage + V4 + (1 | subject)"
CHOLESTEROL = "HI_CHOL ~ C(race) + agecat + C(RIAGENDR)"


@pytest.mark.parametrize(
    ("file", "formula", "family", "name", "estimate", "se", "others"),
    [
        (
            "cbpp",
            "proportion(incidence, size) ~ C(period) + (1 | herd)",
            "binomial",
            "C(period)[T.2]",
            -0.9914,
            0.3068,
            {"sd[1|herd]": 0.6475},
        ),
        ("epil", EPIL, "poisson", "lbase", 1.0273, 0.1015, {"sd[1|subject]": 0.5174}),
        (
            "sleepstudy",
            "Reaction ~ Days + (1 + Days | Subject)",
            "gaussian",
            "Days",
            10.467,
            1.502,
            {"sd[1|Subject]": 23.78, "sd[Days|Subject]": 5.717, "corr[1, Days|Subject]": 0.0813, "sigma": 25.59},
        ),
    ],
)
def test_a_plain_mixed_model_matches_lme4(file, formula, family, name, estimate, se, others):
    table = bm.ErrorRegression(formula, outside(f"{file}.csv"), errors={}, family=family).fit("mle").summary()
    assert table.sd[name] == pytest.approx(se, rel=0.01)
    for key, value in {name: estimate, **others}.items():
        assert abs(table.estimate[key] - value) < 0.02 * table.sd[key]


@pytest.mark.thorough
def test_one_true_value_a_subject_matches_jags():
    errors = {"lbase": bm.Classical(sd="lbase_sd", per="subject")}
    row = (
        bm.ErrorRegression(EPIL, outside("epil.csv"), errors=errors, family="poisson")
        .fit(seed=1)
        .summary()
        .loc["lbase"]
    )
    assert abs(row.estimate - 1.174) < 0.25 * 0.124
    assert row.sd == pytest.approx(0.124, rel=0.1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:'sbp2' reads")
def test_true_values_with_a_group_effect_match_the_exact_gaussian_likelihood():
    errors, data = (
        {"sbp": bm.Classical("~ 1", replicates=["sbp1", "sbp2"], shift=False)},
        outside("framingham_long.csv"),
    )
    formula = "chol ~ sbp + age10 + exam3 + (1 | id)"
    model = bm.ErrorRegression(formula, data, errors=errors, latent=bm.TrueValue(sd="~ 1"))
    assert model.fit("mle").log_likelihood == pytest.approx(-26824.9405, abs=1e-3)
    # The corrected answer is a posterior mean.
    for method, estimate, se, within in (
        ("naive", 1.778, 0.394, 0.02),
        ("mle", 2.18, 0.48, 0.25),
        ("calibration", 2.18, 0.48, 0.25),
    ):
        row = model.fit(method).summary().loc["sbp"]
        assert (row.estimate, row.sd) == pytest.approx((estimate, se), abs=within * se)


@pytest.mark.parametrize("method", ["naive", "mle"])
@pytest.mark.parametrize(
    ("file", "formula", "design", "name", "estimate", "se"),
    [
        ("nhanes_2009_survey", CHOLESTEROL, ("WTMEC2YR", "SDMVSTRA", "SDMVPSU"), "C(RIAGENDR)[T.2]", 0.2128, 0.0846),
        ("nhanes_2009_survey", CHOLESTEROL, ("WTMEC2YR",), "C(RIAGENDR)[T.2]", 0.2128, 0.0970),
        ("api_strat", "api00 ~ ell + meals + mobility", ("pw",), "meals", -3.1415, 0.2917),
        ("api_strat", "api00 ~ ell + meals + mobility", ("pw", "stype"), "meals", -3.1415, 0.2839),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_survey_matches_r(file, formula, design, name, estimate, se, method):
    survey = bm.Survey(*design, fpc="fpc" if "stype" in design else None)
    family = "gaussian" if file == "api_strat" else "bernoulli"
    model = bm.ErrorRegression(formula, outside(f"{file}.csv"), errors={}, family=family, survey=survey, missing="drop")
    row = model.fit(method).summary().loc[name]
    assert (row.estimate, row.sd) == pytest.approx((estimate, se), rel=0.002)
    if len(design) == 3:
        assert (row.upper - row.estimate) / row.sd == pytest.approx(2.1199, abs=1e-3)
    if len(design) == 3 and method == "mle":
        drawn = model.fit(seed=1).summary().loc[name]
        # The Monte Carlo error of a 2.5% point of this t is about 0.07 SEs.
        assert np.abs(drawn[["lower", "upper"]] - row[["lower", "upper"]]).max() < 0.3 * se
