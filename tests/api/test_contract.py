"""Every public method of a model and of a fit, on every design."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure

import bayesme as bm
from bayesme.base.graphs import blocks
from tests.cases import designs

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


def units(fit):
    return len(fit.model._observations.labels)


def ordered(table):
    table = table.dropna()
    return len(table) > 0 and table.estimate.between(table.lower, table.upper).all()


def verdict(found):
    shaped = isinstance(found.ok, bool) and isinstance(found.table, pd.DataFrame) and bool(found.message)
    return shaped and isinstance(found.plot(), Figure)


def saved(fit):
    fit.save("fit.nc")
    return str(bm.load("fit.nc")) == str(fit)


def reported(fit):
    fit.report("report.html", others={})
    with open("report.html", encoding="utf-8") as page:
        return "<h2>Answer" in page.read()


def ratios(fit):
    if fit.model._ratio is None:
        with pytest.raises(bm.ModelError, match="Ratios need a logit or log link"):
            fit.ratios()
        return True
    table = fit.ratios()
    return np.allclose(np.log(table.estimate), fit.summary().estimate[table.index], atol=1e-3)


def has_no_groups(fit):
    with pytest.raises(bm.ModelError, match="no group effects"):
        fit.group_effects()
    return True


MODEL = {
    "fit": lambda model: all(model.fit(method, seed=1).method == method for method in model.methods[1:]),
    "formula": lambda model: "~" in model.formula,
    "methods": lambda model: model.methods[:3] == ("bayes", "mle", "naive"),
    "priors": lambda model: list(model.priors.columns) == ["distribution", "source"],
    "prior_predictive": lambda model: isinstance(model.prior_predictive(draws=5, seed=1).plot(), Figure),
    "to_pymc": lambda model: isinstance(model.to_pymc(), pm.Model),
    "update": lambda model: str(model.update()) == str(model),
}
FIT = {
    "aic": lambda fit: not hasattr(fit, "aic") and np.isfinite(fit.model.fit("mle").aic),
    "check": lambda fit: verdict(fit.check()),
    "diagnostics": lambda fit: verdict(fit.diagnostics()),
    "group_effects": has_no_groups,
    "to_arviz": lambda fit: "prior_predictive" in fit.to_arviz(draws=5).children,
    "idata": lambda fit: fit.idata.log_likelihood.sizes["unit"] == units(fit),
    "latent": lambda fit: dict(fit.latent(draws=3).sizes).items() >= {"chain": 4, "draw": 3}.items(),
    "log_likelihood": lambda fit: np.isfinite(fit.model.fit("naive").log_likelihood),
    "loo": lambda fit: fit.loo(refits=0).elpd_i.size == units(fit),
    "plot": lambda fit: isinstance(fit.plot(), Figure),
    "predict": lambda fit: ordered(fit.predict()),
    "prior_sensitivity": lambda fit: verdict(fit.prior_sensitivity()),
    "ratios": ratios,
    "report": reported,
    "sampler": lambda fit: fit.sampler == "laplace",
    "save": saved,
    "summary": lambda fit: ordered(fit.summary()) and fit.summary().ess.min() >= 1000,
}


def test_no_public_method_is_left_out():
    for kind, checks in ((bm.Model, MODEL), (bm.Fit, FIT)):
        assert {name for name in dir(kind) if not name.startswith("_")} == set(checks)


@pytest.mark.parametrize("design", designs.BUILDERS)
def test_every_public_method(design, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = designs.fitted(design)
    assert [name for name, holds in MODEL.items() if not holds(fit.model)] == []
    assert [name for name, holds in FIT.items() if not holds(fit)] == []


@pytest.mark.thorough
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_a_second_fit_with_other_data_and_priors_builds_no_graph(design):
    first, second = designs.model(design), designs.model(design, designs.model(design)._observations.labels[3])
    slope = next(p.name for p in first._space.free if p.role == "coefficient" and not p.centring)
    first.update(priors={slope: bm.Prior("Normal", mu=0, sigma=2)}).fit(seed=1, draws=100)
    built = blocks._function.cache_info().misses
    second.update(priors={slope: bm.Prior("Normal", mu=0.1, sigma=1)}).fit(seed=2, draws=100)
    assert blocks._function.cache_info().misses == built
