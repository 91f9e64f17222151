"""The exact gradient of everything between a sampler's point and the log posterior, against differences."""

from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.blocks import Block
from bayesme.base.graphs.gradients import differences
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.inference.density import LogDensity
from bayesme.inference.hierarchy import without_funnels
from bayesme.inference.optimisation.modes import first_mode
from bayesme.inference.samplers.reparameterise import Reparameterised
from benchmarks.cohorts import wide

SAVED = Path(__file__).parents[1] / "promises" / "saved"
QUICK = ["rounded-normal", "matched-bias-alike-ids", "capture-time-mixture", "pools-assays-limit"]
MORE = ["floor", "spline", "mixture-berkson", "negative-binomial", "lognormal", "labs-log", "pools-alike-ids"]


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.thorough) for name in MORE)])
def test_the_gradient_is_exact(name):
    likelihood = without_funnels(fittable(bm.load(SAVED / f"format1-{name}.nc").model).likelihood)
    mode = first_mode(LogDensity(likelihood.space, likelihood.blocks(0)))
    density = LogDensity(likelihood.space.shortened(mode.position), likelihood.blocks(0))
    target = Reparameterised.at(density, mode).bent()
    points = np.random.default_rng(0).standard_normal((5, density.size))
    # So that it is the graph's gradient, and not the differences that can stand in for it.
    assert np.isfinite(density.log_likelihood.gradient(target.values(points))[1]).all()
    heights, slopes = target.gradient(points)
    np.testing.assert_allclose(heights, target(points))
    np.testing.assert_allclose(slopes, differences(target, points, 1e-5 * np.eye(density.size)) / 1e-5, atol=1e-3)


def test_straightened_ridges_keep_the_jacobian_and_the_gradient():
    likelihood = fittable(wide(200, 2, 2, latent="normal")()).likelihood
    assert len(likelihood.attenuations) == 2
    space = likelihood.space.reshaped({"attenuations": likelihood.attenuations})
    points, steps = np.random.default_rng(0).normal(0, 0.4, (4, space.size)), 1e-5 * np.eye(space.size)
    log_determinants = []
    for point in points:
        jacobian = space.constrain(point + steps)[0] - space.constrain(point - steps)[0]
        log_determinants.append(np.linalg.slogdet(jacobian)[1])
    assert np.ptp(log_determinants - space.constrain(points)[1]) < 1e-6
    density = LogDensity(space, likelihood.blocks(0))
    np.testing.assert_allclose(density.gradient(points)[1], differences(density, points, steps) / 1e-5, atol=1e-3)


def test_the_density_only_falls_as_the_sd_of_some_effects_vanishes():
    model = bm.load(SAVED / "format1-matched-bias-alike-ids.nc").model
    likelihood = without_funnels(fittable(model).likelihood)
    density = LogDensity(likelihood.space, likelihood.blocks(0))
    along = np.array([own.name == "slope_sd" for own in likelihood.space.free])
    heights = density(first_mode(density).position - np.outer([0, 10, 100, 200, 350], along))
    assert heights[0] > heights[1] > heights[2] >= heights[3] >= heights[4]


class Cosh(Op):
    """As a design from outside might have: it has no gradient."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.cosh(inputs[0])


def test_differences_stand_in_where_a_graph_has_no_gradient():
    x = np.array([-1.0, 0.5, 3])
    block = Block(lambda values, data: -Cosh()(data["x"] - values["centre"]), np.arange(3), {"x": x})
    density = LogDensity(ParameterSpace([Parameter("centre", Distribution("Flat"), 0.0)]), [block])
    assert first_mode(density, tolerance=1e-4).position[0] == pytest.approx(
        np.log(np.exp(x).sum() / np.exp(-x).sum()) / 2, abs=1e-4
    )
