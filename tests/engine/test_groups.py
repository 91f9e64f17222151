"""Each kind of integral over groups, against dense matrices or brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import bayesme as bm
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.graphs.gradients import differences
from tests.cases.groups import NOISY, pooled, visits
from tests.support import built, per_unit, per_unit_as_fitted

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
DATA = visits(8, 4)
NORMAL = bm.TrueValue("normal", sd="~ 1")


def point(model):
    """Values near the start, of which no two are alike."""
    rng = np.random.default_rng(3)
    return {p.name: (p.start or 0.3) * rng.uniform(0.8, 1.2) for p in model._space.parameters}


def same(column):
    return (DATA[column].to_numpy()[:, None] == DATA[column].to_numpy()) * 1.0


def grid(count, reach=6.0):
    """Standard normal points with their probabilities."""
    points = np.linspace(-reach, reach, count)
    return points, stats.norm.pdf(points) * (points[1] - points[0])


@pytest.mark.parametrize(
    ("terms", "factors"),
    [
        ("(1 | site/subject)", {"site": "site", "site:subject": "subject"}),
        ("(1 | subject) + (1 | rater)", {"subject": "subject", "rater": "rater"}),
    ],
)
def test_a_gaussian_model_is_one_multivariate_normal(terms, factors):
    model = bm.ErrorRegression(f"y ~ x + {terms}", DATA, errors=NOISY, latent=NORMAL)
    v, eye = point(model), np.eye(len(DATA))
    true = v["true_sd[x]"] ** 2 * eye + sum(v[f"true_sd[x|{name}]"] ** 2 * same(own) for name, own in factors.items())
    rest = v["sigma"] ** 2 * eye + sum(v[f"sd[1|{name}]"] ** 2 * same(own) for name, own in factors.items())
    covariance = np.block([[v["x"] ** 2 * true + rest, v["x"] * true], [v["x"] * true, true + 0.25 * eye]])
    mean = np.repeat([v["Intercept"] + v["x"] * v["true_intercept[x]"], v["true_intercept[x]"]], len(DATA))
    expected = stats.multivariate_normal(mean, covariance).logpdf(np.r_[DATA.y, DATA.x])
    assert per_unit_as_fitted(model, v).sum() == pytest.approx(expected, abs=1e-7)


def test_three_correlated_effects_have_the_covariance_that_their_partial_correlations_give():
    model = bm.ErrorRegression("y ~ x + z + (1 + x + z | subject)", DATA, errors={})
    v, columns = point(model), np.column_stack([np.ones(len(DATA)), DATA.x, DATA.z])
    a, b = v["corr[1, x|subject]"], v["corr[1, z|subject]"]
    c = a * b + v["partial_corr[x, z|subject]"] * np.sqrt((1 - a**2) * (1 - b**2))
    scaled = columns * [v[f"sd[{term}|subject]"] for term in "1xz"]
    covariance = scaled @ [[1, a, b], [a, 1, c], [b, c, 1]] @ scaled.T * same("subject") + v["sigma"] ** 2 * np.eye(32)
    expected = stats.multivariate_normal(columns @ [v["Intercept"], v["x"], v["z"]], covariance).logpdf(DATA.y)
    assert per_unit_as_fitted(model, v).sum() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("term", ["1", "0 + x"])
def test_a_logistic_group_with_a_noisy_covariate(term):
    model = bm.ErrorRegression(f"case ~ x + ({term} | subject)", DATA, errors=NOISY, family="bernoulli", latent=NORMAL)
    v, (points, weights), expected = point(model), grid(61), []
    effect = v[f"sd[{term[-1]}|subject]"] * points[:, None, None]
    true = v["true_intercept[x]"] + v["true_sd[x|subject]"] * points[:, None] + v["true_sd[x]"] * points
    chance = special.expit(v["Intercept"] + v["x"] * true + effect * (1 if term == "1" else true))
    for _, own in DATA.groupby("subject"):
        rows = [
            stats.bernoulli.pmf(y, chance) * stats.norm.pdf(x, true, 0.5) @ weights
            for y, x in zip(own.case, own.x, strict=True)
        ]
        expected.append(np.log(weights @ np.prod(rows, axis=0) @ weights))
    assert per_unit(model, v, within=1e-3) == pytest.approx(expected, abs=1e-3)


def test_nested_logistic_groups():
    model = bm.ErrorRegression("case ~ z + (1 | site/subject)", DATA, errors={}, family="bernoulli")
    v, (points, weights) = point(model), grid(81)
    effects = v["sd[1|site]"] * points[:, None] + v["sd[1|site:subject]"] * points

    def subject(own):
        chance = special.expit(v["Intercept"] + v["z"] * own.z.to_numpy() + effects[..., None])
        return stats.bernoulli.pmf(own.case, chance).prod(axis=-1) @ weights

    sites = [[subject(own) for _, own in site.groupby("subject")] for _, site in DATA.groupby("site")]
    assert per_unit(model, v) == pytest.approx(np.log(np.prod(sites, axis=1) @ weights), abs=1e-5)


def test_crossed_logistic_groups_against_plain_monte_carlo():
    data = visits(8, 6)
    model = bm.ErrorRegression("case ~ z + (1 | subject) + (1 | rater)", data, errors={}, family="bernoulli")
    v, (points, weights), raters = point(model), grid(25, 5), np.random.default_rng(1).normal(size=(8000, 1, 6))
    sign, z = (own.to_numpy().reshape(8, 1, 1, 6) for own in (2 * data.case - 1, data.z))
    predictor = v["Intercept"] + v["z"] * z + v["sd[1|rater]"] * raters + v["sd[1|subject]"] * points[:, None]
    each = (special.expit(sign * predictor).prod(axis=-1) @ weights).prod(axis=0)
    error = each.std() / each.mean() / np.sqrt(len(each))
    assert per_unit(model, v, within=error).sum() == pytest.approx(np.log(each.mean()), abs=4 * error)


@pytest.mark.parametrize(
    ("name", "error", "dist", "reading"),
    [
        ("s", bm.Classical(sd=0.5, per="subject"), "normal", lambda own, true: stats.norm.pdf(own[:1], true, 0.5)),
        ("s_each", bm.Classical(sd="w", per="subject"), "normal", None),
        (
            "s",
            bm.Additive("Laplace", mu=0, b=0.4, per="subject"),
            "normal",
            lambda own, true: stats.laplace.pdf(own[:1], true, 0.4),
        ),
        ("k", bm.Detection(0.6, per="subject"), "poisson", lambda own, true: stats.binom.pmf(own, true, 0.6)),
    ],
)
def test_one_true_value_for_each_group(name, error, dist, reading):
    model = bm.ErrorRegression(f"y ~ {name} + (1 | subject)", DATA, errors={name: error}, latent=dist)
    v, expected = point(model), []
    if dist == "poisson":
        weights = stats.poisson.pmf(true := np.arange(60), np.exp(v["true_intercept[k]"]))
    else:
        points, weights = grid(4001)
        true = v[f"true_intercept[{name}]"] + v[f"true_sd[{name}]"] * points
    outcomes = stats.multivariate_normal(np.zeros(4), v["sigma"] ** 2 * np.eye(4) + v["sd[1|subject]"] ** 2)
    for _, own in DATA.groupby("subject"):
        values, column = own[name].to_numpy(), true[:, None]
        read = stats.norm.pdf(values, column, own.w) if reading is None else reading(values, column)
        expected.append(
            np.log(read.prod(axis=1) * outcomes.pdf(own.y.to_numpy() - v["Intercept"] - v[name] * column) @ weights)
        )
    # A cusp needs a fine rule.
    assert per_unit(model, v, within=2e-3) == pytest.approx(expected, abs=2e-3)


def test_lognormal_pools_within_sites():
    data = pooled(DATA)
    model = bm.PooledRegression("marker ~ z + (1 | subject)", data, pool="pool")
    v, (points, weights), expected = point(model), grid(201), []
    shares = (np.arange(2000)[:, None] + 0.5) / 2000
    for _, site in data.groupby("subject"):
        density = 1.0
        for _, own in site.groupby("pool"):
            medians = [np.exp(v["Intercept"] + v["z"] * z + v["sd[1|subject]"] * points) for z in own.z]
            total = 2 * own.marker.iloc[0]
            members = [
                stats.lognorm.pdf(total * part, v["sigma"], scale=m)
                for part, m in zip((shares, 1 - shares), medians, strict=True)
            ]
            density = density * 2 * total * (members[0] * members[1]).mean(axis=0)
        expected.append(np.log(density @ weights))
    assert per_unit(model, v, within=2e-3) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("true_sd", "error_sd"), [(1e-9, 0.5), (30, 20)])
def test_a_shared_true_value_far_from_its_starting_spread(true_sd, error_sd):
    errors = {"s": bm.Classical(sd=bm.Prior("LogNormal", mu=-1, sigma=1), per="subject")}
    model = bm.ErrorRegression("y ~ s", DATA, errors=errors)
    v = {"Intercept": 0, "s": 0.01, "sigma": 1, "true_intercept[s]": 0, "true_sd[s]": true_sd, "error_sd[s]": error_sd}
    loadings = true_sd * np.r_[1, [0.01] * 4]
    normal = stats.multivariate_normal(np.zeros(5), np.outer(loadings, loadings) + np.diag([error_sd**2, 1, 1, 1, 1]))
    expected = normal.logpdf(np.column_stack([DATA.s[::4], DATA.y.to_numpy().reshape(8, 4)]))
    assert per_unit_as_fitted(model, v) == pytest.approx(expected, abs=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["flexible", "mixture"])
def test_a_true_value_for_each_group_that_is_a_mixture(shape):
    errors = {"s_each": bm.Classical(sd=0.8, per="subject")}
    model = bm.ErrorRegression("case ~ s_each + (1 | subject)", DATA, errors=errors, family="bernoulli", latent=shape)
    v, (points, weights), true, expected = point(model), grid(61), np.linspace(-12, 12, 2401)[:, None], []
    family = built(model).joint.structure.variables[0].family
    shifts, sds, shares = family.standard({key: v[f"true_{key}[s_each]"] for key in family.keys[1:]})
    centre, sd = v["true_intercept[s_each]"], v["true_sd[s_each]"]
    density = stats.norm.pdf(true, centre + sd * shifts, sd * sds) @ shares
    chance = special.expit(v["Intercept"] + v["s_each"] * true + v["sd[1|subject]"] * points)
    for _, rows in DATA.groupby("subject"):
        outcomes = np.prod([stats.bernoulli.pmf(y, chance) for y in rows.case], axis=0) @ weights
        readings = stats.norm.pdf(rows.s_each, true, 0.8).prod(axis=1)
        expected.append(np.log((density * readings * outcomes).sum() * 0.01))
    assert per_unit(model, v, within=1e-4) == pytest.approx(expected, abs=1e-4)


def with_categories(data):
    """Each subject has one of three classes, which is misread, and for a quarter of them is not read at all."""
    labels = np.array(["a", "b", "c"])[data.subject % 3]
    return data.assign(c=pd.Series(labels).where(data.subject % 4 > 0))


def misread(chance):
    matrix = {true: {read: 1 - 2 * chance if read == true else chance for read in "abc"} for true in "abc"}
    return {"c": bm.Misclassified(matrix=matrix, per="subject")}


@pytest.mark.parametrize("chance", [0.0, 0.1])
def test_a_shared_category_with_a_normal_outcome_is_exact_at_the_first_level(chance):
    data = with_categories(DATA)
    model = bm.ErrorRegression("y ~ c + (1 | subject)", data, errors=misread(chance))
    values = point(model) | {"c[T.b]": 3.0, "c[T.c]": -4.0}
    shares = special.softmax([0, *(value for name, value in values.items() if name.startswith("true_intercept"))])
    means = values["Intercept"] + np.array([0, 3.0, -4.0])
    outcomes = stats.multivariate_normal(np.zeros(4), values["sigma"] ** 2 * np.eye(4) + values["sd[1|subject]"] ** 2)
    expected = []
    for _, rows in data.groupby("subject"):
        label = rows.c.iloc[0]
        reading = 1 if pd.isna(label) else np.where(np.array(list("abc")) == label, 1 - 2 * chance, chance)
        expected.append(np.log(shares * reading @ outcomes.pdf(rows.y.to_numpy() - means[:, None])))
    assert rule(model, 0)(np.array([list(values.values())]))[0] == pytest.approx(expected, abs=1e-7)


def rule(model, level):
    return PerUnit(model._space.names, built(model).joint.log_likelihood(level))


def mismatch(model, level):
    """Return the largest gap between the gradient and differences of the rule, and the gradient's own error."""
    centre = np.array(list(point(model).values()))
    steps = 1e-4 * np.eye(len(centre))
    gradient, finer = (rule(model, fineness).gradient(centre[None])[1][0] for fineness in (level, max(level + 2, 1)))
    by_differences = differences(rule(model, level).total, centre[None], steps)[0] / 1e-4
    return np.abs(gradient - by_differences).max(), np.abs(by_differences - finer).max()


@pytest.mark.parametrize("level", [-1, 0])
@pytest.mark.parametrize(
    ("formula", "errors"),
    [
        ("case ~ x + (1 | subject)", NOISY),
        pytest.param("case ~ z + (1 + z | site/subject)", {}, marks=pytest.mark.thorough),
        ("case ~ z + (1 | subject) + (1 | rater)", {}),
        pytest.param("case ~ x + z + (1 + x + z | subject) + (1 | rater)", {}, marks=pytest.mark.thorough),
    ],
)
def test_the_gradient_is_that_of_the_rule(formula, errors, level):
    model = bm.ErrorRegression(formula, visits(8, 6), errors=errors, family="bernoulli")
    gap, integration_error = mismatch(model, level)
    assert gap < integration_error / 2


@pytest.mark.parametrize(
    ("formula", "errors", "latent", "size"),
    [
        ("y ~ x + (1 | subject) + (1 | rater)", NOISY, NORMAL, 7),
        ("y ~ c + (1 | subject)", misread(0.1), None, 4),
        ("y ~ s + (1 | subject)", {"s": bm.Classical(sd=0.5, per="subject")}, "smooth", 4),
    ],
)
def test_the_gradient_is_exact_where_the_integral_is(formula, errors, latent, size):
    model = bm.ErrorRegression(formula, with_categories(visits(8, size)), errors=errors, latent=latent)
    assert max(mismatch(model, 0)) < 1e-4


@pytest.mark.thorough
def test_a_shared_mixture_within_sites():
    errors = {"s": bm.Classical(sd=0.5, per="subject")}
    latent = bm.TrueValue("smooth", mean="~ 1")
    model = bm.ErrorRegression("y ~ s + (1 | site/subject)", DATA, errors=errors, latent=latent)
    values = point(model) | {"true_skew[s]": 0.8}
    family = built(model).joint.structure.variables[0].family
    shifts, sds, shares = family.standard({key: values[f"true_{key}[s]"] for key in family.keys[1:]})
    points, weights = grid(121)
    loadings = np.r_[1, [values["s"]] * 4]
    noise = linalg.block_diag(0.25, values["sigma"] ** 2 * np.eye(4) + values["sd[1|site:subject]"] ** 2)
    intercepts = np.outer(values["Intercept"] + values["sd[1|site]"] * points, [0, 1, 1, 1, 1])

    def subject(rows):
        density = 0
        for shift, sd, share in zip(values["true_sd[s]"] * shifts, values["true_sd[s]"] * sds, shares, strict=True):
            mean = (values["true_intercept[s]"] + shift) * loadings
            normal = stats.multivariate_normal(mean, sd**2 * np.outer(loadings, loadings) + noise)
            density += share * normal.pdf(np.r_[rows.s.iloc[0], rows.y] - intercepts)
        return density

    sites = [[subject(rows) for _, rows in site.groupby("subject")] for _, site in DATA.groupby("site")]
    assert per_unit(model, values) == pytest.approx(np.log(np.prod(sites, axis=1) @ weights), abs=1e-5)


@pytest.mark.parametrize(("outcome", "sd"), [("case", 0.5), ("case", 3.0), ("y", 1.0)])
def test_drawn_effects_have_the_moments_that_quadrature_gives(outcome, sd):
    if outcome == "case":
        model = bm.ErrorRegression("case ~ z + (1 | subject)", DATA, errors={}, family="bernoulli")
    else:
        model = bm.ErrorRegression("y ~ c + (1 | subject)", with_categories(DATA), errors=misread(0.1))
    plan, names, count = built(model).joint.plan, model._space.names, 4000
    values = np.array([list((point(model) | {"sd[1|subject]": sd}).values())])
    (mean,), (variance,) = plan.effect_moments(names, values, 3)
    standardised = (plan.draw_effects(names, values.repeat(count, axis=0), 1, seed=0) - mean) / np.sqrt(variance)
    assert np.abs(standardised.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert np.abs(standardised.std(axis=0) - 1).max() < 4 / np.sqrt(count)
