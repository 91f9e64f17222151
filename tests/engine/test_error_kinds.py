"""Every kind of error, alone and in pairs, against brute force."""

from itertools import cycle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesme as bm
from bayesme.api.model import fittable
from tests.cases.error_kinds import CATEGORIES, LIMIT, NUMBERS, OUTCOMES, Case, away_from_start, binary, normal, people
from tests.support import Z, per_unit, per_unit_as_fitted

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")

_WITH_ERROR = [name for name, own in OUTCOMES.items() if own.error]
_PLAIN = [name for name in NUMBERS if name != "differential"]
CASES = [
    *(Case(name, outcome=y) for name, y in zip(NUMBERS, cycle(["bernoulli", "gaussian"]), strict=False)),
    *(Case(category=name) for name in CATEGORIES),
    *(
        Case(x, None, y)
        for x, y in zip(["classical", "log", "limit", "unbiased", "systematic"], _WITH_ERROR, strict=True)
    ),
    Case(outcome="censored"),
    Case("classical", "known", "gaussian", interaction=True),
    Case("differential", "differential", "weibull"),
    Case("limit", "matrix", "misclassified", interaction=True),
    Case("outside", "prior", "gaussian", groups=True),
]
PAIRS = [
    *(Case(x, c, y) for x, c, y in zip(NUMBERS, cycle(CATEGORIES), cycle(["bernoulli", "weibull"]), strict=False)),
    *(Case(x, None, y) for x, y in zip(_PLAIN, cycle(_WITH_ERROR[::-1]), strict=False)),
    *(
        Case(None, c, y)
        for c, y in zip(["known", "replicates", "matrix", "prior", "three, validated"], _WITH_ERROR, strict=True)
    ),
    *(Case(x, outcome="gaussian", groups=True) for x in ("limit", "log", "differential")),
    *(Case(outcome=y, groups=True) for y in ("meta", "censored", "misclassified")),
    Case(category="three, validated", outcome="weibull", groups=True),
]


@pytest.mark.parametrize("case", [*CASES, *(pytest.param(own, marks=pytest.mark.thorough) for own in PAIRS)], ids=str)
def test_the_likelihood_is_the_brute_force_one(case):
    values = away_from_start(model := case.model())
    expected = case.log_likelihood(values)
    np.testing.assert_allclose(per_unit(model, values, within=1e-4), expected, atol=2e-4 if case.groups else 5e-5)
    np.testing.assert_allclose(per_unit_as_fitted(model, values), expected, atol=2e-2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case",
    [
        Case("limit", "matrix", "censored"),
        Case("log", "known", "misclassified"),
        Case("limit alone", None, "systematic"),
    ],
    ids=str,
)
def test_true_values_are_drawn_from_their_posterior(case):
    values, count = away_from_start(model := case.model()), 1500
    drawn = fittable(model).draw_true_values(np.tile(list(values.values()), (count, 1)), 1, 1)[0]
    for i, row in case.data[:16].iterrows():
        mass, grids = case.joint(row, values)
        for name, grid in zip("xcy", grids, strict=True):
            for power in (1, 2) if name in drawn else ():
                mean, square = ((mass * grid ** (power * k)).sum() / mass.sum() for k in (1, 2))
                error = np.sqrt(max(square - mean**2, 0) / count)
                assert abs((drawn[name][:, i] ** power).mean() - mean) <= Z * error + 2e-3 * (1 + abs(mean)), (name, i)


def test_frequencies_are_repeated_rows():
    case = Case("outside", "differential", "bernoulli")
    weighted, repeated = case.model(frequency="n"), case.model(case.data.loc[case.data.index.repeat(case.data.n)])
    values = away_from_start(repeated)
    assert per_unit(weighted, values).sum() == pytest.approx(per_unit(repeated, values).sum())


@pytest.mark.parametrize("kind", ["category", "limit", "log"])
def test_a_true_value_that_a_group_shares(kind):
    data = people().assign(y=people().yes, x=people().times if kind == "log" else people().x)
    name, error = {
        "category": ("c", bm.Misclassified(0.8, 0.9, per="site")),
        "limit": ("x", bm.Classical(0.6, limit=LIMIT, per="site")),
        "log": ("x", bm.Classical(0.3, scale="log", per="site")),
    }[kind]
    latent = {"limit": "normal", "log": "lognormal"}.get(kind)
    model = bm.ErrorRegression(f"y ~ {name} + z", data, errors={name: error}, family="bernoulli", latent=latent)
    v, expected = away_from_start(model), []
    if kind == "category":
        true = np.arange(2)
        masses = special.expit((2 * true - 1) * v["true_intercept[c]"])
    else:
        z = np.arange(-8, 8, 0.01)
        true, masses = v["true_intercept[x]"] + v["true_sd[x]"] * z, stats.norm.pdf(z) * 0.01
    for _, group in data.groupby("site"):
        mass = masses
        for _, row in group.iterrows():
            value = np.exp(true) if kind == "log" else true
            mass = mass * special.expit((2 * row.y - 1) * (v["Intercept"] + v[name] * value + v["z"] * row.z))
            if kind == "category":
                mass = mass * binary(row.c, true, 0.8, 0.9)
            else:
                mass = mass * (normal(row.x, true, 0.3, log=True) if kind == "log" else normal(row.x, true, 0.6, LIMIT))
        expected.append(np.log(mass.sum()))
    np.testing.assert_allclose(per_unit(model, v, within=1e-4), expected, atol=1e-4)


def trapping(size=60, seed=1):
    """Sex is judged and weight is read at each capture."""
    rng = np.random.default_rng(seed)
    male = rng.random(size) < 0.4
    weight = np.exp(rng.normal(0.6 + 0.2 * male, 0.3))
    animal, occasion = np.nonzero(rng.random((size, 5)) < special.expit(-2 + 0.4 * weight + 0.9 * male)[:, None])
    sex = np.where(male[animal] ^ (rng.random(len(animal)) < 0.15), "m", "f")
    log = pd.DataFrame({"id": animal, "occasion": occasion + 1, "sex": sex})
    log = log.assign(weight=weight[animal] * np.exp(rng.normal(0, 0.2, len(log))))
    return log, bm.Captures.from_long(log, animal="id", occasion="occasion", occasions=5), male.sum()


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["classical", "log and limit", "systematic"])
def test_capture_with_a_misjudged_sex(kind):
    log, captures, _ = trapping()
    error, density = {
        "classical": (bm.Classical(0.4), lambda w, x: normal(w, x, 0.4)),
        "log and limit": (bm.Classical(0.2, scale="log", limit=LIMIT), lambda w, x: normal(w, x, 0.2, LIMIT, True)),
        "systematic": (bm.Systematic(mean=0.5, slope=0.8, sd=0.4), lambda w, x: normal(w, 0.5 + 0.8 * x, 0.4)),
    }[kind]
    errors = {"sex": bm.Misclassified(0.85, 0.9, positive="m"), "weight": error}
    model = bm.CaptureRecapture(
        "~ weight + sex", captures, errors=errors, latent="lognormal" if "log" in kind else "normal"
    )
    v, male, z = away_from_start(model), np.arange(2)[:, None], np.arange(-8, 8, 0.01)
    true = v["true_intercept[weight]"] + v["true_slope[weight, sex]"] * male + v["true_sd[weight]"] * z
    population = special.expit((2 * male - 1) * v["true_intercept[sex]"]) * stats.norm.pdf(z) * 0.01
    p = special.expit(v["Intercept"] + v["weight"] * (np.exp(true) if "log" in kind else true) + v["sex[T.m]"] * male)
    seen, expected, males = (population * (1 - (1 - p) ** 5)).sum(), [], 0
    for _, own in log.groupby("id"):
        mass = population * p ** len(own) * (1 - p) ** (5 - len(own))
        for row in own.itertuples():
            mass = mass * binary(row.sex == "m", male, 0.85, 0.9) * density(row.weight, true)
        expected.append(np.log(mass.sum() / seen))
        males += mass[1].sum() / mass.sum() + (population * (1 - p) ** 5)[1].sum() / seen
    np.testing.assert_allclose(per_unit(model, v, within=1e-4), expected, atol=1e-4)

    totals = fittable(model).totals(np.tile(list(v.values()), (1000, 1)), 1, 1)
    np.testing.assert_array_equal(totals["N"], totals["N[sex=f]"] + totals["N[sex=m]"])
    assert abs(totals["N[sex=m]"].mean() - males) < Z * totals["N[sex=m]"].std() / np.sqrt(1000)
