"""Saved fits: whole, safe to write, and readable by every later release."""

import hashlib
import json
import os
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.api.model import fittable
from bayesme.api.storage.codec import RECORDS
from bayesme.base.files import write_whole
from bayesme.building.rough.true_values import MomentEstimates
from tests.cases import designs

SAVED = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


@pytest.mark.thorough
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_every_method_comes_back_whole(tmp_path, design):
    model, path = designs.fitted(design).model, tmp_path / "fit.nc"
    for method in model.methods:
        fit = designs.fitted(design) if method == "bayes" else model.fit(method, seed=1)
        fit.save(path)
        loaded = bm.load(path)
        loaded.save(path)
        assert str(bm.load(path)) == str(fit)
        pd.testing.assert_frame_equal(pd.DataFrame(loaded.summary()), pd.DataFrame(fit.summary()))
        if method in ("bayes", "mle", "simex"):
            pd.testing.assert_frame_equal(pd.DataFrame(loaded.predict()), pd.DataFrame(fit.predict()))
            assert loaded.plot().axes
        if method == "bayes":
            xr.testing.assert_identical(loaded.latent(draws=5), fit.latent(draws=5))
            assert loaded.loo(refits=0).elpd == fit.loo(refits=0).elpd
            assert loaded.diagnostics().table.equals(fit.diagnostics().table)
            assert az.loo(az.from_netcdf(path)).n_data_points == len(model._observations.labels)
    assert str(loaded.model.update().fit("naive", seed=1)) == str(model.fit("naive", seed=1))


def test_every_kind_of_column_index_and_error_survives(tmp_path):
    data = bm.simulate_regression(5, n=40, seed=1).assign(
        level=pd.Categorical(["b", "a"] * 20, ["b", "a"], ordered=True),
        text=["=1+1", None] * 20,
        whole=pd.array([1, None] * 20, dtype="Int64"),
        flag=[True, False] * 20,
        when=pd.date_range("2024-01-01", periods=40, tz="Europe/Oslo"),
        mixed=[1, "a", 2.5, None] * 10,
    )
    data.index = pd.MultiIndex.from_product([["x", "y"], range(20)], names=["site", None])
    error = bm.Undercount("Poisson", mu=bm.Prior("Gamma", alpha=15, beta=10))
    fit = bm.ErrorRegression("y ~ u + level + I(v / 2)", data, errors={"u": error}, priors={"sigma": 3}).fit(
        seed=1, draws=100, sampler="laplace"
    )
    fit.save(tmp_path / "fit.nc", keep="all")
    loaded = bm.load(tmp_path / "fit.nc")
    assert list(loaded.model._arguments["data"]) == list(data)
    assert (str(loaded), str(loaded.model)) == (str(fit), str(fit.model))
    for name, column in loaded.model._arguments["data"].items():
        assert column.dropna().to_dict() == data[name].dropna().to_dict()


def test_a_failed_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    path, fit = tmp_path / "fit.nc", designs.fitted("pooled")
    fit.save(path)
    before = path.read_bytes()
    for failure in (OSError(28, "No space left on device"), KeyboardInterrupt()):

        def fail(descriptor, failure=failure):
            raise failure

        monkeypatch.setattr(os, "fsync", fail)
        with pytest.raises(type(failure)):
            fit.model.fit("naive").save(path)
        assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["fit.nc"])


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_the_draft_of_a_killed_save_goes_at_the_next_but_not_one_being_written(tmp_path):
    code = (
        "import os, sys, time; from bayesme.base.files import write_whole;"
        "os.fsync = lambda _: (print(flush=True), time.sleep(60)); write_whole(sys.argv[1], b'new')"
    )
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.nc"], stdout=subprocess.PIPE) as saving:
        saving.stdout.readline()
        write_whole(tmp_path / "b.nc", b"other")
        assert len(list(tmp_path.glob(".*.part"))) == 1
        saving.kill()
    write_whole(tmp_path / "b.nc", b"other")
    assert os.listdir(tmp_path) == ["b.nc"]


def test_damage_and_newer_formats_are_named(tmp_path):
    path = tmp_path / "fit.nc"
    designs.fitted("pooled").save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content in (whole[:middle], b"", b"a,b\n1,2\n", whole[:middle] + bytes(64) + whole[middle + 64 :]):
        path.write_bytes(content)
        with pytest.raises(bm.DataError, match="damaged"):
            bm.load(path)
    path.write_bytes(whole)
    tree = xr.load_datatree(path)
    tree.attrs["bayesme_format"] = 99
    tree.to_netcdf(path)
    with pytest.raises(bm.DataError, match=r"format 99.*Upgrade"):
        bm.load(path)


def test_a_formula_in_a_file_runs_no_code(tmp_path):
    path = tmp_path / "fit.nc"
    designs.fitted("pooled").model.fit("naive").save(path)
    tree, attack = xr.load_datatree(path), f"I(open({str(tmp_path / 'ran')!r}, 'w').write('x'))"
    text = (
        tree["bayesme"]["record"].values.tobytes().replace(b'["x1", "lookup"]', json.dumps([attack, "python"]).encode())
    )
    tree["bayesme"] = xr.Dataset(
        {"record": ("byte", np.frombuffer(text, np.uint8))}, attrs={"sha256": hashlib.sha256(text).hexdigest()}
    )
    tree.to_netcdf(path)
    with pytest.raises(bm.ModelError, match="may run"):
        bm.load(path)
    assert not (tmp_path / "ran").exists()


def assert_as_it_was(fit, expected):
    """The earliest files have only their estimates."""
    if "units" not in expected:
        return
    assert len(fit.model._observations.labels) == expected["units"]
    assert fit.model.priors.distribution.to_dict() == expected["priors"]
    results = results_of(fit)
    likelihood = fittable(fit.model).likelihood.at(results.integration_level)
    if "log_likelihood" in expected:
        found = likelihood.total(results.chains.flat[[0, 50, 99]])
        np.testing.assert_allclose(found, expected["log_likelihood"], atol=0.05)
    if "maximum" in expected:
        assert likelihood.total(results.point[None])[0] == pytest.approx(expected["maximum"], abs=0.05)
    if "lower" in expected:
        np.testing.assert_allclose(fit.summary().lower, list(expected["lower"].values()))
        assert [str(warning) for warning in fit.warnings] == expected["warnings"]
    if expected["predicted"]:
        predicted = fit.predict(**expected.get("predict_options", {}))
        np.testing.assert_allclose(predicted.estimate[:4], expected["predicted"], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["normal-skewed-question-mark", "lognormal", "poisson", "validation-without-outcome"])
def test_a_change_of_default_changes_no_saved_fit(tmp_path, monkeypatch, name):
    old, new = SAVED / f"format1-{name}.nc", tmp_path / "fit.nc"
    fit = bm.load(old).model.update().fit(seed=1, chains=2, draws=50)
    fit.save(new)
    bm.load(old).save(again := tmp_path / "again.nc")
    law, others = MomentEstimates.default_family, {"normal": "lognormal", "lognormal": "normal", "poisson": "normal"}
    # Some validated true values are negative.
    others |= {"normal": "mixture"} if name == "validation-without-outcome" else {}
    monkeypatch.setattr(MomentEstimates, "default_family", lambda estimates: others[law(estimates)])
    monkeypatch.setattr("bayesme.base.parameters.defaults.PRIOR_WIDTH", 7.0)
    assert str(fit.model.update()) != str(fit.model)
    for path in (old, again):
        assert_as_it_was(bm.load(path), json.loads(old.with_suffix(".json").read_text()))

    assert bm.load(new).summary().equals(fit.summary())
    assert str(bm.load(new).model) == str(fit.model)


@pytest.mark.parametrize("design", designs.BUILDERS)
def test_loading_reads_chooses_and_refuses_nothing(tmp_path, design):
    fit = designs.fitted(design)
    fit.save(tmp_path / "fit.nc")
    resolving, called = str(Path(bm.__file__).parent / "resolve"), set()

    def note(frame, event, argument):
        if event == "call" and frame.f_code.co_filename.startswith(resolving):
            called.add(Path(frame.f_code.co_filename).parent.name)

    sys.setprofile(note)
    try:
        loaded = bm.load(tmp_path / "fit.nc")
    finally:
        sys.setprofile(None)
    # A Captures is made again, as an argument for update().
    assert called <= {"captures"}
    assert str(loaded.model) == str(fit.model)


@pytest.mark.thorough
def test_a_saved_fit_outlasts_a_change_in_the_numbers_of_nodes(tmp_path, monkeypatch):
    data = bm.simulate_regression(1, n=300, seed=1).assign(y=lambda rows: 1 * (rows.y > rows.y.median()))
    fit = bm.ErrorRegression("y ~ I(u**2)", data, errors={"u": bm.Classical(sd=0.8)}, family="bernoulli").fit(seed=1)
    fit.save(tmp_path / "fit.nc")
    expected, level = fit.loo(refits=0).elpd, results_of(fit).integration_level
    assert results_of(bm.load(tmp_path / "fit.nc")).integration_level == level

    # Every rule up to the fit's own is now a wrong one, and the next is what that was.
    blocks = bm.ErrorRegression._blocks

    def other_rules(model, at):
        wrong = [replace(b, data={**b.data, "y": 1 - b.data["y"]}) for b in blocks(model, 0)]
        return blocks(model, at - 1) if at > level else wrong if at == level else blocks(model, 0)

    monkeypatch.setattr(bm.ErrorRegression, "_blocks", other_rules)
    loaded = bm.load(tmp_path / "fit.nc")
    assert results_of(loaded).integration_level == level + 1
    assert loaded.loo(refits=0).elpd == pytest.approx(expected, abs=0.01)


def test_the_stored_records_have_the_fields_of_this_format():
    """A change here needs a new format, and a migration."""
    pinned = json.loads(SAVED.with_name("format_3.json").read_text())
    assert {name: [entry.name for entry in fields(kind)] for name, kind in RECORDS.items()} == pinned


def test_a_file_without_the_log_likelihood_is_small_and_as_good(tmp_path):
    fit, small, whole = designs.fitted("regression"), tmp_path / "small.nc", tmp_path / "whole.nc"
    fit.save(small, log_likelihood=False)
    fit.save(whole)
    assert "log_likelihood" not in xr.load_datatree(small)
    assert bm.load(small).loo(refits=0).elpd == fit.loo(refits=0).elpd
    (kept,), (exact,) = (tree.log_likelihood.data_vars.values() for tree in (az.from_netcdf(whole), fit.idata))
    assert np.abs(kept - exact).max() < 4e-5
    assert whole.stat().st_size - small.stat().st_size < exact.nbytes / 3


# The quick tests open every seventh file, which takes in each format.
SAVED_FITS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.thorough] if position % 7 else [])
    for position, path in enumerate(sorted(SAVED.glob("*.nc")))
]


@pytest.mark.parametrize("path", SAVED_FITS)
def test_fits_saved_by_earlier_releases_open(path, tmp_path):
    """Never regenerate these. A new format adds files of its own."""
    fit, expected = bm.load(path), json.loads(path.with_suffix(".json").read_text())
    # Saved again, it has only the columns that it uses, which must be all that it needs.
    fit.save(tmp_path / "again.nc", log_likelihood=False)
    again = bm.load(tmp_path / "again.nc")
    assert (str(again), str(again.model)) == (str(fit), str(fit.model))
    assert_as_it_was(again, expected)
    np.testing.assert_allclose(fit.summary().estimate[list(expected["estimate"])], list(expected["estimate"].values()))
    assert_as_it_was(fit, expected)
    if "lower" not in expected:
        assert np.isfinite(fit.predict().estimate).any()
    assert fit.plot().axes
    assert fit.model.fit("naive" if "naive" in fit.model.methods else "mle").summary().estimate.notna().all()
    if "elpd" in expected:
        assert fit.loo(refits=0).elpd == pytest.approx(expected["elpd"], abs=0.2)
    if fit.method == "bayes" and "Measurement" in str(fit.model):
        assert fit.latent(draws=2).sizes["draw"] == 2


@pytest.mark.thorough
def test_a_new_process_gives_the_same_summary(tmp_path):
    fit = designs.fitted("capture")
    fit.save(tmp_path / "fit.nc")
    code = "import sys, bayesme as bm; fit = bm.load(sys.argv[1]); fit.latent(draws=2); print(fit)"
    assert subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.nc"], capture_output=True, text=True, check=True
    ).stdout.strip() == str(fit)
