"""Each kind of model keeps its parameters' names, its default priors and each unit's converged log-likelihood.

After a change that is meant to move them, `python -m tests.engine.test_pinned` writes the file anew.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bayesme as bm
from tests.cases import labs as reference
from tests.cases.regression import FAMILIES, Case
from tests.engine.test_capture import CASES, build
from tests.engine.test_labs import study
from tests.support import per_unit

PINNED = Path(__file__).with_name("pinned.json")
UNITS, TOLERANCE = 8, 3e-4
pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


def regression(**options):
    return Case(**options, rows=30).model()


def labs(effect, matched, logged, bias, **options):
    options |= {"cuts": reference.CUTS if effect == "cuts" else None, "matched_set": "set" if matched else None}
    options |= {"transform": "log" if logged else None, "lab_bias": bias, "study": "study", "reference": "reference"}
    return bm.LabCalibration(f"y ~ {'x + z' if effect == 'cuts' else effect}", study(), exposure="x", **options)


def pools(family, **options):
    data = bm.simulate_pooled(2, pools=12, size=3, seed=1)[1:]
    return bm.PooledRegression("y ~ x1", data, pool="pool", family=family, **options)


MODELS = {
    **{f"regression, {family}": partial(regression, family=family) for family in FAMILIES},
    **{
        f"regression, {error}": partial(regression, family="poisson", error=error)
        for error in ("berkson", "poisson_under", "floored", "halfnormal_floored", "gamma_over", "detection")
    },
    **{
        f"regression, true {latent}": partial(regression, family="bernoulli", latent=latent)
        for latent in ("lognormal", "negative_binomial", "mixture")
    },
    **{f"regression, {term}": partial(regression, term=term) for term in ("I((u - 7) ** 2)", "I(u > 7)")},
    **{f"capture, {case}": lambda case=case: build(case, False)[0] for case in CASES},
    "capture, a continuous exact covariate": lambda: build("plain", True)[0],
    "capture, no error": lambda: bm.CaptureRecapture(
        "~ sex", bm.Captures.from_strings(bm.datasets.load("deer_mice")), time=True, behaviour=True
    ),
    **{
        f"labs, {effect}{', matched' * matched}{', logged' * logged}{', biased' * bias}": partial(
            labs, effect, matched, logged, bias, latent=bm.TrueValue(sd="~ 1")
        )
        for effect in reference.EFFECTS
        for matched in (False, True)
        for logged, bias in ((False, matched), (True, not matched))
    },
    "labs, an SD for each study": partial(labs, "cuts", False, False, False),
    "labs, flexible": partial(labs, "x + z", True, False, False, latent="flexible"),
    **{f"pools, {family}": partial(pools, family) for family in ("gaussian", "lognormal", "student_t", "gamma")},
    **{
        f"pools, {family}, noisy and censored": partial(
            pools, family, error=bm.Classical(sd=0.1), limit=0.4, processing_error=True
        )
        for family in ("gaussian", "lognormal")
    },
}


def measured(model, within=TOLERANCE):
    space = model._space
    values = space.constrain(0.3 * np.cos(np.arange(space.size))[None])[0][0]
    log_likelihood = per_unit(model, dict(zip(space.names, values, strict=True)), within)[:UNITS]
    return {"priors": model.priors.distribution.to_dict(), "log_likelihood": log_likelihood.round(7).tolist()}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_as_it_was(name):
    found, pinned = measured(MODELS[name]()), json.loads(PINNED.read_text())[name]
    assert list(found["priors"].items()) == list(pinned["priors"].items())
    np.testing.assert_allclose(found["log_likelihood"], pinned["log_likelihood"], rtol=0, atol=TOLERANCE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    lines = [f"{json.dumps(name)}: {json.dumps(measured(make(), within=0))}" for name, make in MODELS.items()]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
