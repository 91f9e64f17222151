"""Prediction-powered inference, against the regression on everyone's true values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import bayesme as bm
from tests.support import Z, assert_near_truth, outside


def spam(seed, reading="label"):
    emails = outside("spam_labels.csv")
    emails["gold"] = emails.spam.where(np.random.default_rng(seed).permutation(len(emails)) < 300)
    errors = {reading: bm.Misclassified(validation="gold")}
    return bm.ErrorRegression(f"{reading} ~ lcrl + money_any", emails, errors=errors, family="bernoulli"), emails


def study(seed, rows=3000, by_outcome=False):
    """The error is curved and differential, and the outcome is curved too: no model of ours is right."""
    rng = np.random.default_rng(seed)
    true, z = rng.normal(size=(2, rows))
    y = rng.normal(true + 0.3 * true**2 + 0.5 * z)
    chance = 0.05 + 0.3 * expit(2 * y - 3) if by_outcome else np.full(rows, 0.12)
    columns = {"y": y, "z": z, "true": true, "x": rng.normal(np.sinh(true) + 0.2 * y, 0.4), "chance": chance}
    return pd.DataFrame(columns | {"gold": np.where(rng.random(rows) < chance, true, np.nan)})


def build(data, formula="y ~ x + z", **options):
    return bm.ErrorRegression(formula, data, errors={"x": bm.Systematic(validation="gold")}, **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize("reading", ["label", "score"])
def test_it_covers_the_true_labels_slope_and_beats_the_validated_rows(reading):
    ours, alone = [], []
    for seed in range(100):
        model, emails = spam(seed, reading)
        ours.append(model.fit("ppi").summary().loc["lcrl"])
        alone.append(smf.logit("gold ~ lcrl + money_any", emails).fit(disp=False).params["lcrl"])
    ours, truth = pd.DataFrame(ours), smf.logit("spam ~ lcrl + money_any", emails).fit(disp=False).params["lcrl"]
    assert ((ours.lower < truth) & (truth < ours.upper)).mean() >= 0.9
    assert np.mean((ours.estimate - truth) ** 2) < np.mean((np.array(alone) - truth) ** 2)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize("options", [{}, {"validation_probability": "chance"}])
def test_rows_that_were_chosen_by_outcome_are_weighted(options):
    fits = pd.DataFrame(
        build(study(seed, by_outcome=True)).fit("ppi", **options).summary().loc["x"] for seed in range(60)
    )
    assert abs(fits.estimate.mean() - 1) < Z * fits.estimate.sem()
    assert abs(np.log(fits.sd.mean() / fits.estimate.std())) < Z / np.sqrt(2 * len(fits))


@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_with_every_row_validated_it_is_the_ordinary_regression():
    data = study(1, 300).assign(gold=lambda rows: rows.true)
    theirs = smf.ols("y ~ true + z", data).fit(cov_type="HC2")
    np.testing.assert_allclose(build(data).fit("ppi").summary()[["estimate", "sd"]][:3].T, [theirs.params, theirs.bse])


@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize("family", ["cox", "ordinal", "poisson", "multinomial"])
def test_other_families_and_a_score_for_a_covariate(family):
    rng = np.random.default_rng(1)
    true = 1 * (rng.random(4000) < 0.4)
    data = pd.DataFrame({"x": rng.normal(3 * true), "gold": np.where(np.arange(4000) < 500, true, np.nan), "dead": 1})
    data["y"] = {
        "cox": rng.exponential(np.exp(-0.7 * true)),
        "ordinal": np.digitize(rng.logistic(0.7 * true), [0, 1]),
        "poisson": rng.poisson(np.exp(0.7 * true)),
        "multinomial": (np.outer(true, [0, 0.7, 0]) + rng.gumbel(size=(4000, 3))).argmax(axis=1),
    }[family]
    formula = f"{'Surv(y, dead)' if family == 'cox' else 'y'} ~ x"
    model = bm.ErrorRegression(formula, data, errors={"x": bm.Misclassified(validation="gold")}, family=family)
    name = "x[1]" if family == "multinomial" else "x"
    assert_near_truth(fit := model.fit("ppi"), {name: 0.7})
    alone = model.update(data=data[:500].assign(x=data.gold), errors={}).fit("naive")
    assert fit.summary().sd[name] < 0.75 * alone.summary().sd[name]


def test_only_ppi_takes_a_score():
    model, _ = spam(1, "score")
    assert model.methods == ("ppi",)
    with pytest.raises(bm.ModelError, match=r"is a score.*'ppi'"):
        model.fit()


@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_a_joint_fit_that_the_validated_rows_contradict_says_so():
    """Over nine subsets in ten draw the warning, so under half of six would be a chance of one in a thousand."""
    fits = [spam(seed)[0].fit("mle") for seed in range(6)]
    assert sum(any("Report fit('ppi')" in str(caution) for caution in fit.warnings) for fit in fits) >= 3


def test_a_joint_fit_that_is_right_shows_the_model_free_answer_beside_its_own():
    rng = np.random.default_rng(1)
    true = rng.normal(size=1000)
    data = {"y": rng.normal(true), "x": rng.normal(true, 0.7), "gold": np.where(np.arange(1000) < 200, true, np.nan)}
    assert "fit('ppi') gives x" in " ".join(str(build(data, "y ~ x").fit("mle")).split())


def test_bad_chances_are_refused():
    with pytest.raises(bm.DataError, match="'z' must hold each row's chance"):
        build(study(1)).fit("ppi", validation_probability="z")
