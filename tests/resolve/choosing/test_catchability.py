"""Uneven catchability and removal sampling, against published answers."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm
from tests.outside_answers.test_capture import rabbits, simulated
from tests.support import assert_near_truth, covers, outside


def hares(**options):
    table = outside("hares_otis.csv")
    return bm.CaptureRecapture("~ 1", bm.Captures.from_wide(table, occasions=list(table)), **options)


def removal(*catches):
    table = pd.DataFrame({"ch": np.repeat(["100", "010", "001"], catches)})
    return bm.CaptureRecapture("~ 1", bm.Captures.from_strings(table), behaviour=True)


def assert_posterior(fit, expected):
    """Each published point lies at its own probability, within Monte Carlo error and one animal."""
    draws, size = fit.idata.posterior["N"].values, fit.summary().ess["N"]
    for probability, point in zip([0.5, 0.025, 0.975], expected, strict=True):
        margin = 4.5 * np.sqrt(probability * (1 - probability) / size)
        assert (draws < point).mean() - margin < probability < (draws <= point).mean() + margin


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"heterogeneity": "normal"}, 91.7),
        ({"heterogeneity": "normal", "time": True}, 92.0),
        ({"heterogeneity": "mixture"}, 77.5),
    ],
)
def test_the_hares_of_otis(options, size):
    assert hares(**options).fit("mle").summary().estimate["N"] == pytest.approx(size, abs=0.06)


def test_the_hares_posterior():
    assert_posterior(hares(heterogeneity="normal").fit(seed=1), [90, 74, 133])


@pytest.mark.thorough
def test_the_rabbits_warning_leads_to_their_true_number():
    with pytest.warns(bm.AssumptionWarning, match="heterogeneity='normal'"):
        assert not covers(rabbits().fit(seed=1), "N", 135)
    model = rabbits().update(heterogeneity="normal")
    assert model.fit("mle").summary().estimate["N"] == pytest.approx(160.7, abs=0.1)
    assert_posterior(model.fit(seed=1), [147, 104, 275])
    with pytest.warns(bm.IdentificationWarning, match="no upper limit"):
        model.update(heterogeneity="mixture").fit("mle")


def test_a_response_to_capture_is_named():
    model = simulated(size=600, behaviour=-1.2, error_variance=0.1).update(behaviour=False)
    with pytest.warns(bm.AssumptionWarning, match="behaviour=True"):
        model.fit("mle")
    assert_near_truth(model.update(behaviour=True).fit("mle"), {"N": 600, "behaviour": -1.2})


def test_removal():
    model = removal(80, 40, 20)
    for method in ("naive", "mle"):
        assert model.fit(method).summary().estimate["N"] == pytest.approx(160, abs=0.05)
    assert model.fit(seed=1).summary().estimate["N"] == pytest.approx(160, abs=2)
    for method in ("mle", "bayes"):
        with pytest.warns(bm.IdentificationWarning) as caught:
            removal(30, 32, 29).fit(method, seed=1)
        assert any("do not clearly fall (30, 32, 29)" in str(own.message) for own in caught)


def test_the_published_estimators_refuse_heterogeneity_by_name():
    with pytest.raises(bm.ModelError, match="heterogeneity="):
        simulated(size=100).update(heterogeneity="normal").fit("cs")


@pytest.mark.thorough
def test_a_skewed_covariate_does_not_inflate_n():
    model = simulated(size=3000, shape="skewed", group_effect=None)
    assert_near_truth(model.fit("mle"), {"N": 3000})
    with pytest.warns(bm.AssumptionWarning, match="'smooth'"):
        assert not covers(model.update(latent="normal").fit("mle"), "N", 3000)
