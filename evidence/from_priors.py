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


def lab_bias(seed):
    """Matched pairs in two studies, whose labs' shifts and slopes are drawn from SDs that are drawn in turn."""
    rng, labs = np.random.default_rng(seed), ["A", "B", "reference"]
    normal = {"x": (0.5, 0.5)} | {f"true_intercept[{lab}]": (0, 0.3) for lab in labs[:2]}
    lognormal = {"true_sd": (0, 0.2), "set_sd": (-0.7, 0.3), "shift_sd": (-1.2, 0.3), "slope_sd": (-2, 0.3)}
    truth, priors = _draw(rng, normal, lognormal | {f"lab_sd[{lab}]": (-0.6, 0.25) for lab in labs})
    shifts, slopes = rng.normal(0, truth["shift_sd"], 3), rng.lognormal(0, truth["slope_sd"], 3)
    truth |= {"lab_shift[A]": shifts[0], "lab_slope[A]": slopes[0], "lab_slope[reference]": slopes[2]}
    sets, y, study = np.arange(240) // 2, np.arange(240) % 2, np.arange(240) // 120
    means = np.where(study, truth["true_intercept[B]"], truth["true_intercept[A]"])
    means = means + rng.normal(0, truth["set_sd"], 120)[sets]
    true = rng.normal(means + y * truth["x"] * truth["true_sd"] ** 2, truth["true_sd"])
    sds = np.array([truth[f"lab_sd[{lab}]"] for lab in labs])
    local, reference = (rng.normal(shifts[lab] + slopes[lab] * true, sds[lab]) for lab in (study, 2))
    data = pd.DataFrame({"y": y, "x": local, "set": sets, "study": np.array(labs)[study]})
    data["reference"] = np.where(np.arange(240) % 3 == 0, reference, np.nan)
    priors |= {f"true_log_sd_ratio[{lab}]": 0 for lab in labs[:2]}
    model = {"matched_set": "set", "study": "study", "lab_bias": True, "latent": "normal", "priors": priors}
    return _described(data, bm.LabCalibration, truth, **model, **_COLUMNS)


_TRUE = {"true_intercept[x]": (0, 0.5)}, {"true_sd[x]": (0, 0.2)}
_NOISY = {"errors": {"x": bm.Classical(sd=0.7)}, "latent": {"x": "normal"}}


def groups(seed):
    rng, clinic = np.random.default_rng(seed), np.arange(72) // 6
    spreads = {"sd[1|clinic]": (-0.7, 0.4), "true_sd[x|clinic]": (-0.7, 0.3)}
    truth, priors = _draw(rng, {"Intercept": (0.3, 0.4), "x": (0.4, 0.3)} | _TRUE[0], spreads | _TRUE[1])
    true = rng.normal(
        rng.normal(truth["true_intercept[x]"], truth["true_sd[x|clinic]"], 12)[clinic], truth["true_sd[x]"]
    )
    rates = np.exp(truth["Intercept"] + truth["x"] * true + rng.normal(0, truth["sd[1|clinic]"], 12)[clinic])
    data = pd.DataFrame({"y": rng.poisson(rates), "x": rng.normal(true, 0.7), "clinic": clinic})
    model = {"formula": "y ~ x + (1 | clinic)", "family": "poisson", "priors": priors}
    return _described(data, bm.ErrorRegression, truth, **model, **_NOISY)


def survival(seed):
    rng = np.random.default_rng(seed)
    truth, priors = _draw(rng, {"Intercept": (0, 0.4), "x": (0.6, 0.4)} | _TRUE[0], {"shape": (0.2, 0.25)} | _TRUE[1])
    true, end = rng.normal(truth["true_intercept[x]"], truth["true_sd[x]"], 100), rng.uniform(0.5, 2, 100)
    lifetime = (rng.exponential(size=100) / np.exp(truth["Intercept"] + truth["x"] * true)) ** (1 / truth["shape"])
    data = pd.DataFrame({"time": np.minimum(lifetime, end), "event": lifetime < end, "x": rng.normal(true, 0.7)})
    model = {"formula": "Surv(time, event) ~ x", "family": "weibull", "priors": priors}
    return _described(data, bm.ErrorRegression, truth, **model, **_NOISY)


def misclassified(seed):
    """A third of the rows are validated."""
    rng = np.random.default_rng(seed)
    truth, priors = _draw(rng, {"Intercept": (-0.5, 0.5), "x": (1, 0.7), "true_intercept[x]": (0, 0.4)}, {})
    truth |= {"sensitivity[x]": rng.beta(16, 4), "specificity[x]": rng.beta(18, 2)}
    true = rng.binomial(1, expit(truth["true_intercept[x]"]), 180)
    data = pd.DataFrame({"y": rng.binomial(1, expit(truth["Intercept"] + truth["x"] * true)), "shift": 0.6})
    data["x"] = rng.binomial(1, np.where(true, truth["sensitivity[x]"], 1 - truth["specificity[x]"]))
    data["known"] = np.where(np.arange(180) % 3 == 0, true, np.nan)
    beliefs = bm.Prior("Beta", alpha=16, beta=4), bm.Prior("Beta", alpha=18, beta=2)
    model = {"errors": {"x": bm.Misclassified(*beliefs, validation="known")}, "family": "bernoulli", "priors": priors}
    return _described(data, bm.ErrorRegression, truth, formula="y ~ x", **model)
