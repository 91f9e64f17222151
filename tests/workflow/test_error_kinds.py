"""What a fit can do, whatever the kind of its error."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.api.model import fittable
from bayesme.cli import app
from bayesme.studies.repeats import build
from bayesme.workflow.plots import kinds
from evidence.kinds import KINDS, study
from tests.engine.test_error_kinds import trapping
from tests.support import assert_near_truth

QUICK = ["noisy exposure, misclassified confounder", "numeric outcome, systematic"]
BROAD = ["misclassified, three categories", "misclassified outcome", "differential", "outside study", "limit alone"]
BROAD += ["multiplicative"]


def marked(kind):
    return pytest.param(
        kind, marks=[] if kind in QUICK else pytest.mark.thorough if kind in BROAD else pytest.mark.slow
    )


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [marked(kind) for kind in KINDS])
def test_the_whole_workflow(kind, tmp_path):
    model = build(data := study(3, kind, 300))
    fit = model.fit(seed=1, draws=250)
    assert_near_truth(fit, data.attrs["truth"])
    assert fit.check().table.p.min() > 0.001
    assert len(fit.loo(refits=0).elpd_i) == 300
    assert fit.prior_sensitivity().table.notna().all(axis=None)
    assert set(fit.latent(draws=5)) == set(data.attrs["model"]["errors"])
    assert fit.to_arviz(draws=5).posterior_predictive["y"].shape == (4, 5, 300)
    if "differential" in kind:
        with pytest.raises(bm.ModelError, match="true=True"):
            fit.predict(data[:3])
        with pytest.raises(bm.ModelError, match="score='all'"):
            fit.loo(score="outcome")
    else:
        assert fit.predict(data[:3]).notna().all(axis=None)
    for name in kinds(results_of(fit)):
        assert fit.plot(name).axes
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    again = bm.load(tmp_path / "fit.nc")
    assert again.summary().equals(fit.summary())
    assert repr(again.model) == repr(model)
    again.report(tmp_path / "report.html", others={})
    assert "true values" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.thorough
def test_a_trapping_study_with_a_misjudged_sex(tmp_path):
    _, captures, males = trapping(300, 2)
    errors = {"sex": bm.Misclassified(), "weight": bm.Classical(scale="log")}
    model = bm.CaptureRecapture("~ weight + sex", captures, errors=errors)
    assert model.methods == ("bayes", "mle", "naive")
    fit, best = model.fit(seed=1, draws=250), model.fit("mle")
    for own in (fit, best):
        assert_near_truth(own, {"N": 300, "N[sex=m]": males, "sensitivity[sex]": 0.85, "error_sd[weight]": 0.2})
    assert best.summary().sd["N[sex=m]"] == pytest.approx(fit.summary().sd["N[sex=m]"], rel=0.25)
    assert fit.latent(draws=5)["sex"].attrs["categories"] == ["f", "m"]
    assert fit.predict({"weight": [2.0, 2.0], "sex": ["f", "m"]}).estimate.is_monotonic_increasing
    assert fit.check().table.p.min() > 0.001
    fit.save(tmp_path / "fit.nc", log_likelihood=False)
    bm.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    assert "misclassified category" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_analysis_file_takes_an_outside_study_and_a_matrix(tmp_path):
    data = study(1, "outside study", 200)
    data.assign(c=np.resize(["a", "b", "b"], 200)).to_csv(tmp_path / "main.csv", index=False)
    data.attrs["model"]["errors"]["x"].validation.table.to_csv(tmp_path / "other.csv", index=False)
    (tmp_path / "a.toml").write_text("""
design = "ErrorRegression"
formula = "y ~ x + c"
data = "main.csv"
family = "bernoulli"
methods = ["mle"]
errors.x = {model = "Systematic", validation = {table = "other.csv", true = "gold"}}
errors.c = {model = "Misclassified", matrix = {a = {a = 0.9, b = 0.1}, b = {a = 0.05, b = 0.95}}}
""")
    result = CliRunner().invoke(app, ["fit", str(tmp_path / "a.toml")])
    assert result.exit_code == 0, result.output
    loaded = bm.load(next(tmp_path.rglob("*.nc")))
    assert {"c[T.b]", "error_slope[x]"} <= set(loaded.summary().index)
    assert "66 other validated rows" in repr(loaded.model)


def test_a_simulated_reading_follows_the_simulated_outcome():
    model = fittable(build(study(1, "differential", 400)))
    values = dict(zip(model.space.names, model.space.starts, strict=True)) | {"x": 0.0, "error_shift[x, y]": 5.0}
    new = model.simulate(np.array([list(values.values())] * 2), np.random.default_rng(1))
    assert new["x"][1][new["y"][1] == 1].mean() - new["x"][1][new["y"][1] == 0].mean() == pytest.approx(5, abs=0.6)


def test_a_sweep_of_two_parameters_finds_where_the_conclusion_holds():
    counts = pd.DataFrame({"case": [1, 1, 0, 0], "smoker": [1, 0, 1, 0], "n": [120, 180, 150, 350]})
    model = bm.ErrorRegression("case ~ smoker", counts, errors={}, family="bernoulli", frequency="n")

    def recall(cases, controls):
        data = counts.assign(sensitivity=np.where(counts.case, cases, controls))
        return {"data": data, "errors": {"smoker": bm.Misclassified("sensitivity", 1)}}

    grid = {(a, b): recall(a, b) for a in (0.5, 0.75, 1.0) for b in (0.5, 0.75, 1.0)}
    swept = bm.sensitivity(model, grid, label=("in cases", "in controls"), method="mle", parameters="smoker")
    holds = swept.holds["smoker"]
    assert (holds.index.name, holds.columns.name) == ("in cases", "in controls")
    # The corrected shares of smokers are 0.4 and 0.3, each over its sensitivity.
    assert holds.to_numpy().tolist() == [[True, True, True], [False, True, True], [False, False, True]]
    assert "above zero for 6 of the 9" in swept.message
    assert swept.plot().axes[0].get_xlabel() == "in cases"
    with pytest.raises(bm.ModelError, match="label"):
        bm.sensitivity(model, grid, label=("one",), method="mle")
