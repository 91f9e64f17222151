"""Each unit's likelihood, and each person's true exposure, against brute force."""

import numpy as np
import pandas as pd
import pytest

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.model.families.mixture import Flexible
from tests.cases import labs as reference
from tests.support import Z, built, per_unit, true_values

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
# Cases and controls. The last two sets compare no one.
SETS = [(1, 1), (1, 4), (3, 5), (1, 1), (2, 1), (5, 6), (0, 2), (1, 0)]


def study():
    rng = np.random.default_rng(0)
    rows = [(k, "ab"[k % 2], y) for k, (cases, controls) in enumerate(SETS) for y in [1] * cases + [0] * controls]
    data = (
        pd.DataFrame(rows, columns=["set", "study", "y"])
        .sample(frac=1, random_state=0)
        .sort_values("set", kind="stable")
    )
    true, kind = rng.lognormal(1.1, 0.25, len(data)), np.arange(len(data)) % 4
    local, again = (np.where(seen, rng.normal(true, 0.35), np.nan) for seen in (kind > 0, kind < 2))
    return data.assign(z=rng.normal(size=len(data)), x=local, reference=again).reset_index(drop=True)


def case(effect, matched, logged, bias, latent=None):
    data = study()
    options = {"cuts": reference.CUTS if effect == "cuts" else None, "matched_set": "set" if matched else None}
    options |= {"transform": "log" if logged else None, "lab_bias": bias, "study": "study", "reference": "reference"}
    model = bm.LabCalibration(
        f"y ~ {'x + z' if effect == 'cuts' else effect}", data, exposure="x", latent=latent, **options
    )
    scale = 0.3 if logged else 1
    values = dict.fromkeys(model._space.names, 0.8) | {"z": -0.4, "x:z": 0.3, "x[3]": 1.5, "true_slope[z]": 0.3 * scale}
    values |= {"true_intercept[a]": 1.1 if logged else 3.1, "true_intercept[b]": 1.0 if logged else 2.8}
    values |= {"true_sd": 0.7 * scale, "set_sd": 0.5 * scale * matched, "Intercept[a]": -2.0, "Intercept[b]": -3.0}
    values |= {"true_slope[set mean of z]": -0.2 * scale}
    values |= {"lab_sd[a]": 0.5, "lab_sd[b]": 0.3, "lab_sd[reference]": 0.2}
    values |= {"true_log_sd_ratio[a]": 0.15, "true_log_sd_ratio[b]": -0.2, "true_skew": 0.4, "true_tails": 0.2}
    shape = [(0, 1, 1)] if latent is None else np.transpose(Flexible().standard({"skew": 0.4, "tails": 0.2}))
    if bias:
        values |= {"lab_shift[a]": 0.2, "lab_shift[b]": -0.3, "lab_shift[reference]": 0.1}
        values |= {"lab_slope[a]": 0.9, "lab_slope[b]": 1.15, "lab_slope[reference]": 1.05}
    limits = built(model).terms.limits if built(model).terms.clipped else (-np.inf, np.inf)
    units = data.groupby("set" if matched else data.index)
    expected = [
        reference.joint(
            own, values, reference.EFFECTS[effect], matched=matched, logged=logged, limits=limits, shape=shape
        )
        for _, own in units
    ]
    return model, values, expected


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("logged", "bias"), [(False, False), (False, True), pytest.param(True, True, marks=pytest.mark.thorough)]
)
@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("effect", reference.EFFECTS)
def test_likelihood_and_true_exposures(effect, matched, logged, bias):
    model, values, expected = case(effect, matched, logged, bias)
    log_likelihoods, means = zip(*expected, strict=True)
    np.testing.assert_allclose(per_unit(model, values, within=3e-3), log_likelihoods, atol=3e-3)
    draws = true_values(model, values, 1000)["x"]
    assert (np.abs(draws.mean(axis=0) - np.concatenate(means)) < Z * draws.std(axis=0) / np.sqrt(1000)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("matched", [False, True])
@pytest.mark.parametrize("effect", ["x + z", "cuts"])
def test_a_skewed_exposure(effect, matched):
    model, values, expected = case(effect, matched, False, matched, "flexible")
    log_likelihoods, means = zip(*expected, strict=True)
    np.testing.assert_allclose(per_unit(model, values, within=3e-3), log_likelihoods, atol=3e-3)
    draws = true_values(model, values, 500)["x"]
    assert (np.abs(draws.mean(axis=0) - np.concatenate(means)) < Z * draws.std(axis=0) / np.sqrt(500)).all()


@pytest.mark.parametrize("effect", ["x + z", "cuts"])
@pytest.mark.parametrize("matched", [False, True])
def test_simulated_data_come_from_the_likelihood(effect, matched):
    """At the true parameters, the score has mean zero."""
    data = bm.simulate_matched_labs(studies=2, sets=1500, cases=2, controls=2, reassays=500, seed=1)
    options = data.attrs["model"] | {"matched_set": "set" if matched else None, "formula": "y ~ x + w"}
    model = bm.LabCalibration(data=data, **options, cuts=[2.5, 3.5] if effect == "cuts" else None)
    space = model._space
    values = np.array([0.5 if p.name == "set_sd" or p.name.startswith("x") else p.start for p in space.parameters])
    new = model._simulate(values[None], np.random.default_rng(1))
    model = model.update(data=data.assign(**{name: array.ravel() for name, array in new.items()}))
    steps = 1e-4 * np.eye(len(values))
    scores = fittable(model).likelihood.at(2)(values + steps) - fittable(model).likelihood.at(2)(values - steps)
    assert (np.abs(scores.sum(axis=1)) <= Z * np.linalg.norm(scores, axis=1)).all()
