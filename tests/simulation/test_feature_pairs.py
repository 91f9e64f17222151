"""A slice of the sweep in feature_pairs.py, which takes over an hour in full."""

import pytest

from tests.simulation.feature_pairs import PAIRS, build, exercise

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning", "ignore::FutureWarning")
WITH_PER = [name for name in PAIRS if "per" in name.split() and "survey" not in name]
EXERCISED = [
    "regression: poisson and per",
    "regression: limit and per",
    "regression: weibull and per",
    "regression: validation and frequency",
    "regression: log scale and misclassified",
    "regression: cox and gaps",
    "pools: gamma and volume",
    "exposure: processing and spread",
    "labs: log and spline",
    "capture: time and behaviour",
]


@pytest.mark.thorough
@pytest.mark.parametrize("name", WITH_PER)
def test_a_shared_true_value_that_is_skewed_goes_with_every_feature(name):
    assert "one for each id" in str(build(name)) or "Berkson" in name


@pytest.mark.thorough
@pytest.mark.parametrize("name", EXERCISED)
def test_a_pair_of_features_goes_through_every_public_method(name):
    assert exercise(build(name)) == {}


def test_the_sweep_meets_the_default_shape_under_per():
    assert "mixture" in str(build("regression: poisson and per"))
