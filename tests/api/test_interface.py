"""Models and fits as objects: their input, their printing, and what they leave alone."""

import _thread
import os
import pty
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from scipy.special import expit

import bayesme as bm
from bayesme.base.parameters import distributions
from tests.cases.regression import Case
from tests.support import Z


@pytest.fixture(scope="module")
def data():
    return bm.simulate_regression(13, n=200, seed=0)


@pytest.fixture(scope="module")
def model(data):
    return bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Undercount("Poisson", mu=3)}, family="bernoulli")


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(seed=1)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, text=True, stdout=subprocess.PIPE, **options)


def test_import_loads_nothing_heavy():
    code = "import sys, bayesme; print({'pymc', 'pytensor', 'pandas', 'numpy'} & set(sys.modules))"
    assert python(code).stdout.strip() == "set()"


def test_every_public_name_exists_and_has_a_docstring():
    assert all(getattr(bm, name).__doc__ for name in bm.__all__)


def test_a_default_fit_is_long_enough_and_reproducible(model, fit):
    assert fit.idata.posterior["u"].shape == (4, 1000)
    assert fit.summary().ess.min() >= 1000
    assert fit.summary().equals(model.fit(seed=1).summary())
    unseeded = model.fit(draws=100)
    assert unseeded.summary().equals(model.fit(seed=unseeded.seed, draws=100).summary())
    assert not fit.summary().equals(model.fit(seed=2).summary())


def test_results_do_not_depend_on_the_number_of_threads(model, monkeypatch):
    found = []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        fit = model.fit(seed=1, draws=200)
        found.append(
            np.r_[
                fit.summary().estimate,
                fit.latent()["u"].values.ravel(),
                model.fit("simex", seed=1).summary().sd,
            ]
        )
    assert found[0] == pytest.approx(found[1], rel=1e-6)


def test_any_table_gives_the_same_fit(model, data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    expected = model.fit("naive").summary()
    plain = data.to_dict("list")
    for other in (
        tmp_path / "data.csv",
        str(tmp_path / "data.csv"),
        pl.DataFrame(plain),
        pa.table(plain),
        plain,
        data.convert_dtypes(),
    ):
        pd.testing.assert_frame_equal(model.update(data=other).fit("naive").summary(), expected)


def test_the_users_frame_and_the_model_do_not_touch_each_other(data):
    mine = data.copy()
    model = bm.ErrorRegression(data=mine, **data.attrs["model"])
    before = [model.fit(method, seed=1).predict(mine.iloc[:3]) for method in model.methods]
    pd.testing.assert_frame_equal(mine, data)
    mine.loc[:, "u"] = 0.0
    pd.testing.assert_frame_equal(model.update().fit("naive").predict(data.iloc[:3]), before[2])
    with pytest.raises(AttributeError, match="update"):
        model.formula = "y ~ 1"


def test_ctrl_c_leaves_the_model_usable(model, fit, request):
    # A shell's background job starts with Ctrl-C ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    threads = threading.active_count()
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(seed=1, draws=500_000)
    timer.join()
    assert threading.active_count() == threads
    assert model.fit(seed=1).summary().equals(fit.summary())


def test_progress_shows_in_a_terminal_and_not_in_a_log():
    code = "import time\nfrom bayesme.base.progress import stage\n"
    code += "with stage('Brief'): pass\nwith stage('Long', 1): time.sleep(3)"
    assert python(code, stderr=subprocess.PIPE).stderr == ""
    ours, theirs = pty.openpty()
    python(code, stderr=theirs, env=os.environ | {"TERM": "xterm"})
    shown = os.read(ours, 10_000).decode(errors="ignore")
    assert "Long" in shown
    assert "Brief" not in shown


def test_ratios_are_the_exponentials_of_the_summary(model, fit):
    for result in (fit, model.fit("mle")):
        slope, ratios = result.summary(0.9).loc["u"], result.ratios({"u": -2}, level=0.9)
        assert list(ratios.index) == ["u", "v"]
        assert ratios.loc["u"].tolist() == pytest.approx([*np.exp(-2 * slope[["estimate", "upper", "lower"]]), -2])
    with pytest.raises(bm.ModelError, match="valid ones are 'u' and 'v'"):
        fit.ratios({"age": 10})


def test_prediction_at_true_values(model, fit):
    draws = fit.idata.posterior
    expected = pd.Series(expit(draws["Intercept"] + 10 * draws["u"] + draws["v"]).values.ravel())
    found = fit.predict({"u": [10], "v": [1]}, true=True).iloc[0]
    assert found.tolist() == pytest.approx(
        [expected.median(), expected.std(ddof=1), *expected.quantile([0.025, 0.975])]
    )


def test_naive_prediction_is_statsmodels(model, data):
    import statsmodels.formula.api as smf

    expected = smf.logit("y ~ u + v", data).fit(disp=0).get_prediction(data).summary_frame()
    assert model.fit("naive").predict().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-5)


def test_multinomial_results_are_labelled_by_category():
    fit = Case("multinomial", rows=200).model().fit("mle")
    chances = fit.predict({"u": [5.0, 9.0], "z": [0, 0]}, true=True).estimate.unstack()
    assert list(chances.columns) == ["a", "b", "c"]
    assert chances.sum(axis=1).tolist() == pytest.approx([1, 1])
    odds = chances["b"] / chances["a"]
    assert odds[1] / odds[0] == pytest.approx(fit.ratios({"u": 4}).estimate["u[b]"])


def test_true_values_carry_the_users_labels(model, data):
    labels = [f"site {i // 2}" for i in range(200)]
    true = model.update(data=data.set_axis(labels)).fit(seed=1, draws=100).latent()
    assert true["u"].dims == ("chain", "draw", "unit")
    assert true["unit"].values.tolist() == labels
    assert (true["u"] >= data.u.to_numpy()).all()


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial", "error": "floored", "latent": "negative_binomial"},
        {"family": "multinomial", "error": "detection"},
        {"family": "negative_binomial", "error": "halfnormal_floored", "latent": "mixture"},
        {"family": "gaussian", "error": "gamma_over", "latent": "lognormal"},
        {"family": "poisson", "error": "berkson"},
    ],
    ids=lambda options: options["family"],
)
def test_prior_predictive_is_the_generative_model(options):
    """With the parameters pinned, it must give what the independent simulator of the test cases gives."""
    case = Case(**options, rows=1500)
    pinned = case.truth | {"Intercept" if "Intercept" in case.truth else "Intercept[b]": None}
    pinned = {
        name: bm.Prior("Normal", mu=case.truth[name], sigma=1e-6) if value is None else value
        for name, value in pinned.items()
    }
    tree = case.model(priors=pinned).prior_predictive(draws=20, seed=1)
    for name, simulated in tree.prior_predictive.items():
        observed = tree.observed_data[name].values
        assert np.array_equal(np.isnan(simulated[0, 0]), np.isnan(observed))
        assert stats.ks_2samp(simulated.values.ravel(), observed, nan_policy="omit").pvalue > 1e-4, name


def test_the_default_intercept_prior_is_for_the_average_row(model, data):
    prior = model.prior_predictive(draws=4000, seed=1).prior
    centred = prior["Intercept"] + (data.u.mean() + 3) * prior["u"] + data.v.mean() * prior["v"]
    assert float(centred.std()) == pytest.approx(2.5, rel=Z / np.sqrt(2 * 4000))


def test_a_prior_is_cut_to_its_parameters_range(data):
    model = bm.ErrorRegression(
        "v ~ u",
        data,
        errors={"u": bm.Classical(sd=1)},
        priors={"sigma": bm.Prior("Normal", mu=0, sigma=1), "u": bm.Prior("Uniform", lower=0.5, upper=0.6)},
    )
    assert "truncated to (0, inf)" in model.priors.distribution["sigma"]
    assert (model.prior_predictive(seed=1).prior["sigma"] > 0).all()
    slope = model.fit(seed=1).idata.posterior["u"]
    assert ((slope > 0.5) & (slope < 0.6)).all()


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("StudentT", {"nu": 3, "mu": 1, "sigma": 2}, stats.t(3, 1, 2)),
        ("Gamma", {"mu": 3, "sigma": 1.5}, stats.gamma(4, scale=0.75)),
        ("Beta", {"alpha": 2, "beta": 5}, stats.beta(2, 5)),
        ("HalfCauchy", {"beta": 2}, stats.halfcauchy(scale=2)),
        ("TruncatedNormal", {"mu": 0, "sigma": 1, "lower": 0.1, "upper": 2}, stats.truncnorm(0.1, 2)),
        ("Weibull", {"alpha": 2, "beta": 3}, stats.weibull_min(2, scale=3)),
        ("Laplace", {"mu": 0, "b": 2}, stats.laplace(0, 2)),
    ],
)
def test_priors_are_pymcs(name, parameters, law):
    prior = bm.Prior(name, **parameters)
    assert distributions.evaluate("log_density", name, prior.parameters, 0.4) == pytest.approx(law.logpdf(0.4))
    assert [distributions.evaluate(end, name, parameters) for end in ("lower", "upper")] == pytest.approx(law.support())


def test_printing_says_what_was_modelled_and_keeps_names_as_text(data):
    name = "<b>$a/b$"
    model = bm.ErrorRegression(
        f"y ~ `{name}` + v",
        data.rename(columns={"u": name}),
        errors={name: bm.Undercount("Poisson", mu=3)},
        family="bernoulli",
    )
    fit = model.fit(seed=1, draws=250)
    for heading in ("Outcome", "Measurement", "True values", "Priors", "logit link", "reading = true - d"):
        assert heading in repr(model)
    for shown in (model, fit):
        assert name in repr(shown)
        assert "&lt;b&gt;$a/b$" in shown._repr_html_()
        assert name not in shown._repr_html_()
    assert "<b>$a÷b$" in fit.idata.posterior
    for figure in (fit.plot(), fit.diagnostics().plot()):
        figure.canvas.draw()


def test_compare_estimates(model, fit):
    naive = model.fit("naive")
    table = bm.compare_estimates({"bayes": fit, "naive": naive}, level=0.8)
    assert table.index.tolist() == [(p, f) for p in ("Intercept", "u", "v") for f in ("bayes", "naive")]
    assert table.loc["u", "naive"].tolist() == naive.summary(0.8).loc["u"].tolist()
    assert len(bm.compare_estimates({"bayes": fit, "naive": naive}, parameters="true_intercept[u]")) == 1
    with pytest.raises(bm.ModelError, match="dict of fits"):
        bm.compare_estimates([fit, naive])


@pytest.mark.thorough
def test_the_demo_prints_the_three_answers_beside_the_held_out_one():
    import statsmodels.formula.api as smf
    from typer.testing import CliRunner

    from bayesme.cli.commands import app

    lines = CliRunner().invoke(app, ["demo"], catch_exceptions=False).output.splitlines()
    rows = {
        line.split()[0]: [float(x) for x in line.split()[-4:]]
        for line in lines
        if line.rstrip()[-1:].isdigit() and line.startswith("  ")
    }
    truth = smf.ols("weight ~ height + age + sex", bm.datasets.load("nhanes")).fit().params["height"]
    assert rows["measured"][0] == pytest.approx(truth, abs=1e-4)
    assert rows["naive"][3] < truth
    assert rows["Bayesian"][2] < truth < rows["Bayesian"][3]
    assert rows["Bayesian"][1] < rows["validated"][1]
