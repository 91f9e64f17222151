"""Each mistake is named when the model is built."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.normal(size=40), "x": RNG.normal(size=40), "age": RNG.uniform(20, 70, 40)})
DATA = DATA.assign(k=RNG.poisson(6, 40), ill=np.arange(40) % 2, g=list("ab") * 20).set_axis(range(100, 140))


def cell(column, value, **others):
    data = DATA.assign(**others).astype({column: object if isinstance(value, str) else float})
    data.loc[107, column] = value
    return {"data": data}


def noise(*arguments, **options):
    return {"errors": {"x": bm.Classical(*arguments, **options)}}


DATA_ERRORS = [
    ({"formula": "y ~ x + agee"}, "'agee', which is not a column. Did you mean 'age'"),
    ({"formula": "y ~ x + bs(Age, df=3)"}, "Did you mean 'age'"),
    ({"formula": "yy ~ x"}, "Did you mean 'y'"),
    (noise(sd="ag"), "Did you mean 'age'"),
    (noise(replicates=["x", "x2"]), "'x2', which is not a column"),
    (cell("age", "n/a"), r"'age' looks like numbers, but has text in row 107 \('n/a'\)"),
    ({"data": DATA.astype({"age": str})}, "'age' looks like numbers, but stores them as text"),
    (cell("age", "<0.5"), r"'age' has values below a detection limit, in row 107 \('<0.5'\)"),
    (cell("y", "high"), "'y' should hold numbers.*row 107"),
    *((cell(column, np.inf), f"'{column}' is infinite in row 107") for column in ("y", "x", "age")),
    (cell("y", np.nan), "'y' is empty in row 107.*missing='drop'"),
    (cell("age", np.nan), "'age' is empty in row 107"),
    (cell("x", np.nan) | {"errors": {"x": bm.Berkson(sd=1)}}, "'x' is empty in row 107"),
    ({"data": DATA.assign(y=np.nan), "missing": "drop"}, "No rows are left"),
    (cell("ill", 2) | {"formula": "ill ~ x", "family": "bernoulli"}, "must be 0 or 1.*row 107"),
    ({"formula": "g ~ x", "family": "bernoulli"}, r"not clear which is the event.*I\(g == 'a'\)"),
    (
        cell("ill", "maybe", ill=["yes", "no"] * 20) | {"formula": "ill ~ x", "family": "bernoulli"},
        "neither 'yes' nor 'no' in row 107",
    ),
    (cell("k", -1) | {"formula": "k ~ x", "family": "poisson"}, "whole number, 0 or more.*row 107"),
    (cell("k", 1.5) | {"formula": "k ~ x", "family": "negative_binomial"}, "whole number.*row 107"),
    (
        cell("k", 99) | {"formula": "proportion(k, 20) ~ x", "family": "binomial"},
        "at most its trials.*row 107",
    ),
    ({"family": "multinomial"}, "a label or a whole number"),
    ({"formula": "log(y) ~ x"}, r"log\(y\) is not finite in rows"),
    (cell("age", 0) | {"formula": "y ~ x + log(age)"}, r"log\(age\) is not finite in row 107"),
    ({"data": DATA.assign(y=1.0)}, "'y' is the same in every row"),
    ({"data": DATA.assign(age=50)}, "'age' is constant"),
    ({"data": DATA.assign(x=2)}, "'x' is constant"),
    ({"data": DATA.assign(g="a"), "formula": "y ~ x + g"}, "'g' is constant"),
    (
        {"data": DATA.assign(months=12 * DATA.age), "formula": "y ~ x + age + months"},
        "'months' is collinear with 'age'",
    ),
    ({"data": DATA.assign(age=3 * DATA.x)}, "'age' is collinear with 'x'"),
    *((cell("g", typo) | {"formula": "y ~ x + g"}, "differ only in case.*row 107") for typo in ("A", "a ", "a.")),
    ({"data": DATA.iloc[:0]}, "no rows"),
    ({"data": DATA.iloc[:3]}, "3 rows for 3 coefficients"),
    ({"data": "no such file.csv"}, "Cannot open"),
    ({"data": 5}, "must be a data frame"),
    ({"data": pd.concat([DATA, DATA.x], axis=1)}, "More than one column is named 'x'"),
    ({"data": DATA.assign(age=pd.date_range("2020", periods=40))}, "'age' holds datetime"),
    ({"data": DATA.assign(x=np.nan)}, "a reading in only 0 rows"),
    ({"data": DATA.assign(x2=DATA.x)} | noise(replicates=["x", "x2"]), "agree exactly"),
    ({"errors": {"g": bm.Classical(sd=1)}}, "For categories, use bm.Misclassified"),
    ({"errors": {"x": bm.Detection(p=0.5)}}, "'x' is not a count"),
    (
        cell("k", 0) | {"errors": {"k": bm.Undercount("Poisson", mu=1, floor=1)}},
        "below its floor of 1 in row 107",
    ),
    (
        cell("k", 2.5) | {"errors": {"k": bm.Undercount("Poisson", mu=1)}, "latent": {"k": "poisson"}},
        "not a whole number.*row 107",
    ),
    (
        cell("age", -1) | {"errors": {"k": bm.Undercount("Poisson", mu="age")}},
        "outside what Poisson allows in row 107",
    ),
    ({"formula": "y ~ log(age)", "errors": {"age": bm.Berkson(sd=10)}}, "could take the true 'age' below 0"),
]
MODEL_ERRORS = [
    ({"errors": {"ex": bm.Classical(sd=1)}}, "'ex', which is not a column. Did you mean 'x'"),
    ({"errors": None}, "errors must say"),
    ({"errors": {"x": 0.3}}, "errors must say"),
    (noise(), "Nothing identifies the error sd of 'x'"),
    ({"data": DATA.assign(x2=np.nan)} | noise(replicates=["x", "x2"]), "Nothing identifies"),
    ({"data": DATA.assign(t=np.nan)} | noise(sd=0.3, validation="t"), "Nothing identifies the error mean"),
    ({"errors": {"x": bm.Undercount("Normal", mu=1, sigma=0.1)}}, "never negative"),
    ({"errors": {"k": bm.Undercount("Binomial", p=0.1, n=bm.Prior("Gamma", mu=5, sigma=1))}}, "whole number"),
    (noise(sd=bm.Prior("HalfFlat")), "proper prior"),
    ({"family": "logistic"}, "valid ones are 'gaussian'"),
    ({"family": "binomial", "formula": "k ~ x"}, r"proportion\(successes, trials\)"),
    ({"formula": "y + k ~ x"}, "two outcomes"),
    ({"formula": "age | cens(ill) ~ x"}, "as Surv"),
    ({"formula": "y | weights(age) ~ x"}, "Weights are of two kinds"),
    ({"formula": "y ~ C(x)"}, "describe it by bm.Misclassified"),
    ({"formula": "y ~ floor(x)"}, "Cannot apply floor"),
    ({"formula": "y ~ log(5 - x)"}, "undefined for some plausible true values"),
    ({"formula": "y ~ log(x + age)"}, "undefined for some plausible true values"),
    ({"formula": "y ~ x + nosuch(age)"}, "nosuch is not one of the functions"),
    ({"formula": "y ~ x + I(age^2)"}, "a power is written with"),
    ({"formula": "y ~ x + I(x^2)"}, "a power is written with"),
    ({"formula": "y ~ x + factor(age)"}, "is written C"),
    ({"formula": "y ~ x +"}, "Cannot read the formula"),
    ({"formula": "x + age"}, "does not have the form"),
    ({"latent": {"x": "lognorm"}}, "Did you mean 'lognormal'"),
    ({"latent": {"age": "normal"}}, "valid ones are 'x'"),
    ({"latent": {"x": "normal"}, "errors": {"x": bm.Berkson(sd=1)}}, "Take it out of latent"),
    ({"priors": {"sigm": 1}}, "Did you mean 'sigma'.*'Intercept', 'x', 'age'"),
    ({"priors": {"sigma": -1}}, "cannot be fixed at -1"),
    ({"priors": {"sigma": bm.Prior("Uniform", lower=-2, upper=-1)}}, "has no mass"),
    ({"priors": {"x": "Normal"}}, "must be a number or a Prior"),
    (
        {"priors": {"error_sd[x]": 0.2}} | noise(sd=bm.Prior("HalfNormal", sigma=0.2)),
        "both in its error model and in priors",
    ),
    ({"data": DATA.assign(sigma=DATA.k), "formula": "y ~ x + sigma"}, "Rename that column"),
    ({"missing": "ignore"}, "'raise', 'drop' and 'impute'"),
]


def build(**changes):
    return bm.ErrorRegression(**{"formula": "y ~ x + age", "data": DATA, **noise(sd=0.3), **changes})


@pytest.mark.parametrize(("changes", "message"), DATA_ERRORS, ids=[message for _, message in DATA_ERRORS])
def test_bad_data(changes, message):
    with pytest.raises(bm.DataError, match=message):
        build(**changes)


@pytest.mark.parametrize(("changes", "message"), MODEL_ERRORS, ids=[message for _, message in MODEL_ERRORS])
def test_bad_model(changes, message):
    with pytest.raises(bm.ModelError, match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.Classical(sd=-0.1), "cannot be negative"),
        (lambda: bm.Berkson(sd=-1), "cannot be negative"),
        (lambda: bm.Classical(sd=np.nan), "finite number"),
        (lambda: bm.Classical(sd=DATA.age), "name that column"),
        (lambda: bm.Classical(replicates="x2"), "two or more different columns"),
        (lambda: bm.Detection(p=75), "probability"),
        (lambda: bm.Undercount("poison", mu=3), "Did you mean 'Poisson'"),
        (lambda: bm.Undercount("Poisson", mean=3), "no parameter 'mean'.*'mu'"),
        (lambda: bm.Undercount("Poisson"), "not defined by no parameters"),
        (lambda: bm.Undercount("Poisson", mu=-3), "outside what Poisson allows"),
        (lambda: bm.Prior("Normal", mu=0, sd=1), "no parameter 'sd'"),
        (lambda: bm.Prior("Normal", mu=0, sigma=-1), "not a distribution"),
        (lambda: bm.Prior("Uniform", lower=2, upper=1), "not a distribution"),
        (lambda: bm.Prior("Poisson", mu=3), "discrete"),
        (lambda: build().fit("simx"), "Did you mean 'simex'"),
        (lambda: build().fit("naive", draws=10), "no option 'draws'"),
        (lambda: build().fit(sampler="gibbs"), "'auto', 'laplace' and 'nuts'"),
        (lambda: build().fit(seed=1.5), "seed must be a whole number"),
        (lambda: build().fit("simex", lambdas=[1]), "at least 2 lambdas"),
        (lambda: build().fit("simex", resamples=50), "se='bootstrap'"),
        (lambda: build(priors={"x": 1}).fit("naive"), "cannot hold 'x' fixed"),
        (lambda: build().update(prior={}), "Did you mean 'priors'"),
        (lambda: build().fit("naive").summary(95), "between 0 and 1"),
        (lambda: build().fit("naive").ratios(), "logit or log link"),
        (lambda: build().fit("naive").latent(), "needs a Bayesian fit"),
        (lambda: build().fit("naive").plot("extrapolation"), "valid ones are 'curve' and 'estimates'"),
        (lambda: build().fit("naive").predict(DATA, truth=True), "Did you mean 'true'"),
    ],
)
def test_bad_argument(make, message):
    with pytest.raises(bm.ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (DATA.assign(g="c"), "category that the model has not seen"),
        (DATA.drop(columns="x"), "'x'"),
        (cell("age", np.nan)["data"], "row 107"),
    ],
)
def test_bad_rows_to_predict(new, message):
    with pytest.raises(bm.DataError, match=message):
        build(formula="y ~ x + age + g").fit("mle").predict(new)


def test_dropped_rows_are_counted_aloud():
    with pytest.warns(bm.DataWarning, match="Dropped 1 of 40 rows.*row 107"):
        model = build(**cell("y", np.nan), missing="drop")
    fit = model.fit("naive")
    assert "Dropped 1 of 40" in repr(fit)
    assert fit.summary().equals(build(data=DATA.drop(107)).fit("naive").summary())


@pytest.mark.parametrize("method", ["bayes", "mle", "naive", "calibration", "simex"])
@pytest.mark.parametrize(
    ("formula", "family", "culprit"),
    [
        ("I(age > 45) ~ w + age", "bernoulli", "age"),
        ("I(x > 0) ~ w", "bernoulli", "w"),
        ("I((g == 'a') * (k > 5)) ~ w + g", "bernoulli", r"g\[T.b\]"),
        ("I((g == 'a') * k) ~ w + g", "poisson", r"g\[T.b\]"),
    ],
)
def test_separation_warns_in_every_method(method, formula, family, culprit):
    model = build(formula=formula, data=DATA.assign(w=DATA.x), family=family, errors={"w": bm.Classical(sd=0.1)})
    with pytest.warns(bm.BayesmeWarning) as caught:
        model.fit(method, seed=1, **{"sampler": "laplace", "draws": 100} if method == "bayes" else {})
    assert any(
        w.category is bm.SeparationWarning and pd.Series([str(w.message)]).str.contains(culprit)[0] for w in caught
    )


def test_error_related_to_the_outcome_warns():
    rng = np.random.default_rng(0)
    true, residual = rng.normal(size=(2, 300))
    data = pd.DataFrame({"y": true + residual, "x": rng.normal(true + 0.3 * residual, 0.4), "t": true})
    with pytest.warns(bm.AssumptionWarning, match="related to the outcome"):
        bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(validation="t", depends_on="~ 1")})
