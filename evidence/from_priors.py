"""For simulation-based calibration: each design's data, from parameters that are drawn from the model's own priors.

These use no code of the library's, so they test its likelihoods as well as its sampler.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm


def _draw(rng, normal, lognormal):
    """The true parameters and their priors, from each one's mu and sigma."""
    truth = {name: rng.normal(*law) for name, law in normal.items()}
    truth |= {name: rng.lognormal(*law) for name, law in lognormal.items()}
    priors = {
        name: bm.Prior("Normal" if name in normal else "LogNormal", mu=mu, sigma=sigma)
        for name, (mu, sigma) in (normal | lognormal).items()
    }
    return truth, priors


def _described(data, design, truth, **model):
    data.attrs = {"design": design, "model": model, "truth": truth}
    return data


def regression(seed):
    rng = np.random.default_rng(seed)
    normal = {"Intercept": (0, 0.5), "x": (0.5, 0.5), "true_intercept[x]": (0, 0.5)}
    truth, priors = _draw(rng, normal, {"true_sd[x]": (0, 0.2), "error_sd[x]": (-0.3, 0.2)})
    true = rng.normal(truth["true_intercept[x]"], truth["true_sd[x]"], 60)
    data = pd.DataFrame({"y": rng.poisson(np.exp(truth["Intercept"] + truth["x"] * true))})
    data[["x1", "x2"]] = rng.normal(true[:, None], truth["error_sd[x]"], (60, 2))
    model = {"errors": {"x": bm.Classical(replicates=["x1", "x2"])}, "latent": {"x": "normal"}, "family": "poisson"}
    return _described(data, bm.ErrorRegression, truth, formula="y ~ x", priors=priors, **model)


def pooled(seed):
    rng = np.random.default_rng(seed)
    truth, priors = _draw(rng, {"Intercept": (0, 0.5), "x": (0, 0.5)}, {"sigma": (-0.6, 0.25)})
    data = pd.DataFrame({"pool": np.arange(90) // 3, "x": rng.standard_normal(90), "volume": rng.uniform(1, 2, 90)})
    amounts = data.volume * rng.lognormal(truth["Intercept"] + truth["x"] * data.x, truth["sigma"])
    data["y"] = amounts.groupby(data.pool).transform("sum") / data.groupby("pool").volume.transform("sum")
    return _described(data, bm.PooledRegression, truth, formula="y ~ x", pool="pool", volume="volume", priors=priors)


def _labs(rng, truth, true, y, **columns):
    again = np.arange(len(true)) % 3 == 0
    reference = np.where(again, rng.normal(true, truth["lab_sd[reference]"]), np.nan)
    return pd.DataFrame({"y": y, "x": rng.normal(true, truth["lab_sd[local]"]), "reference": reference, **columns})


_LABS = {"true_sd": (0, 0.2), "lab_sd[local]": (-0.4, 0.25), "lab_sd[reference]": (-0.7, 0.25)}
_COLUMNS = {"formula": "y ~ x", "exposure": "x", "reference": "reference"}


def categories(seed):
    rng = np.random.default_rng(seed)
    normal = {"Intercept": (-0.5, 0.5), "x[2]": (0.5, 0.7), "x[3]": (1, 0.7), "true_intercept[local]": (0, 0.3)}
    truth, priors = _draw(rng, normal, _LABS)
    true, cuts = rng.normal(truth["true_intercept[local]"], truth["true_sd"], 200), [-0.4, 0.4]
    effects = np.array([0, truth["x[2]"], truth["x[3]"]])[np.digitize(true, cuts)]
    data = _labs(rng, truth, true, rng.binomial(1, expit(truth["Intercept"] + effects)))
    return _described(data, bm.LabCalibration, truth, cuts=cuts, priors=priors, **_COLUMNS)


def matched(seed):
    """Tilting a normal by exp(slope * x) moves its mean by slope * variance, which gives the cases."""
    rng = np.random.default_rng(seed)
    truth, priors = _draw(rng, {"x": (0.5, 0.5), "true_intercept[local]": (0, 0.3)}, _LABS | {"set_sd": (-0.7, 0.3)})
    sets, y = np.arange(200) // 2, np.arange(200) % 2
    means = rng.normal(truth["true_intercept[local]"], truth["set_sd"], 100)[sets]
    true = rng.normal(means + y * truth["x"] * truth["true_sd"] ** 2, truth["true_sd"])
    data = _labs(rng, truth, true, y, set=sets)
    return _described(data, bm.LabCalibration, truth, matched_set="set", priors=priors, **_COLUMNS)


def capture(seed):
    """Under the prior 1 / N, which cannot be drawn from, N is the count of animals it takes for 60 to be seen."""
    rng = np.random.default_rng(seed)
    normal = {"Intercept": (-0.8, 0.3), "x": (0.5, 0.3), "true_intercept[x]": (0, 0.3)}
    truth, priors = _draw(rng, normal, {"true_sd[x]": (0, 0.2)})
    true = rng.normal(truth["true_intercept[x]"], truth["true_sd[x]"], 2000)
    caught = rng.binomial(5, expit(truth["Intercept"] + truth["x"] * true))
    seen = np.flatnonzero(caught)[:60]
    readings = np.where(rng.random(60) < 0.85, rng.normal(true[seen], 0.7), np.nan)
    captures = bm.Captures.from_counts({"k": caught[seen], "x": readings}, count="k", occasions=5)
    model = {"formula": "~ x", "errors": {"x": bm.Classical(sd=0.7)}, "priors": priors}
    return _described(captures, bm.CaptureRecapture, {"N": seen[-1] + 1} | truth, **model)
