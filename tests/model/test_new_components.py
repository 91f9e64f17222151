"""A family or a measurement that writes only its own few methods is integrated by the engine's general rules."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import bayesme as bm
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.graphs.tensors import log_normal
from bayesme.engine.placing.outcomes import outcome_as_normal
from bayesme.engine.placing.windows import error_window
from bayesme.model.families.family import Continuous, Family
from bayesme.model.measurement.measurement import Measurement
from bayesme.model.measurement.miscount import Thinning
from tests.support import built

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")


class BarePoisson(Family):
    label = "Poisson"
    continuous = False

    def log_kernel(self, value, predictor, given):
        return value * predictor - pt.exp(predictor)

    def log_constant(self, value, given):
        return -backend(value).gammaln(value + 1)

    def derivatives(self, value, predictor, given):
        return value - np.exp(predictor), np.exp(predictor)


class BareNormal(Continuous):
    label = "normal"

    def log_kernel(self, value, predictor, given):
        return log_normal(value, predictor, given["sigma"])


class BareError(Measurement):
    equation = "reading = true + normal error"

    def log_density(self, true, row, settings, *, censored=False):
        return log_normal(row["reading"], true, settings["sd"])


@pytest.mark.parametrize("part", ["outcome", "true value", "measurement"])
def test_a_bare_component_has_the_likelihood_of_the_built_in_one(part):
    rng = np.random.default_rng(1)
    true = rng.normal(size=60)
    data = pd.DataFrame({"y": rng.poisson(np.exp(1 + 0.6 * true)), "x": rng.normal(true, 0.5)})
    model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.5)}, family="poisson", latent="normal")
    joint, space = built(model).joint, model._space
    structure = joint.structure
    (variable,) = structure.variables
    if part == "outcome":
        structure = replace(structure, outcome=replace(structure.outcome, family=BarePoisson()))
    elif part == "true value":
        structure = structure.with_variable(replace(variable, family=BareNormal()))
    else:
        structure = structure.with_variable(replace(variable, measurement=BareError("x")))

    draws = np.array([[parameter.start for parameter in space.parameters]])
    expected = PerUnit(space.names, joint.log_likelihood(2))(draws)
    actual = PerUnit(space.names, replace(joint, structure=structure).log_likelihood(2))(draws)
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_a_bare_outcome_suggests_its_working_response():
    target, precision = outcome_as_normal(BarePoisson(), np.array([0.0, 3.0]), {})
    np.testing.assert_array_equal([target, precision], [[-1, 2], [1, 1]])


def test_the_general_window_covers_the_exact_one():
    arguments = Thinning("x"), np.array([20.0, 200.0]), {"p": 0.6}
    least, most = error_window.dispatch(Measurement)(*arguments)
    exact_least, exact_most = error_window(*arguments)
    assert (least <= exact_least).all()
    assert (most >= exact_most).all()
