"""What must change no conclusion."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesme as bm
from tests.cases.regression import Case
from tests.support import assert_same_posterior

seeds = st.integers(0, 10_000)
units = st.floats(-6, 6).map(lambda power: 10**power)
families = st.sampled_from(["gaussian", "bernoulli", "poisson"])


def table(seed, family):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=300)
    true = rng.normal(0.4 * z)
    predictor = 0.5 * true - 0.3 * z
    y = {
        "gaussian": rng.normal(predictor),
        "bernoulli": rng.logistic(predictor) > 0,
        "poisson": rng.poisson(np.exp(predictor)),
    }
    return pd.DataFrame({"y": y[family], "x": rng.normal(true, 0.5), "z": z})


def regression(data, family, sd=0.5):
    return bm.ErrorRegression("y ~ x + z", data, errors={"x": bm.Classical(sd=sd)}, family=family)


def assert_same(first, second):
    assert (np.abs(first.estimate - second.estimate) < 0.005 * first.sd).all()
    assert first.sd.to_numpy() == pytest.approx(second.sd, rel=0.005)


@pytest.mark.thorough
@given(seeds, st.sampled_from(["poisson_under", "halfnormal_under", "classical", "detection"]))
def test_order_and_labels_of_rows(seed, error):
    model = Case("poisson", error, rows=100).model()
    shuffled = model._arguments["data"].sample(frac=1, random_state=seed).set_axis(["same"] * 100)
    for method in ("mle", "calibration"):
        assert_same(model.fit(method).summary(), model.update(data=shuffled).fit(method).summary())


@pytest.mark.thorough
@given(seeds, families, units, units, st.floats(-1000, 1000))
def test_units(seed, family, x_unit, z_unit, origin):
    data = table(seed, family)
    y_unit = z_unit if family == "gaussian" else 1
    converted = data.assign(x=(data.x + origin) * x_unit, z=data.z * z_unit, y=data.y * y_unit)
    first, second = regression(data, family), regression(converted, family, 0.5 * x_unit)
    for method in ("naive", "mle", "calibration", "simex"):
        a, b = (model.fit(method, seed=1).summary().loc[["x", "z"]] for model in (first, second))
        assert_same(a, b.mul([x_unit / y_unit, z_unit / y_unit], axis=0))
    a, b = (model.fit(seed=1, draws=400).idata.posterior["x"] for model in (first, second))
    assert_same_posterior(a, b * x_unit / y_unit)


@pytest.mark.thorough
@given(seeds, families, st.sampled_from(["classical", "berkson", "undercount"]))
def test_as_the_error_vanishes_the_fit_becomes_the_naive_one(seed, family, kind):
    error = {
        "classical": bm.Classical(sd=1e-5),
        "berkson": bm.Berkson(sd=1e-5),
        "undercount": bm.Undercount("HalfNormal", sigma=1e-5),
    }
    model = regression(table(seed, family), family).update(errors={"x": error[kind]})
    naive = model.fit("naive").summary().iloc[:3]
    for method in set(model.methods) - {"naive"}:
        found = model.fit(method, seed=1, **{"draws": 250} if method == "bayes" else {}).summary().iloc[:3]
        # A posterior median is not the mode, and has Monte Carlo error.
        assert (np.abs(found.estimate - naive.estimate) < (0.4 if method == "bayes" else 0.005) * naive.sd).all(), (
            method
        )


@pytest.mark.thorough
@pytest.mark.parametrize("error", [bm.Undercount("Poisson", mu=0), bm.Detection(p=1)])
def test_a_count_with_no_error_is_exact(error):
    model = bm.ErrorRegression("y ~ u", bm.simulate_regression(6, n=200, seed=0), errors={"u": error})
    assert model.fit("mle").summary().estimate["u"] == pytest.approx(
        model.fit("naive").summary().estimate["u"], rel=1e-4
    )
