"""Ordinal outcomes, against statsmodels, brute force and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import bayesme as bm
from tests.support import assert_near_truth, outside, per_unit

ORDER = ["low", "mid", "high"]
THRESHOLDS = {"threshold[low|mid]": -0.5, "threshold[mid|high]": 1.0}
MATRIX = np.array([[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])


def study(rows=1500, site_sd=0.0):
    rng = np.random.default_rng(1)
    true, z, site = *rng.normal(size=(2, rows)), np.arange(rows) % 30
    underlying = 0.8 * true - 0.4 * z + rng.normal(0, site_sd, 30)[site] + rng.logistic(size=rows)
    codes = np.digitize(underlying, list(THRESHOLDS.values()))
    read = (rng.random(rows)[:, None] > MATRIX.cumsum(axis=1)[codes]).sum(axis=1)
    columns = {"y": np.take(ORDER, codes), "read": np.take(ORDER, read), "x": rng.normal(true, 0.6), "true": true}
    return pd.DataFrame(columns | {"z": z, "site": site})


def build(data, formula="y ~ x + z", **options):
    options = {"errors": {"x": bm.Classical(sd=0.6)}, "family": "ordinal", "order": ORDER} | options
    return bm.ErrorRegression(formula, data, **options)


@pytest.mark.parametrize("method", ["mle", "naive"])
def test_housing_has_the_published_answer(method):
    formula = "Sat ~ C(Infl, contr.treatment('Low')) + C(Type, contr.treatment('Tower')) + Cont"
    housing = outside("housing.csv").assign(Cont=lambda rows: 1 * (rows.Cont == "High"))
    model = build(housing, formula, errors={}, order=["Low", "Medium", "High"], frequency="Freq")
    table = model.fit(method).summary()
    expected = [1.2888, 0.5664, -0.5724, -0.3662, -1.0910, 0.3603, -0.4961, 0.6907]
    assert list(table.index[-2:]) == ["threshold[Low|Medium]", "threshold[Medium|High]"]
    assert (np.abs(table.estimate - expected) < 0.01 * table.sd).all()
    np.testing.assert_allclose(table.sd.iloc[[0, 1, 5]], [0.1272, 0.1047, 0.0955], atol=1e-4)


def test_exact_covariates_give_statsmodels_probabilities():
    data = study(300)
    ordered = data.assign(y=pd.Categorical(data.y, ORDER, ordered=True))
    theirs = OrderedModel(ordered.y, data[["x", "z"]], distr="logit").fit(method="newton", disp=False)
    ours = build(ordered, errors={}, order=None).fit("mle").predict().estimate.unstack()[ORDER]
    np.testing.assert_allclose(ours, theirs.predict(), atol=1e-4)


@pytest.mark.parametrize("family", ["ordinal", "multinomial", None])
def test_the_likelihood_is_that_of_brute_force(family):
    """With a family, the outcome is misclassified too."""
    data = study(40)
    matrix = {true: dict(zip(ORDER, row, strict=True)) for true, row in zip(ORDER, MATRIX, strict=True)}
    errors = {"x": bm.Classical(sd=0.6)} | ({"read": bm.Misclassified(matrix=matrix)} if family else {})
    options = {"family": "multinomial", "order": None} if family == "multinomial" else {}
    model = build(data, f"{'read' if family else 'y'} ~ x + z", errors=errors, latent="normal", **options)
    values = {"Intercept": 0.0, "x": 0.8, "z": -0.4, "true_intercept[x]": 0.1, "true_slope[x, z]": 0.2, **THRESHOLDS}
    values |= {"true_sd[x]": 0.9, "Intercept[low]": 0.3, "Intercept[mid]": 0.1}
    values |= {"x[low]": -0.7, "x[mid]": -0.3, "z[low]": 0.2, "z[mid]": 0.0}

    grid, z = np.linspace(-7, 7, 2001)[:, None], data.z.to_numpy()
    density = stats.norm.pdf(grid, 0.1 + 0.2 * z, 0.9) * stats.norm.pdf(data.x, grid, 0.6) * 0.007
    if family == "multinomial":
        odds = np.exp([0.3 - 0.7 * grid + 0.2 * z, 0.1 - 0.3 * grid + 0 * z, 0 * grid * z])
        chances = odds / odds.sum(axis=0)
    else:
        chances = np.diff([expit(edge - 0.8 * grid + 0.4 * z) for edge in (-np.inf, -0.5, 1.0, np.inf)], axis=0)
    evidence = MATRIX[:, data.read.map(ORDER.index)] if family else np.eye(3)[:, data.y.map(ORDER.index)]
    expected = np.log((evidence[:, None] * chances * density).sum(axis=(0, 1)))
    np.testing.assert_allclose(per_unit(model, values), expected, atol=1e-3)


@pytest.mark.parametrize("method", ["bayes", "mle", "calibration", "simex"])
def test_each_correction_lands_near_the_truth(method):
    fit = build(study()).fit(method, seed=1)
    assert_near_truth(fit, {"x": 0.8, "z": -0.4, **THRESHOLDS})
    assert list(fit.ratios().index) == ["x", "z"]
    np.testing.assert_allclose(fit.predict(study()[:5]).estimate.groupby(level=0).sum(), 1, atol=0.01)


@pytest.mark.thorough
def test_with_groups():
    fit = build(study(site_sd=0.7), "y ~ x + z + (1 | site)").fit("mle")
    assert_near_truth(fit, {"x": 0.8, "z": -0.4, "sd[1|site]": 0.7})
    np.testing.assert_allclose(fit.predict(study()[:5]).estimate.groupby(level=0).sum(), 1, atol=1e-6)


def test_a_misclassified_outcome_learns_its_matrix_from_validated_rows():
    data = study(3000).assign(gold=lambda rows: rows.y.where(rows.index % 4 == 0))
    fit = build(data, "read ~ true + z", errors={"read": bm.Misclassified(validation="gold")}).fit(seed=1, draws=250)
    assert_near_truth(fit, {"true": 0.8, "z": -0.4, "sensitivity[read, mid]": 0.8})
    drawn = fit.latent(draws=50)["read"]
    assert drawn.attrs["categories"] == ORDER
    assert (drawn[..., ::4] == data.y[::4].map(ORDER.index).to_numpy()).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"order": None}, "nothing says which is the lowest.*order="),
        ({"order": ["low", "mid"]}, "does not have 'high' once"),
        ({"order": [*ORDER, "top"]}, "No row of 'y' is 'top'"),
        ({"family": "multinomial"}, "order= is for family='ordinal'"),
        ({"formula": "y ~ 0 + x"}, "thresholds take the place"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(ValueError, match=words):
        build(study(100), **changes)


def test_ordered_numbers_with_no_family_are_refused():
    data = study(100).assign(y=lambda rows: pd.Categorical(rows.y.map(ORDER.index), ordered=True))
    with pytest.raises(bm.ModelError, match=r"family='ordinal'.*'multinomial'.*'gaussian'"):
        bm.ErrorRegression("y ~ x", data, errors={})
    assert "sigma" in bm.ErrorRegression("y ~ x", data, errors={}, family="gaussian").priors.index
