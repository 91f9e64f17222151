"""A quick slice of docs/evidence.md, on fresh data."""

from dataclasses import replace

import pytest

from evidence import page
from evidence.judge import GAPS, LIMIT, beside_printed, summaries, with_naive
from evidence.papers import DESIGNS
from evidence.settings import SETTINGS
from evidence.summarise import simulate, summarise

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
NAMED = {setting.name: setting for setting in SETTINGS}


def largest_gap(setting, methods, repeats):
    setting = replace(setting, methods={method: setting.methods[method] for method in methods})
    table = summarise(setting, simulate(setting, (repeats, 0), seed=1, workers=1))
    assert not table.failed.any()
    return beside_printed(table, setting.group)[["bias_gap", "coverage_gap"]].max(axis=None)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "methods", "repeats"),
    [
        ("lognormal, no error", ["mcmle"], 30),
        ("3% re-assayed, OR 3", ["naive", "cutoff", "exact"], 15),
        ("slopes' SD 0.1, OR 2", ["naive", "full", "approximate"], 10),
        ("N 1000, normal", ["naive", "ncs", "cs"], 30),
        ("4: Gaussian, large error, n 500", ["naive", "simex", "loess"], 30),
    ],
)
def test_the_papers_figures_hold(name, methods, repeats):
    assert largest_gap(NAMED[name], methods, repeats) < LIMIT


def test_another_design_does_not_pass_for_the_papers():
    setting = replace(NAMED["4: Gaussian, large error, n 500"], arguments={"scenario": 3, "n": 500})
    assert largest_gap(setting, ["naive"], 10) > LIMIT


@pytest.mark.thorough
def test_the_ranks_are_uniform_and_under_a_wrong_likelihood_are_not():
    study = simulate(NAMED["capture"], (40, 40), seed=1, workers=1)
    assert study[study.method == "bayes"].calibration().ok
    assert not study[study.method == "wrong"].calibration().ok


@pytest.mark.parametrize("group", DESIGNS)
def test_the_naive_fit_does_not_pass_for_a_corrected_one(group):
    table = summaries(group)
    real, stand_in = (beside_printed(own, group).query("method != 'naive'")[GAPS] for own in (table, with_naive(table)))
    assert (stand_in > LIMIT).to_numpy().sum() > 3 + 2 * (real > LIMIT).to_numpy().sum()


@pytest.mark.parametrize("path", page.PAGES, ids=lambda path: path.name)
def test_the_pages_are_current(path):
    assert path.read_text(encoding="utf-8") == page.filled_in(path), "python -m evidence"
