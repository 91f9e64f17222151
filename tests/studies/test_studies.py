"""A study's figures, its failures, and its results on disk."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats

import bayesme as bm
from tests.support import Z

SLOPE, ROWS = 0.5, 20


def exact_line(seed, slope=SLOPE, broken=0.0):
    """A user's simulator, for which least squares has known properties."""
    rng = np.random.default_rng(seed)
    x = np.tile([-1.0, 1.0], ROWS // 2) * np.sqrt(np.linspace(0.5, 1.5, ROWS))
    data = pd.DataFrame({"x": x, "y": rng.normal(slope * x)})
    if rng.random() < broken:
        data.loc[0, "y"] = np.nan
    model = {"formula": "y ~ x", "errors": {"x": bm.Classical(sd=0.01)}}
    data.attrs = {"design": bm.ErrorRegression, "model": model, "truth": {"x": slope}}
    return data


def run(settings=None, simulator=exact_line, **options):
    options = (
        {"methods": ["naive"], "repeats": 6, "seed": 1} | ({} if "executor" in options else {"workers": 1}) | options
    )
    return bm.studies.run(simulator, settings or {}, **options)


@pytest.mark.thorough
def test_the_summary_and_its_monte_carlo_errors_are_those_of_theory():
    count, sd = 300, ROWS**-0.5
    row, critical = run(repeats=count).summary().iloc[0], stats.t.ppf(0.975, ROWS - 2)
    power = stats.nct.sf(critical, ROWS - 2, SLOPE / sd)
    mean_se = sd * stats.chi.mean(ROWS - 2) / np.sqrt(ROWS - 2)
    expected = {"bias": 0, "sd": sd, "rmse": sd, "coverage": 0.95, "power": power}
    for name, value in (expected | {"mean_se": mean_se, "width": 2 * critical * mean_se}).items():
        assert abs(row[name] - value) < Z * row[f"{name}_mcse"], name
    spreads = {"bias": sd, "sd": sd / 2**0.5, "rmse": sd / 2**0.5, "power": np.sqrt(power * (1 - power))}
    for name, spread in spreads.items():
        assert row[f"{name}_mcse"] == pytest.approx(spread / count**0.5, rel=0.3), name


def test_failed_fits_are_kept_counted_and_shown():
    with pytest.warns(bm.ConvergenceWarning, match=r"of 12 fits by 'naive' failed.*'y' is empty"):
        study = run({"broken": 0.5}, repeats=12)
    failed = [exact_line(seed, broken=0.5).y.isna().any() for seed in study.seed]
    assert (study.failure != "").tolist() == failed
    assert study.summary()[["repeats", "failed"]].iloc[0].tolist() == [12, sum(failed)]
    assert "failed, and the figures are for the rest" in str(study.summary())
    assert f"({sum(failed)} failed)" in study.plot().legends[0].texts[0].get_text()


@pytest.mark.thorough
def test_results_depend_on_the_seed_alone():
    options = {"methods": {"bayes": {"draws": 100}, "line": {"method": "simex", "extrapolant": "linear"}}, "repeats": 3}
    settings = {"weak": {"slope": 0.1}, "strong": {"slope": 2}}
    serial = run(settings, **options)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(run(settings, executor=threads, **options), serial, check_exact=True)
    # A lambda, as from a notebook, which plain pickle could not send to a process.
    spread = run(settings, lambda **given: exact_line(**given), workers=2, **options)
    pd.testing.assert_frame_equal(spread, serial, check_exact=True)
    alone = run({"strong": settings["strong"]}, **options)
    np.testing.assert_array_equal(alone.estimate, serial.query("setting == 'strong'").estimate)
    assert not set(run(settings, seed=2, **options).estimate) & set(serial.estimate)


def test_a_study_resumes_lengthens_and_refuses_another(tmp_path):
    seeds = []

    def counted(seed):
        seeds.append(seed)
        return exact_line(seed)

    run(simulator=counted, repeats=4, folder=tmp_path)
    fits = tmp_path / "fits.jsonl"
    fits.write_bytes(fits.read_bytes()[:-20])
    seeds.clear()
    resumed = run(simulator=counted, folder=tmp_path)
    pd.testing.assert_frame_equal(resumed, run(), check_exact=True)
    assert seeds == resumed.seed[[0, 3, 4, 5]].tolist()
    for change, words in (
        ({"seed": 2}, "seed"),
        ({"methods": ["mle"]}, "methods"),
        ({"settings": {"slope": 1}}, "settings"),
        ({"simulator": lambda seed: exact_line(seed, slope=1)}, "simulated data"),
    ):
        with pytest.raises(bm.ModelError, match=f"holds another study.*{words}"):
            run(folder=tmp_path, **change)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"methods": ["niave"]}, "Did you mean 'naive'"),
        ({"methods": {"mle": {"draws": 5}}}, "no option 'draws'"),
        ({"settings": {"slop": 1}}, "unexpected keyword argument 'slop'"),
        ({"settings": {"seed": 1}}, "cannot hold a seed"),
        ({"repeats": {"mle": 5}}, "Unknown method in repeats"),
        ({"simulator": lambda seed: pd.DataFrame()}, "lack 'design', 'model' and 'truth'"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_a_mistake_is_refused_before_any_fit(change, words):
    with pytest.raises(bm.ModelError, match=words):
        run(**change)


@pytest.mark.thorough
def test_the_workers_of_a_killed_study_end():
    code = (
        "import os, time; from bayesme.studies.runner import local_pool; pool = local_pool(1);"
        "print(pool.submit(os.getpid).result(), flush=True); pool.submit(time.sleep, 120).result()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        worker = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    deadline = time.monotonic() + 60
    with suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.1)
