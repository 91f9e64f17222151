"""Rows with several true values, against averages over draws from the model's own prior."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.model.families.mixture import four_normals
from tests.support import (
    Z,
    as_draws,
    assert_same_posterior,
    per_unit,
    per_unit_as_fitted,
    sample_reference,
    true_values,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
PRIOR_DRAWS, ERROR_SD = 400_000, 1.2
ONE_SD = {"sd": "~ 1", "mean": "~ 1"}


def skewed_study(count, rows=60, formula=None, family="bernoulli", seed=0):
    rng = np.random.default_rng(seed)
    true = (rng.gamma(2, size=(rows, count)) - 2).cumsum(axis=1) / np.sqrt(2 * np.arange(1, count + 1))
    names = [f"x{j}" for j in range(count)]
    data = pd.DataFrame(rng.normal(true, ERROR_SD), columns=names)
    predictor = 0.5 * (true[:, 0] - true[:, -1])
    data["y"] = rng.binomial(1, expit(predictor)) if family == "bernoulli" else rng.normal(predictor)
    errors = dict.fromkeys(names, bm.Classical(sd=ERROR_SD))
    latent = bm.TrueValue("smooth", **ONE_SD)
    model = bm.ErrorRegression(formula or f"y ~ {' + '.join(names)}", data, errors=errors, family=family, latent=latent)
    return data, model


def values_for(model):
    by_start = {
        "true_intercept": 0.1,
        "true_slope": 0.25,
        "true_sd": 0.9,
        "true_skew": 0.5,
        "true_tails": -0.1,
        "sigma": 1,
    }
    slopes = iter(0.4 * np.cos(np.arange(100)))
    return {name: by_start.get(name.partition("[")[0]) or next(slopes) for name in model.priors.index}


def smooth_prior_draws(values, count):
    rng, true = np.random.default_rng(1), {}
    for name in (f"x{j}" for j in range(count)):
        means, sds, weights = four_normals(values[f"true_skew[{name}]"], values[f"true_tails[{name}]"])
        component = rng.choice(4, PRIOR_DRAWS, p=weights)
        mean = values[f"true_intercept[{name}]"] + sum(values[f"true_slope[{name}, {x}]"] * true[x] for x in true)
        true[name] = mean + values[f"true_sd[{name}]"] * rng.normal(means[component], sds[component])
    return pd.DataFrame(true)


def densities_at(true, values, row, family):
    """The density of a row's readings and outcome at each draw of its true values."""
    predictor = values["Intercept"] + sum(values[name] * true[name] for name in true)
    predictor += sum(values.get(f"I({name} ** 2)", 0) * true[name] ** 2 for name in true)
    if family == "bernoulli":
        outcome = expit(predictor if row.y else -predictor)
    else:
        outcome = stats.norm.pdf(row.y, predictor, values["sigma"])
    return np.asarray(outcome) * stats.norm.pdf(row[true.columns].to_numpy(float), true, ERROR_SD).prod(axis=1)


CURVES = "y ~ " + " + ".join(f"x{j} + I(x{j} ** 2)" for j in range(4))


@pytest.mark.parametrize(
    ("count", "formula", "family"),
    [
        (2, None, "bernoulli"),
        (4, CURVES, "bernoulli"),
        pytest.param(5, None, "bernoulli", marks=pytest.mark.thorough),
        pytest.param(6, None, "gaussian", marks=pytest.mark.thorough),
    ],
)
def test_likelihood_and_true_values(count, formula, family):
    data, model = skewed_study(count, formula=formula, family=family)
    values = values_for(model)
    prior = smooth_prior_draws(values, count)
    found, drawn = np.exp(per_unit(model, values, within=2e-3)), true_values(model, values, 300)
    for position, row in data.head(4).iterrows():
        densities = densities_at(prior, values, row, family)
        assert abs(found[position] - densities.mean()) < Z * stats.sem(densities) + 0.005 * densities.mean()
        weights = densities / densities.sum()
        for name in ("x0", f"x{count - 1}"):
            mean = weights @ prior[name]
            variance = weights @ (prior[name] - mean) ** 2
            error = np.sqrt(variance * (1 / 300 + (weights**2).sum()))
            assert abs(drawn[name][:, position].mean() - mean) < Z * error


def test_merged_mixtures_are_near_the_exact_sum_over_their_components():
    model = skewed_study(3)[1]
    values, likelihood = values_for(model), fittable(model).likelihood
    merged, exact = likelihood.at(likelihood.coarsest), per_unit(model, values)
    assert merged.cost < likelihood.at(0).cost / 8
    assert np.abs(merged(as_draws(model, values))[0] - exact).mean() < 0.01


def test_the_cost_of_a_row_is_linear_in_its_true_values():
    five, ten = (skewed_study(count)[1]._blocks(0)[0].width for count in (5, 10))
    assert ten == 2 * five


@pytest.mark.thorough
def test_the_sampled_points_do_not_depend_on_the_order_of_the_rows():
    data, model = skewed_study(4, formula=CURVES)
    values = values_for(model)
    backwards = per_unit_as_fitted(model.update(data=data[::-1]), values)
    np.testing.assert_allclose(backwards[::-1], per_unit_as_fitted(model, values), atol=1e-9)


def incomplete_study(term, rows=80):
    """A normal, a lognormal and a category, each of which is exact where it is not missing."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"c": rng.integers(2, size=rows), "a": rng.normal(size=rows), "b": rng.lognormal(0, 0.5, rows)})
    data = data.mask(rng.random(data.shape) < 0.3).assign(y=rng.integers(2, size=rows))
    errors = {"c": bm.Misclassified(1, 1), "a": bm.Classical(sd=0), "b": bm.Classical(sd=0)}
    latent = {"a": bm.TrueValue("normal", **ONE_SD), "b": bm.TrueValue("lognormal", **ONE_SD)}
    return data, bm.ErrorRegression(f"y ~ c + a + {term}", data, errors=errors, family="bernoulli", latent=latent)


@pytest.mark.parametrize(("term", "function"), [("log(b)", np.log), ("log2(b)", np.log2), ("sqrt(b)", np.sqrt)])
def test_every_pattern_of_gaps(term, function):
    data, model = incomplete_study(term)
    values, order = values_for(model), fittable(model).built.spec.conditioning_order
    assert len(fittable(model).likelihood.blocks(0)) == 2
    found, drawn = np.exp(per_unit(model, values, within=2e-3)), true_values(model, values, 5)
    grid, step = np.linspace(-6, 6, 121, retstep=True)
    for position, row in data.loc[~data.isna().duplicated()].iterrows():
        # On the working scale, each is its own value or else a grid.
        axes = {"c": [0, 1], "a": grid, "b": grid} | {name: [x] for name, x in row.dropna().items()}
        if not np.isnan(row.b):
            axes["b"] = np.log(axes["b"])
        true = dict(zip(order, np.meshgrid(*(axes[name] for name in order)), strict=True))
        density = step ** row[["a", "b"]].isna().sum() / np.nan_to_num(row.b, nan=1)
        for index, name in enumerate(order):
            slopes = (values[f"true_slope[{name}, {earlier}]"] * true[earlier] for earlier in order[:index])
            mean = values[f"true_intercept[{name}]"] + sum(slopes)
            if name == "c":
                density = density * stats.bernoulli.pmf(true["c"], expit(mean))
            else:
                density = density * stats.norm.pdf(true[name], mean, values[f"true_sd[{name}]"])
        predictor = values["Intercept"] + values["c"] * true["c"] + values["a"] * true["a"]
        predictor = predictor + values[term] * function(np.exp(true["b"]))
        expected = (density * stats.bernoulli.pmf(row.y, expit(predictor))).sum()
        assert found[position] == pytest.approx(expected, rel=2e-3)
        for name, value in row[["a", "b", "c"]].items():
            if np.isnan(value):
                assert name == "c" or np.ptp(drawn[name][:, position]) > 0.01
            else:
                np.testing.assert_allclose(drawn[name][:, position], value, atol=1e-6)


def discrete_study(kind, count, rows=50):
    """Return a model, draws of its true values' independent priors, each reading's density, and the terms' values."""
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(count)]
    shape = (rows + PRIOR_DRAWS, count)
    if kind == "step":
        true, error, latent = rng.normal(size=shape), bm.Classical(sd=0.8), "normal"
        read, density = rng.normal(true[:rows], 0.8), lambda reading, true: stats.norm.pdf(reading, true, 0.8)
    elif kind == "count":
        true, error, latent = rng.poisson(np.e, shape), bm.Detection(p=0.6), "poisson"
        read, density = rng.binomial(true[:rows], 0.6), lambda reading, true: stats.binom.pmf(reading, true, 0.6)
    else:
        true, error, latent = rng.integers(2, size=shape), bm.Misclassified(0.8, 0.8), None
        read, density = true[:rows] ^ (rng.random((rows, count)) < 0.2), lambda a, b: np.where(a == b, 0.8, 0.2)
    terms = [f"I({name} > 0)" if kind == "step" else name for name in names]
    data = pd.DataFrame(read, columns=names).assign(y=rng.integers(2, size=rows))
    errors = dict.fromkeys(names, error)
    model = bm.ErrorRegression(f"y ~ {' + '.join(terms)}", data, errors=errors, family="bernoulli", latent=latent)
    values = dict.fromkeys(model.priors.index, 0.0) | dict.fromkeys(terms, 0.5) | {"Intercept": -2.0}
    values |= {name: 1.0 for name in values if name.startswith("true_intercept" if kind == "count" else "true_sd")}
    prior = true[rows:]
    risks = expit(-2 + 0.5 * (prior > 0 if kind == "step" else prior).sum(axis=1))
    densities = [density(read[row], prior).prod(axis=1) * stats.bernoulli.pmf(data.y[row], risks) for row in range(3)]
    return model, values, densities


@pytest.mark.parametrize(
    ("kind", "count"), [("step", 4), ("count", 4), pytest.param("category", 6, marks=pytest.mark.thorough)]
)
def test_steps_counts_and_categories_are_sampled_without_bias(kind, count):
    model, values, densities = discrete_study(kind, count)
    likelihood = fittable(model).likelihood
    shifts = np.random.default_rng(1).random((1000, count, 50))
    estimates = np.exp(likelihood.randomised.at(0).shifted(shifts)(as_draws(model, values, 1000)))
    fine = np.exp(likelihood.at(2)(as_draws(model, values)))[0]
    for row, at_prior in enumerate(densities):
        error = np.hypot(stats.sem(at_prior), stats.sem(estimates[:, row]))
        assert abs(estimates[:, row].mean() - at_prior.mean()) < Z * error
        assert abs(fine[row] - at_prior.mean()) < Z * error
    assert np.isfinite(likelihood.randomised.at(0).gradient(as_draws(model, values))[1]).all()


@pytest.mark.slow
def test_the_posterior_is_that_of_the_explicit_model():
    model = skewed_study(5, rows=300)[1]
    names = ["Intercept", "x0", "x2", "x4", "true_sd[x0]"]
    ours, theirs = model.fit(seed=1).idata, sample_reference(model.to_pymc(latent=True), 1500, names)
    for name in names:
        assert_same_posterior(ours.posterior[name], theirs.posterior[name], name)


@pytest.mark.thorough
@pytest.mark.parametrize("groups", ["", " + (1 | site)"])
def test_a_linear_models_predictions_follow_the_shape(groups):
    rng = np.random.default_rng(0)
    true = rng.exponential(size=1500)
    data = pd.DataFrame({"y": rng.normal(true, 0.5), "x": rng.normal(true), "site": np.arange(1500) % 30})
    fit = bm.ErrorRegression(f"y ~ x{groups}", data, errors={"x": bm.Classical(sd=1)}).fit(seed=1, draws=200)
    readings = np.array([-2.0, 1.0, 5.0])
    # Given a reading, an exponential is a normal about one less, cut at zero. A normal would give -0.5, 1 and 3.
    expected = stats.truncnorm(1 - readings, np.inf, readings - 1).mean()
    predicted = fit.predict(pd.DataFrame({"x": readings, "site": 99}))
    np.testing.assert_allclose(predicted.estimate, expected, atol=0.3)
    assert fit.latent(draws=50)["x"].mean(["chain", "draw"]).min() > -0.5
