"""Incomplete covariates, against their declared error models and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesme as bm
from tests.support import assert_near_truth, outside

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
TRUTH = {"bmi": 0.5, "smoker": 0.7, "stage[T.c]": -0.8}


def cohort(rows=2000):
    """Those with a high outcome lack more, which biases the complete cases."""
    rng = np.random.default_rng(1)
    age = rng.normal(size=rows)
    bmi, smoker = rng.normal(0.4 * age), 1.0 * (rng.random(rows) < expit(age))
    stage = rng.choice(list("abc"), rows)
    y = rng.normal(0.5 * bmi + 0.7 * smoker - 0.8 * (stage == "c") + 0.3 * age)
    data = pd.DataFrame({"y": y, "age": age, "bmi": bmi, "smoker": smoker, "stage": stage})
    return data.assign(**{name: data[name].mask(rng.random(rows) < expit(2 * y - 2)) for name in data.columns[2:]})


def build(data, formula="y ~ bmi + smoker + stage + age", **options):
    return bm.ErrorRegression(formula, data, **{"errors": {}, "missing": "impute"} | options)


def test_imputing_is_right_where_the_complete_cases_are_not():
    fit = build(cohort()).fit("mle")
    assert_near_truth(fit, TRUTH)
    estimate, se = build(cohort(), missing="drop").fit("mle").summary().loc["bmi", ["estimate", "sd"]]
    assert estimate < 0.5 - 3 * se


def test_it_is_the_model_of_readings_with_no_error():
    data = cohort(300)
    errors = {"bmi": bm.Classical(sd=0), "smoker": bm.Misclassified(1, 1), "stage": bm.Misclassified(matrix=np.eye(3))}
    declared = build(data, errors=errors, missing="raise")
    pd.testing.assert_frame_equal(build(data).fit("mle").summary(), declared.fit("mle").summary())


def test_the_model_says_what_is_missing_and_what_is_assumed():
    data = cohort(300)
    data.loc[:4, "y"] = np.nan
    with pytest.warns(bm.DataWarning, match="Dropped 5 of 300 rows: 'y' is empty"):
        text = " ".join(repr(build(data)).split())
    assert f"bmi in {data.bmi[5:].isna().sum()} of 295 rows" in text
    assert "missing at random" in text
    assert "Classical" not in text


def test_the_refusal_names_imputing_first():
    with pytest.raises(bm.DataError, match=r"missing='impute'.*missing='drop'"):
        build(cohort(100), missing="raise")


def test_a_persons_value_is_imputed_once_and_known_from_any_visit():
    people = cohort(150).assign(id=np.arange(150))
    visits = people.loc[people.index.repeat(3)].reset_index(drop=True)
    visits["y"] += np.random.default_rng(2).normal(size=450)
    visits.loc[::3, "bmi"] = np.nan
    model = build(visits, "y ~ bmi + age + (1 | id)")
    assert f"bmi in {people.bmi.isna().sum()} of 150 groups of id" in repr(model)
    assert_near_truth(model.fit("mle"), {"bmi": 0.5})


@pytest.mark.parametrize("term", ["I(bmi**2) + bmi", "bmi * smoker", "ns(bmi, df=3)", "C(stage) * age", "I(bmi > 0)"])
def test_any_term_has_the_names_of_complete_data(term):
    imputed, dropped = (build(cohort(300), f"y ~ {term}", missing=how).priors.index for how in ("impute", "drop"))
    assert list(imputed[: len(dropped)]) == list(dropped)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"formula": "y ~ age + (1 | stage)"}, "'stage' is empty.*only a covariate of the formula"),
        ({"data": cohort(200).assign(stage=[np.nan, *"abcdefghijklmnopqrs"] * 10)}, "19 categories"),
        ({"data": cohort(200).assign(bmi=np.nan)}, "'bmi' has fewer than two"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(bm.DataError, match=words):
        build(**{"data": cohort(200)} | changes)


def test_real_cohorts_are_built_with_one_word():
    formula = "Surv(years, dead) ~ alb + age + sex + log(bili) + log(copper) + platelet + ascites + C(stage)"
    model = build(outside("pbc_baseline.csv"), formula, errors={"alb": bm.Classical(replicates=["alb1", "alb2"])})
    assert "copper in 108 of 418 rows" in repr(model)


def test_gaps_that_follow_the_outcome_raise_no_false_alarm():
    assert build(cohort(1000), "y ~ bmi + age").fit(seed=1, draws=250).check(seed=1).ok
