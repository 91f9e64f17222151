"""The generative PyMC model against the integrated likelihood, and what PyMC and ArviZ can do with it."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob import conditional_logp

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.base.graphs.evaluation import NumpyFunction
from tests.cases import designs
from tests.cases.joint import CASES, pools
from tests.support import Z, assert_same_posterior, built, sample_reference

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
DRAWS, STEP = 200, 1e-5


def joint_density(generative, parameters):
    """The log density of all but the parameters, as a function of every variable's value by name."""
    values = {variable: variable.type(name=variable.name) for variable in generative.basic_RVs}
    terms = [term.sum() for value, term in conditional_logp(values).items() if value.name not in parameters]
    shared = [generative[name] for name in parameters if generative[name] not in values]
    function = NumpyFunction([*values.values(), *shared], [pt.add(0.0, *terms)])
    inputs = [*values.values(), *shared]
    return lambda point: float(function(*(np.asarray(point[own.name], own.dtype) for own in inputs))[0])


def moves(model, values):
    """Pairs of nearby parameter values, along two directions in which every free parameter moves."""
    sizes = {p.name: min(p.scale, abs(values[p.name]) or 1) for p in model._space.free}
    for direction in np.random.default_rng(0).normal(size=(2, len(sizes))):
        steps = dict(zip(sizes, STEP * direction * list(sizes.values()), strict=True))
        yield [{name: value + side * steps.get(name, 0) for name, value in values.items()} for side in (1, -1)]


def assert_mean_of(samples, expected):
    assert np.isfinite(samples).all()
    assert abs(np.mean(samples) - expected) < Z * np.std(samples) / np.sqrt(len(samples)) + 2e-3 * (1 + abs(expected))


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_its_density_integrates_to_the_likelihood_and_is_that_of_its_simulator(case):
    model, values = CASES[case]()
    generative, names = model.to_pymc(latent=True), model._space.names
    assert [name for name in names if name not in generative.named_vars] == []
    density, likelihood = joint_density(generative, names), fittable(model).likelihood.at(3)
    observed = {own.name: generative.rvs_to_values[own].data for own in generative.observed_RVs}
    draws = np.tile([values[name] for name in names], (DRAWS, 1))
    exact = not built(model).joint.rows.readings and built(model).spec.testing is None
    true, labels = ({}, None) if exact else model._latent(draws, 2, 1)

    def given_data(draw):
        point = dict(observed)
        for own in (own for own in generative.free_RVs if own.name not in names):
            (dim,), (kind, _, name) = generative.named_vars_to_dims[own.name], own.name[:-1].partition("[")
            if not name:
                point[own.name] = np.zeros(len(generative.coords[dim]))
                continue
            rows = labels.get_indexer(generative.coords[dim]) if dim != "unit" else slice(None)
            point[own.name] = true[name][draw, rows] - (observed[f"reading[{name}]"] if kind == "miscount" else 0)
            point[own.name] = point[own.name].round() if own.dtype == "int64" else point[own.name]
        return point

    fixed = pm.do(generative, {name: np.float64(values[name]) for name in names})
    drawn = pm.draw(fixed.basic_RVs, DRAWS, random_seed=1, mode="FAST_COMPILE")
    simulated = [{own.name: x[i] for own, x in zip(fixed.basic_RVs, drawn, strict=True)} for i in range(DRAWS)]
    for pair in moves(model, values):

        def score(point, pair=pair):
            return (density(point | pair[0]) - density(point | pair[1])) / (2 * STEP)

        # Fisher's identity: the likelihood's score is the mean of the joint score over the true values' posterior.
        ahead, behind = likelihood.total(np.array([[own[name] for name in names] for own in pair]))
        assert_mean_of([score(given_data(draw)) for draw in range(DRAWS)], (ahead - behind) / (2 * STEP))
        assert_mean_of([score(point) for point in simulated], 0)


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_a_sampler_can_start(case):
    generative = CASES[case]()[0].to_pymc(latent=True)
    start = generative.initial_point(random_seed=1)
    data = [own for own in generative.data_vars if own.name in generative.named_vars]
    log_density = NumpyFunction([*generative.value_vars, *data], [generative.logp()])
    assert np.isfinite(
        log_density(*(start[own.name] for own in generative.value_vars), *(own.get_value() for own in data))[0]
    )
    if case == "halfnormal_under":
        # Some rows have a bound, and some have none.
        assert np.isfinite(generative.compile_dlogp(mode="FAST_COMPILE")(start)).all()


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_the_members_of_exact_pools_move_with_the_right_jacobian(family):
    """The members' density, taken over the pools' means and the other coordinates, is what the transform must give."""
    model = pools(family, limit=0.4)
    generative, rows = model.to_pymc(latent=True), built(model).joint.rows
    transform, position = generative.rvs_to_transforms[generative["true[y]"]], pt.dvector()
    members = NumpyFunction([position], [transform.backward(position), transform.log_jac_det(position)])
    readings = rows.readings["y"].raw[:, 0]
    size, gaps = len(rows.labels) - (readings > 0.4).sum(), []
    shares = np.eye(len(readings))[rows.groups.index].T * rows.data["share"]
    for point in np.random.default_rng(0).normal(size=(3, size)) / 2:
        values, log_jacobian = members(point)
        np.testing.assert_allclose(np.maximum(shares @ values, 0.4), readings)
        tangents = (
            np.array([members(point + step)[0] - members(point - step)[0] for step in 1e-6 * np.eye(size)]) / 2e-6
        )
        gaps.append(np.linalg.slogdet(tangents @ tangents.T)[1] / 2 - log_jacobian)
    assert np.ptp(gaps) < 1e-5


def test_metropolis_can_move_whole_true_values_one_at_a_time():
    assert CASES["poisson_under"]()[0].to_pymc(latent=True)["true[u]"].owner.op.ndim_supp == 0


def small(design):
    if design == "regression":
        data = bm.simulate_regression(1, n=40, seed=1).assign(gold=lambda own: own.u_true[::3])
        return bm.ErrorRegression("y ~ u + v", data, errors={"u": bm.Classical(validation="gold")})
    # With the labs' spread free, PyMC's centred chains wander in its funnel.
    fixed = {"priors": {"lab_error_spread": 0.3}} if design in ("labs", "matched") else {}
    return designs.model(design).update(**fixed, **({"cuts": None} if design == "labs" else {}))


@pytest.mark.thorough
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_its_posterior_is_the_integrated_fits(design):
    model = small(design)
    fit, generative = model.fit(seed=1, draws=2000), model.to_pymc(latent=True)
    names = [name for name in fit.summary().index if name in generative.named_vars]
    trace = sample_reference(generative, 1000, names, target_accept=0.9)
    for name in names:
        assert_same_posterior(fit.idata.posterior[name], trace.posterior[name], name)
    ((name, true),) = fit.latent().data_vars.items()
    for unit in (1, 2):
        assert_same_posterior(true[:, :, unit], trace.posterior[f"true[{name}]"][:, :, unit], f"true {unit}")
    predictive = pm.sample_posterior_predictive(trace.isel(draw=slice(5)), generative, random_seed=1, progressbar=False)
    for own in generative.observed_RVs:
        assert predictive.posterior_predictive[own.name].shape[2:] == trace.observed_data[own.name].shape


@pytest.mark.thorough
def test_an_intervention_reaches_what_follows_and_a_variable_can_be_added():
    generative = designs.model("regression").to_pymc(latent=True)
    with generative:
        pm.Normal("biomarker", 2 * generative["true[u]"], 0.01, dims="unit")
    changes = {"true[u]": np.full(25, 3.0), "Intercept": 1.0, "u": 2.0, "v": 0.0, "u:v": 0.0, "sigma": 0.01}
    prior = pm.sample_prior_predictive(20, model=pm.do(generative, changes), random_seed=1)
    np.testing.assert_allclose(prior.prior_predictive["y"], 7, atol=0.06)
    np.testing.assert_allclose(prior.prior["biomarker"], 6, atol=0.06)
    assert (prior.prior_predictive["reading[u]"] < 3).all()
    with pytest.raises(NotImplementedError, match="latent=True"):
        pm.sample_prior_predictive(2, model=designs.model("regression").to_pymc())


@pytest.mark.parametrize("design", designs.BUILDERS)
def test_its_graph_has_the_true_values_between_the_parameters_and_the_readings(design):
    model = designs.model(design)
    source = pm.model_to_graphviz(model.to_pymc(latent=True)).source.replace('"', "")
    (name,) = built(model).joint.rows.readings
    assert f"true[{name}] -> {built(model).joint.structure.outcome.name}" in source
    assert design == "pooled" or f"true[{name}] -> reading[{name}]" in source
    assert "error_sd[x] -> true[x]" not in source


@pytest.mark.thorough
@pytest.mark.parametrize("design", designs.BUILDERS)
def test_arviz_draws_the_predictive_groups_as_they_are(design):
    tree = designs.fitted(design).to_arviz(seed=1, draws=250)
    ((name, observed),) = tree.observed_data.data_vars.items()
    assert tree.posterior_predictive[name].shape == tree.log_likelihood[name].shape == (4, 250, len(observed))
    assert set(tree.prior.data_vars) == set(tree.posterior.data_vars)
    # The model is the true one, so it predicts the mean of its own data.
    means = tree.posterior_predictive[name].mean("unit")
    assert abs(means.mean() - observed.mean()) < 3 * means.std()
    plots = [az.plot_ppc_dist, az.plot_loo_pit, az.plot_prior_posterior]
    for plot in [*plots, az.plot_ppc_pava] if design in ("labs", "matched") else plots:
        assert plot(tree).viz["figure"].item().axes
