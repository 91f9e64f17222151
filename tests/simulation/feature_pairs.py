"""Every pair of a design's features on skewed data, with the defaults on, through every public method.

A model must be built and work, or be refused in our own words.
`python -m tests.simulation.feature_pairs [WORD ...]` runs the pairs whose names hold all the words, and prints
what became of each.
"""

import sys
import tempfile
import time
import traceback
import warnings
import zlib
from itertools import combinations
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import bayesme as bm

REFUSALS = bm.ModelError, bm.DataError


def _people(rng, count=80, visits=3):
    """Each has three rows. True values are skewed, and are the same in all of a person's rows if `per` is wanted."""
    rows, person = count * visits, np.arange(count).repeat(visits)
    table = pd.DataFrame({"id": person, "site": person % 8, "z": rng.normal(size=count)[person]})
    return table.assign(
        sex=np.array(["f", "m"])[person // 8 % 2], n=rng.integers(1, 3, rows), w=rng.uniform(1, 3, rows)
    )


# A feature is a dict of settings. Two that set the same key are alternatives, and make no pair.
_ERRORS = {
    "replicates": lambda **shared: bm.Classical(replicates=["x", "x2"], **shared),
    "validation": lambda **shared: bm.Classical(validation="gold", **shared),
    "error's prior": lambda **shared: bm.Classical(sd=bm.Prior("LogNormal", mu=-0.7, sigma=0.1), **shared),
    "limit": lambda **shared: bm.Classical(sd=0.5, limit=0.3, **shared),
    "log scale": lambda **shared: bm.Classical(replicates=["times", "times2"], scale="log", **shared),
    "differential": lambda **shared: bm.Classical(validation="gold", depends_on="~ z", **shared),
    "systematic": lambda **shared: bm.Systematic(validation="gold", **shared),
    "Laplace": lambda **shared: bm.Additive("Laplace", b=0.35, **shared),
    "undercount": lambda **shared: bm.Undercount("HalfNormal", sigma=0.8, **shared),
    "Berkson": lambda **shared: bm.Berkson(0.3, **shared),
}
_OUTCOMES = {
    "gaussian": "y",
    "student_t": "y",
    "poisson": "events",
    "multinomial": "label",
    "cox": "Surv(time, died)",
    "weibull": "Surv(time, died)",
}
REGRESSION = {
    **{name: {"error": error} for name, error in _ERRORS.items()},
    **{name: {"family": name} for name in _OUTCOMES},
    "per": {"per": "id"},
    "groups": {"groups": " + (1 | site)"},
    "interaction": {"term": "x * sex"},
    "spline": {"term": "ns(x, df=2)"},
    "threshold": {"term": "I(x > 1.5)"},
    "frequency": {"frequency": "n"},
    "survey": {"survey": bm.Survey("w", "site", "id")},
    "gaps": {"gaps": True},
    "misclassified": {"second": bm.Misclassified(0.9, 0.9)},
    "spread": {"latent": bm.TrueValue(sd="~ z")},
    "mixture": {"latent": "mixture"},
}


def regression(rng, error=None, family="bernoulli", per=None, groups="", term="x", gaps=False, second=None, **options):
    table = _people(rng)
    rows, error = len(table), error or (lambda **shared: bm.Classical(sd=0.5, **shared))
    true = rng.gamma(1.5, 1, rows)[table.id if per else table.index]
    smokes = rng.binomial(1, 0.4, rows)
    predictor = 0.6 * (true - 1.5) + 0.3 * table.z + 0.3 * smokes + bool(groups) * rng.normal(0, 0.4, 8)[table.site]
    wait, errors = rng.exponential(np.exp(-predictor)), {"x": error(per=per)}
    table = table.assign(
        **{name: rng.normal(true, 0.5) for name in ("x", "x2")},
        **{name: true * rng.lognormal(0, 0.2, rows) for name in ("times", "times2")},
        gold=np.where(table.id % 3 == 0, true, np.nan),
        smokes=np.where(rng.random(rows) < 0.1, 1 - smokes, smokes),
        y=rng.normal(predictor),
        case=rng.binomial(1, expit(predictor)),
        events=rng.poisson(np.exp(predictor.clip(upper=3))),
        label=np.array(list("abc"))[np.digitize(rng.logistic(predictor), [-0.5, 0.8])],
        time=wait.clip(max=2),
        died=(wait < 2) * 1,
    )
    if isinstance(errors["x"], bm.Undercount):
        table["x"] = true - np.abs(rng.normal(0, 0.8, rows))[table.id if per else table.index]
    if isinstance(errors["x"], bm.Berkson):
        table["x"] = true
    if getattr(errors["x"], "scale", None):
        table = table.drop(columns="x")
    if gaps:
        table.loc[table.id % 10 == 1, table.columns.intersection(["x", "x2", "times", "times2"])] = np.nan
        table.loc[table.id == 2, "z"], options["missing"] = np.nan, "drop"
    formula = f"{_OUTCOMES.get(family, 'case')} ~ {term} + z{' + smokes' if second else ''}{groups}"
    if "latent" in options:
        options["latent"] = {"x": options["latent"]}
    errors |= {"smokes": second} if second else {}
    return bm.ErrorRegression(formula, table, errors=errors, family=family, **options)


_ASSAYS = {
    "assay error": {"error": bm.Classical(sd=0.1)},
    "Laplace": {"error": bm.Additive("Laplace", b=0.1)},
    "processing": {"processing_error": True},
    "limit": {"limit": 0.7},
}
POOLS = {
    **_ASSAYS,
    **{name: {"family": name} for name in ("gamma", "gaussian")},
    "sigma": {"sigma": "~ x2"},
    "volume": {"volume": "volume"},
    "groups": {"formula": "y ~ x1 + x2 + (1 | site)"},
    "survey": {"survey": bm.Survey("w", "site")},
}


def pools(rng, formula="y ~ x1 + x2", **options):
    people = bm.simulate_pooled(2, pools=40, size=2, error_sd=0.02, seed=int(rng.integers(1000)))
    alone = people.pool % 2 == 0
    people = people.assign(site=people.pool % 5, w=1 + people.pool % 3, volume=1 + people.index % 2)
    people = people.assign(y=people.y.mask(alone, people.y_true), pool=people.pool.mask(alone, 100 + people.index))
    return bm.PooledRegression(formula, people, pool="pool", **options)


EXPOSURE = {**_ASSAYS, "matched": {"matched": True}, "spread": {"latent": bm.TrueValue(sd="~ z")}}


def exposure(rng, matched=False, **options):
    seed = int(rng.integers(1000))
    people = bm.simulate_pooled_exposure(pools=60, size=(1, 2), marker="lognormal", matched=matched, seed=seed)
    return bm.PooledExposure(data=people, **(people.attrs["model"] | options))


LABS = {
    "cuts": {"cuts": [2.5, 3.5]},
    "matched": {"matched": True},
    "lab bias": {"lab_bias": True},
    "log": {"transform": "log"},
    "survival": {"formula": "Surv(time, y) ~ x + w"},
    "spline": {"formula": "y ~ ns(x, df=2) + w"},
}


def labs(rng, matched=False, **options):
    seed = int(rng.integers(1000))
    people = bm.simulate_matched_labs(studies=2, sets=60, reassays=35, shape="skewed", seed=seed)
    people["time"] = rng.exponential(size=len(people))
    if options.get("transform"):
        people[["x", "reference"]] += 5
        options |= {"cuts": [7.5, 8.5]} if "cuts" in options else {}
    arguments = {"formula": "y ~ x + w", "matched_set": "set" if matched else None, "lab_bias": False} | options
    return bm.LabCalibration(data=people, **(people.attrs["model"] | arguments))


CAPTURE = {
    "time": {"time": True},
    "behaviour": {"behaviour": True},
    **{f"{kind} catchability": {"heterogeneity": kind} for kind in ("normal", "mixture")},
    "curve": {"formula": "~ x + I(x**2) + z"},
    "limit": {"error": bm.Classical(limit=-1.2)},
    "misclassified": {"second": bm.Misclassified(0.9, 0.9)},
    "unmeasured": {"measured": 0.7},
}


def capture(rng, formula="~ x + z", error=None, second=None, measured=1.0, **options):
    seen = bm.simulate_captures(size=250, shape="skewed", measured=measured, seed=int(rng.integers(1000)))
    errors = {"x": error or bm.Classical()} | ({"z": second} if second else {})
    return bm.CaptureRecapture(formula, seen, errors=errors, **options)


DESIGNS = {regression: REGRESSION, pools: POOLS, exposure: EXPOSURE, labs: LABS, capture: CAPTURE}
PAIRS = {
    f"{build.__name__}: {first} and {second}": (build, features[first] | features[second])
    for build, features in DESIGNS.items()
    for first, second in combinations(features, 2)
    if not features[first].keys() & features[second].keys()
}


def build(name):
    """Return the pair's model, or None if it is refused. Its data are seeded by its name."""
    make, settings = PAIRS[name]
    try:
        return make(np.random.default_rng(zlib.crc32(name.encode())), **settings)
    except REFUSALS:
        return None


def _calls(model, fit, folder):
    """Return a call for each public name of a model and of a fit."""
    times = {"times": [0.5]} if model.formula.startswith("Surv") else {}
    quick = {"simex": {"replicates": 4, "lambdas": [1, 2]}, "mcmle": {"draws": 100, "mc_se": None}}

    def other_methods():
        for method in model.methods[1:]:
            yield lambda method=method: str(model.fit(method, seed=1, **quick.get(method, {})))

    def saved():
        fit.save(folder / "fit.nc", log_likelihood=False)
        loaded = bm.load(folder / "fit.nc")
        assert (str(loaded), str(loaded.model)) == (str(fit), str(model))

    attributes = ("idata", "sampler", "aic", "log_likelihood")
    return {
        "fit": [*other_methods()],
        **{name: [lambda name=name: getattr(model, name)] for name in ("formula", "methods", "priors")},
        "update": [model.update],
        "prior_predictive": [lambda: model.prior_predictive(draws=3, seed=1)],
        "to_pymc": [model.to_pymc, lambda: model.to_pymc(latent=True)],
        **{name: [lambda name=name: getattr(fit, name)] for name in attributes},
        **{name: [getattr(fit, name)] for name in ("summary", "ratios", "group_effects", "diagnostics")},
        **{name: [getattr(fit, name)] for name in ("check", "prior_sensitivity")},
        "predict": [lambda: fit.predict(**times)],
        "plot": [fit.plot, lambda: fit.plot("latent")],
        "latent": [lambda: fit.latent(draws=2)],
        "loo": [lambda: fit.loo(refits=0)],
        "to_arviz": [lambda: fit.to_arviz(draws=2)],
        "save": [saved],
        "report": [lambda: fit.report(folder / "report.html", others={})],
    }


def exercise(model):
    """Call every public method, and return the traceback of each that crashed, by name."""
    fit, crashes = model.fit(seed=1, chains=2, draws=50), {}
    assert np.isfinite(fit.summary()[["estimate", "lower", "upper"]]).all(axis=None)
    with tempfile.TemporaryDirectory() as folder:
        calls = _calls(model, fit, Path(folder))
        assert set(calls) == {name for name in [*dir(bm.Model), *dir(bm.Fit)] if not name.startswith("_")}
        for name, call in ((name, call) for name, several in calls.items() for call in several):
            try:
                call()
            except REFUSALS:
                continue
            except Exception:
                crashes[name] = traceback.format_exc(limit=-3)
    plt.close("all")
    return crashes


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    for name in (name for name in PAIRS if all(word in name for word in sys.argv[1:])):
        start, model = time.perf_counter(), build(name)
        outcome = "refused" if model is None else "\n".join(exercise(model).values()) or "works"
        print(f"{name}, {time.perf_counter() - start:.0f} s: {outcome}", flush=True)
