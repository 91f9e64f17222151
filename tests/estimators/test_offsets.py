"""Adding a constant to a covariate changes no slope, N or prediction, in any design by any method."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayesme as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
SIZE = 300


def covariates(rng):
    true, z = rng.normal(size=(2, SIZE))
    return pd.DataFrame({"x": true + 0.3 * z, "z": z, "year": rng.integers(0, 6, SIZE) - 2.0})


def regression(shift, terms, family="bernoulli"):
    rng = np.random.default_rng(1)
    data = covariates(rng)
    predictor = 0.8 * data.x + 0.3 * data.z
    data["y"] = rng.binomial(1, expit(predictor)) if family == "bernoulli" else rng.normal(predictor)
    data["x"] += rng.normal(0, 0.5, SIZE)
    return bm.ErrorRegression(f"y ~ {terms}", shift(data), errors={"x": bm.Classical(sd=0.5)}, family=family)


def linear(shift, terms):
    return regression(shift, terms, "gaussian")


def pools(shift, terms):
    rng = np.random.default_rng(2)
    data = covariates(rng).sort_values("x").assign(pool=np.arange(SIZE) // 2)
    data["y"] = rng.lognormal(0.4 * data.x + 0.3 * data.z, 0.5)
    data["y"] = data.groupby("pool").y.transform("mean")
    return bm.PooledRegression(f"y ~ {terms}", shift(data), pool="pool")


def labs(shift, terms, **options):
    rng = np.random.default_rng(3)
    data = covariates(rng).assign(study=np.arange(SIZE) // 150, pair=np.arange(SIZE) // 2)
    predictor = (0.8 * data.x + 0.3 * data.z).to_numpy()
    first = rng.random(SIZE // 2) < expit(predictor[::2] - predictor[1::2])
    data["y"] = np.column_stack([first, ~first]).ravel().astype(int)
    data["again"] = np.where(np.arange(SIZE) % 150 < 60, rng.normal(data.x, 0.4), np.nan)
    data["x"] += rng.normal(0, 0.5, SIZE)
    return bm.LabCalibration(
        f"y ~ {terms}", shift(data), exposure="x", reference="again", study="study", latent="normal", **options
    )


def matched(shift, terms):
    return labs(shift, terms, matched_set="pair")


def biased_labs(shift, terms):
    return labs(shift, terms, lab_bias=True)


def capture(shift, terms):
    rng = np.random.default_rng(4)
    data = covariates(rng)
    animal, occasion = np.nonzero(rng.random((SIZE, 5)) < expit(-1 + 0.5 * data.x + 0.3 * data.z).to_numpy()[:, None])
    log = data.iloc[animal].assign(animal=animal, occasion=occasion + 1)
    log["x"] += rng.normal(0, 0.5, len(log))
    captures = bm.Captures.from_long(shift(log), animal="animal", occasion="occasion")
    return bm.CaptureRecapture(f"~ {terms}", captures, errors={"x": bm.Classical()})


SHIFTS = {
    "reading": ("x + z", {"x": 1e8, "again": 1e8}),
    "covariate": ("x + z", {"z": 1e8}),
    "years": ("x + z + year + I(year**2)", {"year": 2017}),
}
QUICK = {"simex": {"replicates": 20}, "mcmle": {"draws": 200, "mc_se": None}, "mcem": {"draws": 100}}


@cache
def pair(design, kind):
    terms, amounts = SHIFTS[kind]
    return design(lambda data: data, terms), design(
        lambda data: data.assign(**{name: data[name] + amount for name, amount in amounts.items() if name in data}),
        terms,
    )


def cases():
    for design in (regression, linear, pools, labs, matched, biased_labs, capture):
        # A lab's shift is its reading of zero, so there the origin is part of the model.
        for kind in [kind for kind in SHIFTS if (design, kind) != (biased_labs, "reading")]:
            quick = (design, kind) in [(regression, "reading"), (pools, "covariate"), (capture, "years")]
            yield pytest.param(design, kind, marks=[] if quick else pytest.mark.thorough)


def slopes(fit):
    return fit.summary().filter(["N", "x", "z", "I(year ** 2)"], axis=0)


@pytest.mark.thorough
@pytest.mark.parametrize(("design", "kind"), list(cases()))
def test_the_reference_estimators_do_not_feel_the_origin(design, kind):
    near, far = pair(design, kind)
    assert far.methods == near.methods
    for method in near.methods[1:]:
        wanted, found = (model.fit(method, seed=1, **QUICK.get(method, {})) for model in (near, far))
        assert [*map(type, found.warnings)] == [*map(type, wanted.warnings)], method
        tables = [(slopes(wanted), slopes(found))]
        if method not in ("full", "internalized", "two_stage"):
            tables.append((wanted.predict()[:20], found.predict()[:20]))
        # The last digit of a starting value changes which random numbers these two keep.
        limit = 0.3 if method in ("mcmle", "mcem") else 0.02
        for expected, actual in tables:
            gaps = (actual - expected)[["estimate", "sd"]].div(expected.sd, axis=0)
            assert (gaps.abs() < limit).all(axis=None), (method, gaps.abs().max())


@pytest.mark.thorough
@pytest.mark.parametrize(("design", "kind"), list(cases()))
def test_nor_does_the_posterior(design, kind):
    wanted, found = (model.fit(seed=1, draws=500) for model in pair(design, kind))
    assert (found.sampler, [*map(type, found.warnings)]) == ("laplace", [*map(type, wanted.warnings)])
    expected, actual = slopes(wanted), slopes(found)
    # Four Monte Carlo errors of a difference between two medians. The priors of year and its square are for the
    # user's own columns, so those differ a little.
    limit = 4 * 1.25 * np.sqrt(1 / expected.ess + 1 / actual.ess) * expected.sd
    assert ((actual.estimate - expected.estimate).abs() < limit + (expected.index == "N")).all()
