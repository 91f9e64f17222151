"""The posterior against the explicit models, and over repeated studies."""

import numpy as np
import pymc as pm
import pytest

import bayesme as bm
from models import categories, matched
from tests.support import Z, assert_same_posterior, built, sample_reference


def normal(sigma):
    return bm.Prior("Normal", mu=0, sigma=sigma)


def unmatched():
    """A model of ours, the explicit one with the same priors, and where each parameter is in that."""
    data = bm.simulate_labs(studies=2, people=60, reassays=30, odds_ratio=2, seed=1)
    names = {
        "x[2]": ("x", 0),
        "x[3]": ("x", 1),
        "Intercept[1]": ("Intercept", 0),
        "Intercept[2]": ("Intercept", 1),
    }
    priors = dict.fromkeys(names, normal(2.5)) | {
        "true_slope[w]": normal(5),
        "true_sd": bm.Prior("HalfNormal", sigma=5),
    }
    priors |= {"true_intercept[1]": normal(10), "true_intercept[2]": normal(10), "lab_error_centre": normal(1)}
    explicit = categories.build(data.y, data.x, data.reference, data.study - 1, data.w, data.attrs["model"]["cuts"])
    names |= {"true_sd": ("true_sd",), "lab_sd[1]": ("lab_sd", 0), "lab_sd[reference]": ("lab_sd", 2)}
    return bm.LabCalibration(data=data, **data.attrs["model"], priors=priors), explicit, names


def in_sets():
    data = bm.simulate_matched_labs(studies=3, sets=40, controls=2, reassays=50, set_variance=0.3, seed=1)
    priors = {
        "x": normal(2.5),
        "true_slope[w]": normal(2.5),
        "true_slope[set mean of w]": normal(2.5),
        "lab_error_centre": normal(1),
    }
    priors |= {f"true_intercept[{j}]": normal(10) for j in (1, 2, 3)} | {"shift_sd": bm.Prior("Gamma", alpha=2, beta=5)}
    priors |= {"true_sd": bm.Prior("HalfNormal", sigma=2), "set_sd": bm.Prior("HalfNormal", sigma=1)}
    table = matched.by_set(data, "set", "y", ["x", "reference", "study", "w"])
    # Were it free, one lab's SD could near zero, where explicit true values make a funnel in which NUTS sticks.
    priors["lab_error_spread"] = 0.15
    columns = table[..., 0], table[..., 1], table[:, 0, 2].astype(int) - 1, table[..., 3:]
    explicit = matched.build(*columns, lab_error_spread=0.15)
    names = {
        "x": ("x",),
        "lab_sd[1]": ("lab_sd", 0),
        "lab_slope[2]": ("lab_slope", 1),
        "lab_shift[3]": ("lab_shift", 2),
    }
    names |= {name: (name,) for name in ("true_sd", "set_sd", "slope_sd", "shift_sd")}
    return bm.LabCalibration(data=data, **data.attrs["model"], priors=priors), explicit, names


@pytest.mark.parametrize(
    "problem", [pytest.param(unmatched, marks=pytest.mark.slow), pytest.param(in_sets, marks=pytest.mark.thorough)]
)
def test_posterior_and_true_exposures_agree_with_the_explicit_model(problem):
    ours, explicit, names = problem()
    ours = ours.update(latent=bm.TrueValue("normal", sd="~ 1"))
    # NUTS alone cannot feel a cut.
    options = (
        {"step": pm.Metropolis([explicit["true[x]"]], model=explicit)}
        if problem is unmatched
        else {"target_accept": 0.95}
    )
    theirs = sample_reference(explicit, 3000, {own for own, *_ in names.values()}, **options).posterior
    fit = ours.fit(seed=1, sampler="laplace", draws=500)
    for name, (own, *index) in names.items():
        assert_same_posterior(fit.idata.posterior[name], theirs[own].values[(..., *index)], name)
    true, explicit_true = fit.latent()["x"].values, theirs["true[x]"].values
    explicit_true = explicit_true.reshape(*explicit_true.shape[:2], -1)
    for person in range(0, true.shape[2], 25):
        assert_same_posterior(true[..., person], explicit_true[..., person], f"person {person}")


@pytest.mark.slow
@pytest.mark.parametrize("problem", [unmatched, in_sets])
def test_nuts_and_the_exported_model_agree_with_the_default_sampler(problem):
    ours, _, names = problem()
    default, nuts = (ours.fit(seed=1, sampler=sampler).idata.posterior for sampler in ("laplace", "nuts"))
    exported = sample_reference(ours.to_pymc(), 3000, names, target_accept=0.95).posterior
    for name in names:
        assert_same_posterior(default[name], nuts[name], name)
        assert_same_posterior(default[name], exported[name], name)


@pytest.mark.thorough
def test_category_chances_sum_to_one_and_priors_can_be_simulated():
    model = unmatched()[0]
    latent = model.fit(seed=1, draws=250).latent()
    np.testing.assert_allclose(latent["category_chance"].sum("category"), 1)
    lowest = (latent["x"] < built(model).terms.cuts[0]).mean(["chain", "draw"])
    np.testing.assert_allclose(latent["category_chance"].sel(category=1), lowest)
    prior = model.prior_predictive(draws=2000, seed=1).prior
    standard = (np.log(prior["lab_sd[1]"]) - prior["lab_error_centre"]) / prior["lab_error_spread"]
    assert float(standard.std()) == pytest.approx(1, abs=Z / np.sqrt(4000))


@pytest.mark.slow
def test_twenty_seeds_give_one_answer():
    data = bm.simulate_matched_labs(seed=1)
    model = bm.LabCalibration(data=data, **data.attrs["model"])
    rows = [model.fit(seed=seed, draws=250).summary().loc["x"] for seed in range(20)]
    centre = np.mean([row.estimate for row in rows])
    assert all(abs(row.estimate - centre) < Z * 1.25 * row.sd / np.sqrt(row.ess) for row in rows)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize(("simulate", "name"), [(bm.simulate_labs, "x[3]"), (bm.simulate_matched_labs, "x")])
def test_the_posterior_is_unbiased_and_covers(simulate, name):
    rows, naive = [], []
    for seed in range(100):
        data = simulate(seed=seed)
        model = bm.LabCalibration(data=data, **data.attrs["model"])
        rows.append(model.fit(seed=seed, sampler="laplace", draws=150).summary().loc[name])
        naive.append(model.fit("naive").summary().estimate[name])
    bias, naive_bias = (np.mean(estimates) / np.log(2) - 1 for estimates in ([row.estimate for row in rows], naive))
    coverage = np.mean([row.lower < np.log(2) < row.upper for row in rows])
    print(f"bias {bias:.3f}, naive {naive_bias:.3f}, coverage {coverage}")
    assert abs(bias) < 0.05
    assert -0.3 < naive_bias < -0.15
    assert abs(coverage - 0.95) < 2.5 * np.sqrt(0.95 * 0.05 / 100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
@pytest.mark.parametrize(
    ("settings", "published"),
    [
        ({}, 0),
        ({"odds_ratio": 3, "true_variance": 1, "error_variance": (1, 1), "prevalence": 0.01}, 0.01),
        ({"odds_ratio": 3, "true_variance": 1, "error_variance": (1, 1)}, 0.03),
        ({"prevalence": 0.01, "set_variance": 0.5}, 0.04),
        ({"prevalence": 0.01, "shape": "skewed"}, 0.03),
    ],
)
def test_the_retrospective_likelihood_is_nearly_unbiased(settings, published):
    common = {
        "studies": 1,
        "sets": 25_000,
        "reassays": 5000,
        "shift_sd": 0,
        "slope_sd": 0,
        "error_variance": (0.25, 0.25),
    }
    data = bm.simulate_matched_labs(**common | settings, seed=1)
    row, truth = (
        bm.LabCalibration(data=data, **data.attrs["model"]).fit("mle").summary().loc["x"],
        data.attrs["truth"]["x"],
    )
    print(f"bias {row.estimate / truth - 1:.3f}, SE {row.sd / truth:.3f}")
    # The published figures have a noise of 2 points.
    assert abs(row.estimate / truth - 1) < published + 2 * np.hypot(0.02, row.sd / truth)
