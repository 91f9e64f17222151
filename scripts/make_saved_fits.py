"""Save a small fit of every design, family, error model and shape, with what a later release must find in it.

Run this once on a release that writes a new kind of file, as `python -m scripts.make_saved_fits PREFIX [NAME ...]`.
It overwrites nothing: the files in tests/promises/saved stand for those that users hold.
"""

import json
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import bayesme as bm
from bayesme.api.fit import results_of
from bayesme.api.model import fittable

SAVED = Path(__file__).parents[1] / "tests" / "promises" / "saved"


def cohort(rows: int = 120) -> pd.DataFrame:
    """Return people with a skewed true value, every kind of reading of it, and every kind of outcome."""
    rng = np.random.default_rng(11)
    person = np.arange(rows) // 3
    true, shared = rng.gamma(3, 0.7, rows), rng.gamma(3, 0.7, rows)[person]
    age, exposed, count = rng.normal(size=rows), rng.binomial(1, 0.4, rows), rng.poisson(6, rows) + 1
    kind, validated = rng.integers(0, 3, rows), np.arange(rows) % 3 == 0
    predictor = 0.5 * (true - 2) + 0.3 * age + 0.5 * exposed + rng.normal(0, 0.4, 8)[person % 8]
    risk, wait = 1 / (1 + np.exp(-predictor)), rng.exponential(np.exp(-predictor))
    y, case = predictor + rng.normal(size=rows), rng.binomial(1, risk)

    def misread(values: np.ndarray, categories: int = 2) -> np.ndarray:
        return np.where(rng.random(rows) < 0.15, (values + 1) % categories, values)

    return pd.DataFrame(
        {
            "id": person,
            "site": person % 8,
            "rater": np.arange(rows) % 5,
            "age": age,
            "sex": np.array(["f", "m"])[person % 2],
            "x": true + rng.normal(0, 0.5, rows),
            "x2": true + rng.normal(0, 0.5, rows),
            "drifted": true + 0.6 + rng.normal(0, 0.5, rows),
            "x_sd": rng.uniform(0.4, 0.6, rows),
            "gold": np.where(validated, true, np.nan),
            "biased": 1 + 2 * true + rng.normal(0, 0.8, rows),
            "positive": true * rng.lognormal(0, 0.2, rows),
            "positive2": true * rng.lognormal(0, 0.2, rows),
            "shared": shared + rng.normal(0, 0.5, rows),
            "under": np.maximum(count - rng.poisson(2, rows), 1),
            "over": count + rng.poisson(2, rows),
            "seen": rng.binomial(count, 0.7),
            **{name: misread(exposed) for name in ("exposed", "exposed2", "exposed3")},
            "exposed_gold": np.where(validated, exposed, np.nan),
            "kind": np.array(list("abc"))[misread(kind, 3)],
            "y": y,
            "y2": y + rng.normal(0, 0.5, rows),
            "level": np.exp(y / 3),
            "level2": np.exp(y / 3) * rng.lognormal(0, 0.1, rows),
            "case": case,
            "successes": rng.binomial(5, risk),
            "events": rng.poisson(np.exp(predictor) * rng.gamma(3, 1 / 3, rows)),
            "years": rng.uniform(1, 2, rows),
            "label": np.array(list("pqr"))[np.digitize(y, [-0.3, 0.8])],
            "entry": np.minimum(wait, 2) * rng.uniform(0, 0.5, rows),
            "time": np.minimum(wait, 2),
            "died": (wait < 2) * 1,
            "n": rng.integers(1, 4, rows),
            "weight": rng.uniform(1, 3, rows),
        }
    )


def regression(formula: str, errors: dict, **options: object) -> Callable[[], bm.Model]:
    return lambda: bm.ErrorRegression(formula, cohort(), errors=errors, **options)


def pools(**options: object) -> Callable[[], bm.Model]:
    def build() -> bm.Model:
        people = bm.simulate_pooled(2, pools=24, size=3, seed=1)
        people = people.assign(site=people.pool % 6, psu=people.pool // 6, volume=1 + people.index % 2)
        people["weight"] = 1 + people.pool % 3
        return bm.PooledRegression(**{"formula": "y ~ x1 + x2", "data": people, "pool": "pool", **options})

    return build


def exposure(simulated: dict, **options: object) -> Callable[[], bm.Model]:
    def build() -> bm.Model:
        people = bm.simulate_pooled_exposure(pools=60, seed=1, **simulated)
        return bm.PooledExposure(data=people, **(people.attrs["model"] | options))

    return build


def labs(matched: bool = False, **options: object) -> Callable[[], bm.Model]:
    def build() -> bm.Model:
        if matched:
            people = bm.simulate_matched_labs(studies=2, sets=40, reassays=25, seed=1)
        else:
            people = bm.simulate_labs(studies=2, people=80, reassays=35, seed=1)
        arguments = people.attrs["model"] | {"cuts": None, "lab_bias": False} | options
        people["time"] = np.random.default_rng(1).exponential(size=len(people))
        if options.get("transform"):
            readings = [arguments["exposure"], arguments["reference"]]
            people[readings] = np.exp(people[readings] / 8)
        return bm.LabCalibration(data=people, **arguments)

    return build


def captures(errors: dict | None = None, **options: object) -> Callable[[], bm.Model]:
    def build() -> bm.Model:
        rows = bm.simulate_captures(size=90, intercept=-0.3, slope=0.6, measured=0.9, seed=1).data
        rng = np.random.default_rng(1)
        rows["sex"] = np.where((rows.id % 2 == 0) ^ (rng.random(len(rows)) < 0.1), "f", "m")
        rain = pd.DataFrame({"rain": [0.0, 1, 3, 0, 2]})
        seen = bm.Captures.from_long(rows, animal="id", occasion="occasion", occasions=5, occasion_data=rain)
        arguments = {"formula": "~ x", "errors": {"x": bm.Classical()} if errors is None else errors} | options
        return bm.CaptureRecapture(captures=seen, **arguments)

    return build


KNOWN = {"x": bm.Classical(sd=0.5)}
REPLICATES = {"x": bm.Classical(replicates=["x", "x2"])}
SURVEY = bm.Survey(weights="weight", strata="site", psu="id")
MATRIX = {true: {read: 0.8 if read == true else 0.1 for read in "abc"} for true in "abc"}
OUTSIDE = bm.ValidationStudy(cohort(150).dropna(subset="gold")[["x", "gold", "sex"]], true="gold")
MODELS = {
    "gaussian": regression("y ~ x * sex + age", REPLICATES),
    "student-t": regression("y ~ x + age", KNOWN, family="student_t", latent="normal"),
    "bernoulli": regression("case ~ x + age", REPLICATES, family="bernoulli"),
    "binomial": regression("proportion(successes, 5) ~ x", KNOWN, family="binomial", latent="normal"),
    "poisson": regression("events ~ x + offset(log(years))", KNOWN, family="poisson", latent="normal"),
    "negative-binomial": regression("events ~ x", KNOWN, family="negative_binomial", latent="normal"),
    "multinomial": regression("label ~ x", KNOWN, family="multinomial", latent="normal"),
    "cox": regression("Surv(time, died) ~ x + strata(sex)", REPLICATES),
    "cox-entry": regression("Surv(entry, time, died) ~ x", KNOWN, latent="normal"),
    "cox-frailty": regression("Surv(time, died) ~ age + (1 | site)", {}),
    "weibull": regression("Surv(time, died) ~ x + age", KNOWN, family="weibull", latent="normal"),
    "flexible": regression("case ~ x", KNOWN, family="bernoulli", latent="flexible"),
    "mixture": regression("case ~ x", KNOWN, family="bernoulli", latent="mixture"),
    "lognormal": regression("y ~ log(positive)", {"positive": bm.Classical(sd=0.2)}),
    "true-mean-and-sd": regression("y ~ x + age", KNOWN, latent=bm.TrueValue("normal", "~ age + sex", "~ sex")),
    "spline": regression("y ~ cr(x, df=3, constraints='center') + bs(age, df=4)", KNOWN, latent="normal"),
    "sd-column": regression("y ~ x", {"x": bm.Classical(sd="x_sd")}, priors={"x": bm.Prior("Normal", mu=0, sigma=1)}),
    "sd-prior": regression("y ~ x", {"x": bm.Classical(sd=bm.Prior("LogNormal", mu=-0.7, sigma=0.2))}),
    "drift": regression("y ~ x", {"x": bm.Classical(replicates=["x", "drifted"])}),
    "validation": regression("y ~ x + age", {"x": bm.Classical(validation="gold", depends_on="~ age")}),
    "validation-study": regression("y ~ x", {"x": bm.Classical(validation=OUTSIDE)}),
    "limit": regression("y ~ positive", {"positive": bm.Classical(sd=0, limit=1)}),
    "log-scale": regression("y ~ w", {"w": bm.Classical(replicates=["positive", "positive2"], scale="log")}),
    "systematic": regression("y ~ biased", {"biased": bm.Systematic(validation="gold")}),
    "systematic-unbiased": regression("y ~ biased", {"biased": bm.Systematic(unbiased=["x", "x2"])}),
    "additive": regression("y ~ x", {"x": bm.Additive("Laplace", b=0.35)}, latent="normal"),
    "berkson": regression("case ~ x", {"x": bm.Berkson(0.5)}, family="bernoulli"),
    "undercount": regression("y ~ under", {"under": bm.Undercount("Poisson", mu=2, floor=1)}),
    "overcount": regression("y ~ over", {"over": bm.Overcount("Poisson", mu=2)}, latent="poisson"),
    "detection": regression("y ~ seen", {"seen": bm.Detection(0.7)}, latent="negative_binomial"),
    "misclassified": regression("y ~ exposed + x", {"exposed": bm.Misclassified(0.85, 0.85), **KNOWN}),
    "misclassified-validation": regression("y ~ exposed", {"exposed": bm.Misclassified(validation="exposed_gold")}),
    "misclassified-replicates": regression(
        "y ~ e", {"e": bm.Misclassified(replicates=["exposed", "exposed2", "exposed3"])}
    ),
    "misclassified-matrix": regression("y ~ kind", {"kind": bm.Misclassified(matrix=MATRIX)}),
    "outcome-replicates": regression("y ~ age", {"y": bm.Classical(replicates=["y", "y2"])}),
    "outcome-logged": regression("log(level) ~ age", {"level": bm.Classical(sd=0.1, scale="log")}),
    "outcome-limit": regression("y ~ age", {"y": bm.Classical(sd=0, limit=-0.5)}),
    "outcome-misclassified": regression("case ~ age", {"case": bm.Misclassified(0.9, 0.95)}, family="bernoulli"),
    "groups": regression("y ~ x + (1 | site)", KNOWN),
    "groups-slope": regression("y ~ age + (1 + age | site)", {}),
    "groups-nested": regression("y ~ age + (1 | site/id)", {}),
    "groups-crossed": regression("y ~ age + (1 | site) + (1 | rater)", {}),
    "groups-logistic": regression("case ~ x + (1 | site)", KNOWN, family="bernoulli", latent="normal"),
    "per": regression("y ~ shared + (1 | id)", {"shared": bm.Classical(per="id")}),
    "frequency": regression("case ~ x", KNOWN, family="bernoulli", latent="normal", frequency="n"),
    "survey": regression("case ~ x + age", REPLICATES, family="bernoulli", latent="normal", survey=SURVEY),
    "dropped-rows": regression("y ~ x + gold", KNOWN, missing="drop"),
    "pools-lognormal": pools(volume="volume", sigma="~ x2"),
    "pools-gamma": pools(family="gamma"),
    "pools-student-t": pools(family="student_t"),
    "pools-gaussian-error": pools(family="gaussian", error=bm.Classical(sd=0.1), limit=0.6),
    "pools-additive": pools(family="gaussian", error=bm.Additive("Laplace", b=0.1)),
    "pools-groups": pools(family="gaussian", formula="y ~ x1 + (1 | site)"),
    "pools-survey": pools(survey=bm.Survey(weights="weight", strata="site", psu="psu")),
    "exposure": exposure({"error_sd": 0.3, "processing_sd": 0.3}),
    "exposure-lognormal": exposure({"marker": "lognormal"}, latent="lognormal"),
    "exposure-gamma": exposure({"marker": "lognormal"}, latent="gamma"),
    "exposure-matched": exposure({"matched": True}),
    "labs": labs(),
    "labs-cuts": labs(cuts=[-1, 1.5]),
    "labs-log": labs(transform="log"),
    "labs-flexible": labs(latent="flexible"),
    "labs-cox": labs(formula="Surv(time, y) ~ x"),
    "labs-matched-bias": labs(matched=True, lab_bias=True),
    "capture": captures(),
    "capture-occasions": captures(formula="~ x + rain", behaviour=True),
    "capture-flexible": captures(latent="flexible", time=True),
    "capture-misclassified": captures({"sex": bm.Misclassified()}, formula="~ sex"),
    "capture-normal-effect": captures({}, formula="~ 1", heterogeneity="normal"),
    "capture-two-classes": captures({}, formula="~ 1", heterogeneity="mixture"),
}
# The other methods, each of which saves results of its own kind.
OTHER_METHODS = {
    "bernoulli": ("mle", "naive", "calibration", "simex"),
    "cox": ("mle", "naive", "simex"),
    "groups": ("mle", "calibration"),
    "survey": ("mle",),
    "misclassified": ("mle",),
    "pools-gamma": ("mle", "mcmle"),
    "exposure": ("calibration",),
    "labs-cuts": ("mle", "exact"),
    "labs": ("two_stage",),
    "capture": ("mle", "ipwcs"),
}


def expected(fit: bm.Fit) -> dict:
    """Return what the tests compare with a loaded fit."""
    model, results = fittable(fit.model), results_of(fit)
    summary = fit.summary()
    found = {
        "estimate": summary.estimate.to_dict(),
        "lower": summary.lower.to_dict(),
        "units": len(model.observations.labels),
        "priors": fit.model.priors.distribution.to_dict(),
        "warnings": [str(warning) for warning in fit.warnings],
        "predicted": None,
    }
    options = {"times": [0.5]} if fit.model.formula.startswith("Surv") else {}
    # Some methods and error models predict nothing from readings.
    with suppress(bm.ModelError):
        found |= {"predicted": fit.predict(**options).estimate[:4].tolist(), "predict_options": options}
    likelihood = model.likelihood.at(results.integration_level)
    if fit.method == "mle":
        found["maximum"] = float(likelihood.total(results.point[None])[0])
    if fit.method == "bayes":
        found["log_likelihood"] = likelihood.total(results.chains.flat[[0, 50, 99]]).tolist()
        if model.sampling is None:
            found["elpd"] = fit.loo(refits=0).elpd
    return found


def save(name: str, build: Callable[[], bm.Model], method: str) -> None:
    path = SAVED / f"{name}.nc"
    if path.exists():
        return
    fit = build().fit(method, seed=1, **({"chains": 2, "draws": 50} if method == "bayes" else {}))
    path.with_suffix(".json").write_text(json.dumps(expected(fit), indent=1) + "\n")
    fit.save(path, log_likelihood=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    prefix, *names = sys.argv[1:]
    for name in names or MODELS:
        print(name, flush=True)
        save(f"{prefix}-{name}", MODELS[name], "bayes")
        for method in OTHER_METHODS.get(name, ()):
            save(f"{prefix}-{name}-by-{method}", MODELS[name], method)
