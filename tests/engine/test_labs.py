"""Each unit's likelihood, and each person's true exposure, against brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import PerUnit, Values
from bayesme.engine.context import Context
from bayesme.model.families.mixture import Flexible, Smooth
from bayesme.model.families.normal import LogNormal, Normal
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


def steps_of(model, values, data):
    """Return each category's log odds at a true value of zero, without the intercept and z."""
    joint = built(model).joint
    draw = Values(model._space.names, np.array([values[name] for name in model._space.names]))
    parts = np.array(Context(joint.structure, draw, joint.rows.data | joint.rows.constants).predictors[0].parts)[:, 0]
    return parts - values["z"] * data.z[0] - (joint.rows.groups is None) * values[f"Intercept[{data.study[0]}]"]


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
    log_odds = reference.EFFECTS[effect]
    if effect == "cuts":
        # The slope's centring only shifts each category. It has its own test, against exact readings.
        log_odds = reference.with_slope_within(steps_of(model, values, data), values["within[x]"])
    expected = [
        reference.joint(own, values, log_odds, matched=matched, logged=logged, limits=limits, shape=shape)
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
    values = np.array([0.5 if p.name.startswith(("x", "within", "set_sd")) else p.start for p in space.parameters])
    new = model._simulate(values[None], np.random.default_rng(1))
    model = model.update(data=data.assign(**{name: array.ravel() for name, array in new.items()}))
    steps = 1e-4 * np.eye(len(values))
    scores = fittable(model).likelihood.at(2)(values + steps) - fittable(model).likelihood.at(2)(values - steps)
    assert (np.abs(scores.sum(axis=1)) <= Z * np.linalg.norm(scores, axis=1)).all()


@pytest.mark.parametrize("latent", ["normal", "smooth", "lognormal"])
@pytest.mark.parametrize(("confounded", "predicted"), [(0.0, 0.0), (0.6, 0.0), (0.4, 0.6)])
def test_categories_have_the_coefficients_that_exact_readings_would_give(latent, confounded, predicted):
    """Outcomes' risks are taken from the model at known values, and regressed on the true categories."""
    rng, size = np.random.default_rng(1), 200_000
    scale, centre = (0.25, 1.1) if latent == "lognormal" else (1.0, 3.0)
    values = {"x[2]": 0.6, "x[3]": 1.4, "within[x]": 0.8, "z": 0.3, "Intercept": -1.5, "true_intercept[local]": centre}
    values |= {"true_slope[z]": confounded * scale, "true_slope[w]": predicted * scale, "true_sd": 0.7 * scale}
    values |= {"true_skew": 0.7, "true_tails": 0.0}
    z, w = rng.normal(size=(2, size))
    family = {"normal": Normal(), "smooth": Smooth(), "lognormal": LogNormal()}[latent]
    shape = {"sigma": np.array(0.7 * scale), "skew": 0.7, "tails": 0.0}
    x = family.draw(centre + scale * (confounded * z + predicted * w), shape, rng)
    category = np.digitize(x, reference.CUTS)
    people = pd.DataFrame({"x": x, "z": z, "w": w, "y": rng.random(size) < expit(0.7 * category - 1.5 + 0.3 * z)})
    sample = people[:3000].assign(again=lambda d: d.x + rng.normal(0, 0.1, 3000))
    true_value = bm.TrueValue(latent, mean="~ z + w", sd="~ 1")
    model = bm.LabCalibration(
        "y ~ x + z", sample, exposure="x", reference="again", cuts=reference.CUTS, latent={"x": true_value}
    )
    draw = np.array([[values.get(parameter.name, parameter.start) for parameter in model._space.parameters]])
    blocks = built(model).joint.mean_at(built(model).terms.inputs(people, np.ones((size, 1))), [x])
    risk = PerUnit(model._space.names, blocks)(draw)[0, 0]
    exact = sm.GLM(risk, np.column_stack([np.ones(size), category == 1, category == 2, z]), sm.families.Binomial())
    # The centring is an approximation, from 48 of the people. Without it these would be 1.3 and 3.
    np.testing.assert_allclose(exact.fit().params[1:3], [0.6, 1.4], atol=0.04)
