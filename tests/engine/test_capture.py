"""Each animal's likelihood, its true covariates and the chance of being seen, against sums over a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayesme as bm
from bayesme.api.model import fittable
from tests.support import Z, built, per_unit

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
RAIN = np.array([0.0, 1.5, -1.0, 0.3, 0.8])
VALUES = {
    **{"Intercept": -1.0, "x": 0.9, "z": -0.5, "x:z": 0.4, "rain": 0.5, "x:rain": -0.3, "w": -0.6, "tanh(x)": 1.5},
    **{"behaviour": 0.8, "time[2]": 0.3, "time[3]": -0.4, "time[4]": 0.0, "time[5]": 0.6},
    **{"true_intercept[x]": 0.2, "true_slope[x, z]": 0.4, "true_sd[x]": 1.1, "error_sd[x]": 0.6},
    **{"true_weight[x]": 0.7, "true_separation[x]": 0.8, "true_sd_ratio[x]": 1.4},
    **{"true_intercept[w]": -0.3, "true_slope[w, z]": 0.2, "true_slope[w, x]": 0.5, "true_sd[w]": 0.8},
    **{"true_log_sd_ratio[x, z]": 0.3, "heterogeneity_sd": 0.8, "heterogeneity_gap": 1.3, "heterogeneity_share": 0.3},
}
CASES = {
    "plain": ("~ x + z", {}),
    "interaction and behaviour": ("~ x * z", {"behaviour": True}),
    "time and behaviour": ("~ x + z", {"time": True, "behaviour": True}),
    "occasion covariate": ("~ x * rain + z", {"behaviour": True}),
    "curved": ("~ tanh(x) + z", {"time": True}),
    "mixture": ("~ x + z", {"latent": {"x": "mixture"}}),
    "unused": ("~ z", {}),
    "two covariates": ("~ x * z + w + rain", {}),
    "two with a mixture": ("~ x + z + w", {"latent": {"x": "mixture"}, "behaviour": True}),
    "uneven catchability": ("~ x + z", {"heterogeneity": "normal", "time": True, "behaviour": True}),
    "two classes": ("~ x + z", {"heterogeneity": "mixture", "time": True, "behaviour": True}),
    "uneven spread": ("~ x + z", {"latent": {"x": bm.TrueValue("normal", sd="~ z")}}),
}


def build(case, continuous):
    formula, options = CASES[case]
    log, rng = bm.simulate_captures(size=70 if continuous else 25, measured=0.7, seed=1).data, np.random.default_rng(1)
    log["z"] = rng.normal(size=100)[log.id] if continuous else log.z
    log["w"] = np.where(rng.random(len(log)) < 0.7, rng.normal(size=len(log)), np.nan)
    captures = bm.Captures.from_long(log, animal="id", occasion="occasion", occasions=5, occasion_data={"rain": RAIN})
    errors = {"x": bm.Classical()} | ({"w": bm.Classical(sd=0.7)} if "+ w" in formula else {})
    return bm.CaptureRecapture(formula, captures, errors=errors, **options), log


def brute_force(model, rows):
    v = {name: VALUES[name] * (name in model._space.names) for name in VALUES}
    # The second axis is another covariate, or else the animal's own effect.
    second = np.linspace(-8, 8, 81) if v["w"] or v["heterogeneity_sd"] else [0.0, 1.0]
    x, w = np.meshgrid(np.linspace(-8, 8, 241), second)
    own = (v["heterogeneity_sd"] + v["heterogeneity_gap"]) * w
    z = rows.z.iloc[0]
    mean, sd = v["true_intercept[x]"] + v["true_slope[x, z]"] * z, v["true_sd[x]"]
    sd *= np.exp(v["true_log_sd_ratio[x, z]"] * (z - built(model).animals.frame.z.mean()))
    density = stats.norm.pdf(x, mean, sd)
    if weight := v["true_weight[x]"]:
        gap = sd * v["true_separation[x]"] / np.sqrt(weight * (1 - weight))
        low = sd * np.sqrt((1 - v["true_separation[x]"] ** 2) / (weight + (1 - weight) * v["true_sd_ratio[x]"] ** 2))
        density = weight * stats.norm.pdf(x, mean - (1 - weight) * gap, low)
        density += (1 - weight) * stats.norm.pdf(x, mean + weight * gap, low * v["true_sd_ratio[x]"])
    if v["w"]:
        density *= stats.norm.pdf(
            w, v["true_intercept[w]"] + v["true_slope[w, z]"] * z + v["true_slope[w, x]"] * x, 0.8
        )
    else:
        density *= stats.norm.pdf(w) if v["heterogeneity_sd"] else stats.bernoulli.pmf(w, v["heterogeneity_share"])
    density /= density.sum()
    joint, missed = density.copy(), 1.0
    curve = np.tanh(x.clip(*built(model).terms.limits))
    for t, rain in enumerate(RAIN, start=1):
        slope = v["x"] + v["x:z"] * z + v["x:rain"] * rain
        log_odds = v["Intercept"] + slope * x + v["tanh(x)"] * curve + v["z"] * z + v["w"] * w + own
        log_odds = log_odds + v["rain"] * rain + v.get(f"time[{t}]", 0)
        chance = expit(log_odds + v["behaviour"] * (t > rows.occasion.min()))
        joint, missed = joint * (chance if t in rows.occasion.values else 1 - chance), missed * expit(-log_odds)
    for name, grid, error_sd in [("x", x, 0.6), *[("w", w, 0.7)] * bool(v["w"])]:
        for reading in rows[name].dropna():
            joint = joint * stats.norm.pdf(reading, grid, error_sd)
    seen, posterior = (density * (1 - missed)).sum(), joint / joint.sum()
    means = [(posterior * grid).sum() for grid in (x, w, x**2, w**2)]
    return np.log(joint.sum() / seen), seen, *means


@pytest.mark.parametrize(
    ("case", "continuous"), [*((case, False) for case in CASES), ("plain", True), ("curved", True)]
)
def test_likelihood_true_covariates_and_size(case, continuous):
    model, log = build(case, continuous)
    log_likelihood, seen, *moments = np.array([brute_force(model, rows) for _, rows in log.groupby("id")]).T
    np.testing.assert_allclose(per_unit(model, VALUES, within=1e-3), log_likelihood, atol=1e-3)
    draws = np.tile([VALUES[name] for name in model._space.names], (1500, 1))
    found = {"N": (fittable(model).totals(draws, 2, 1)["N"][:, None], (1 / seen).sum())}
    for name, true in model._latent(draws, 1, 1)[0].items():
        j = int(name != "x")
        true = true / VALUES["heterogeneity_sd"] if case == "uneven catchability" and j else true
        found |= {name: (true, moments[j]), f"{name} squared": (true**2, moments[j + 2])}
    for name, (values, expected) in found.items():
        assert (np.abs(values.mean(axis=0) - expected) < Z * values.std(axis=0) / np.sqrt(1500)).all(), name


@pytest.mark.parametrize(
    "options",
    [
        {"latent": bm.TrueValue("normal", sd="~ 1")},
        {"time": True, "behaviour": True, "latent": bm.TrueValue("mixture", sd="~ 1")},
    ],
)
def test_simulated_data_come_from_the_likelihood(options):
    """At the true parameters, the score has mean zero."""
    study = bm.simulate_captures(size=4000, measured=0.7, seed=1)
    model = bm.CaptureRecapture(captures=study, **study.attrs["model"] | options)
    values = np.array([VALUES[name] for name in model._space.names])
    new = model._simulate(values[None], np.random.default_rng(1))
    wide = pd.DataFrame(np.hstack([new["captures"][0], new["x"][0]])).rename(columns=str)
    captures = bm.Captures.from_wide(wide.assign(z=built(model).animals.frame.z.to_numpy()), occasions=list("01234"))
    again = model.update(captures=captures, errors={"x": bm.Classical(replicates=list(wide.columns[5:]))})
    likelihood = fittable(again).likelihood.at(2)
    scores = likelihood(values + 1e-4 * np.eye(len(values))) - likelihood(values - 1e-4 * np.eye(len(values)))
    assert (np.abs(scores.sum(axis=1)) < Z * np.linalg.norm(scores, axis=1)).all()
