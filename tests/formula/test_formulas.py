"""Arithmetic, splines and limits in a formula, in every place that takes one."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesme as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(400, 4)), columns=["y", "x", "a", "my b"])
DATA = DATA.assign(b=DATA["my b"], k=DATA.a > 0, j=DATA.x > 1, site=np.arange(400) % 20, id=np.arange(400))
NOISY = {"x": bm.Classical(sd=0.3)}
A, B, X = (DATA[name].to_numpy() for name in "abx")


def estimates(formula, data=DATA, errors=None, method="naive"):
    return bm.ErrorRegression(formula, data, errors=errors or {}).fit(method).summary().estimate.to_numpy()


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I((a > 0) + (`my b` > 0))", 1.0 * (A > 0) + (B > 0)),
        ("I((a > 0) - (b > 0))", 1.0 * (A > 0) - (B > 0)),
        ("I(-(a > 0))", -1.0 * (A > 0)),
        ("I((a > 0) * (b > 0) + ((a > 1) | (b > 0.5)))", 1.0 * ((A > 0) & (B > 0)) + ((A > 1) | (B > 0.5))),
        ("I(isin(site, [1, 2]) + isin(site, [2, 3]))", 1.0 * DATA.site.isin([1, 2]) + DATA.site.isin([2, 3])),
        ("exp(a > 0)", np.exp(1.0 * (A > 0))),
        ("center((a > 0) + (b > 0))", 1.0 * (A > 0) + (B > 0) - (A > 0).mean() - (B > 0).mean()),
        ("offset((a > 0) + (b > 0))", 1.0 * (A > 0) + (B > 0)),
    ],
)
def test_truth_values_are_counted(term, values):
    plain = "offset(count)" if term.startswith("offset") else "count"
    fit = bm.ErrorRegression(f"y ~ {term}", DATA, errors={}).fit("naive")
    expected = bm.ErrorRegression(f"y ~ {plain}", DATA.assign(count=values), errors={}).fit("naive")
    assert fit.summary().estimate.to_numpy() == pytest.approx(expected.summary().estimate.to_numpy(), abs=1e-10)
    assert fit.predict(DATA[:9]).estimate.to_numpy() == pytest.approx(expected.predict().estimate[:9].to_numpy())
    assert term.startswith("offset") or term in fit.summary().index


def test_they_are_counted_in_an_outcome_in_categories_and_beside_a_true_value():
    counted = DATA.assign(count=1 * (A > 0) + (B > 0), flags=1 * DATA.k + DATA.j)
    assert estimates("I((a > 0) + (b > 0)) ~ x") == pytest.approx(estimates("count ~ x", counted))
    assert estimates("y ~ C((a > 0) + (b > 0))") == pytest.approx(estimates("y ~ C(count)", counted))
    assert estimates("y ~ I(k + j) + C(k):b + C(j):x") == pytest.approx(
        estimates("y ~ flags + C(k):b + C(j):x", counted)
    )
    with_true = estimates("y ~ I((x > 1) + (a > 0))", errors=NOISY)
    assert with_true == pytest.approx(estimates("y ~ flags", counted))


def test_a_narrow_integer_does_not_wrap_around():
    narrow = DATA.assign(site=DATA.site.astype("int8"))
    formula = "y ~ C(site) + I(site * 100):x"
    assert estimates(formula, narrow) == pytest.approx(estimates(formula))


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("y ~ a + a**2", "I(a**2)"),
        ("y ~ a^2", "I(a**2)"),
        ("y ~ b + (a - 50)^2", "I((a - 50)**2)"),
        ("y ~ a * b**3", "I(b**3)"),
        ("y ~ a + exp(a)**2", "I(exp(a)**2)"),
        ("y ~ a + a:a", "I(a * a)"),
        ("y ~ a*a", "I(a * a)"),
        ("y ~ x + a - `my b`", "I(a - `my b`)"),
        ("y - a ~ b", "I(y - a)"),
        ("y**2 ~ b", "I(y**2)"),
        ("y ~ a + (1 + a**2 | site)", "I(a**2)"),
    ],
)
def test_arithmetic_that_would_vanish_is_refused(formula, meant):
    with pytest.raises(bm.ModelError, match=f"For arithmetic, write {re.escape(meant)};"):
        bm.ErrorRegression(formula, DATA, errors={})


def _simulated(table, **changes):
    return table.attrs["design"](data=table, **(table.attrs["model"] | changes))


@pytest.mark.parametrize(
    "build",
    [
        lambda: bm.ErrorRegression("y ~ x + a", DATA, errors=NOISY, latent=bm.TrueValue(mean="~ a + a^2")),
        lambda: bm.ErrorRegression("y ~ x + a", DATA, errors=NOISY, latent=bm.TrueValue(sd="~ a^2")),
        lambda: bm.ErrorRegression("y ~ x", DATA, errors={"x": bm.Classical(validation="b", depends_on="~ a^2")}),
        lambda: _simulated(bm.simulate_pooled(2, pools=20, seed=1), formula="y ~ x1^2"),
        lambda: _simulated(bm.simulate_pooled(2, pools=20, seed=1), sigma="~ x1^2"),
        lambda: _simulated(bm.simulate_pooled_exposure(pools=30, seed=1), formula="case ~ x + z^2"),
        lambda: _simulated(bm.simulate_labs(people=60, reassays=20, seed=1), formula="y ~ x + w^2"),
        lambda: _simulated(bm.simulate_labs(people=60, reassays=20, seed=1), exposure_model="~ w + w^2"),
        lambda: bm.CaptureRecapture("~ weight^2", bm.Captures.from_strings(bm.datasets.load("deer_mice"))),
    ],
)
def test_it_is_refused_in_every_formula_of_every_design(build):
    with pytest.raises(bm.ModelError, match=r"write I\(\w+\*\*2\)"):
        build()


@pytest.mark.parametrize(
    ("terms", "same"),
    [("(a + b)**2", "a + b + a:b"), ("(a + b + x)^2 - a:x", "a + b + x + a:b + b:x"), ("0 + a - 1", "0 + a")],
)
def test_operators_on_terms_keep_their_meaning(terms, same):
    assert estimates(f"y ~ {terms}") == pytest.approx(estimates(f"y ~ {same}"))


AGES = [19.0, 22, 23, 25, 25, 28, 30, 31, 35, 38, 44, 52, 61, 75]
# R 4.2's predict(ns(ages, ...), c(10, 25, 40, 90)).
FROM_R = {
    "ns(age, df=3)": [
        [0.3699120496, -0.8469039031, 0.4769918535],
        [-0.1858970684, 0.4956923752, -0.2791830619],
        [0.3135992406, 0.4978295779, -0.2226130291],
        [-0.6993166287, 0.4168564920, 1.2824601367],
    ],
    "ns(age, knots=[30, 50], boundary_knots=[20, 70])": [
        [0.19446111707, -0.5833833512, 0.3889222341],
        [-0.08463093537, 0.2788928061, -0.1859285374],
        [0.21424041891, 0.5197787433, -0.3256858288],
        [-1.21428571429, 0.6428571429, 1.5714285714],
    ],
}


@pytest.mark.parametrize("term", FROM_R)
@pytest.mark.parametrize("errors", [{}, {"age": bm.Classical(sd=0.1)}], ids=["exact", "true value"])
def test_the_natural_spline_has_rs_knots_and_basis(term, errors):
    data = pd.DataFrame({"age": AGES, "y": np.sin(AGES)})
    fit = bm.ErrorRegression(f"y ~ {term}", data, errors=errors, latent="normal" if errors else None).fit("naive")
    intercept, *slopes = fit.summary().estimate[:4]
    predicted = fit.predict({"age": [10.0, 25, 40, 90]}, true=True).estimate.to_numpy()
    assert predicted == pytest.approx(intercept + np.array(FROM_R[term]) @ slopes, abs=1e-6)


def test_a_natural_spline_of_tied_values_or_in_rs_spelling():
    tied = DATA.assign(drinks=np.maximum(0, A))
    assert np.isfinite(estimates("y ~ ns(drinks, 4)", tied)).all()
    for term, words in (
        ("ns(a, knots=c(0, 1))", "written as a list"),
        ("ns(a, 3, Boundary.knots=c(0, 1))", "boundary_knots="),
        ("ns(a, knots=[9])", "strictly between"),
        ("ns(j, 3)", "so tied"),
    ):
        with pytest.raises(bm.ModelError, match=words):
            estimates(f"y ~ {term}")


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("id ~ x", {"family": "multinomial"}, "400 categories, which make 798 coefficients"),
        ("id ~ 1", {"family": "multinomial"}, "at most 50 categories"),
        ("site ~ bs(a, df=30)", {"family": "multinomial"}, "589 coefficients"),
        ("y ~ x + (C(id) | site)", {}, "400 effects, and the limit is 30"),
        ("y ~ x + (C(id) || site)", {}, "400 effects"),
        ("y ~ C(site):bs(a, df=40)", {}, "about 761 coefficients"),
    ],
)
def test_no_part_of_a_formula_escapes_its_limits(formula, options, words):
    with pytest.raises(bm.ModelError, match=words):
        bm.ErrorRegression(formula, DATA, errors=NOISY, **options)
