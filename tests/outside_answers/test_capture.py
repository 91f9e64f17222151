"""Published answers, limiting cases, the explicit model, and repeated studies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import root
from scipy.special import expit, gammaln, softmax

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.workflow.fits.fitting import quiet_fit
from models import augmented
from tests.support import (
    DATA,
    Z,
    assert_mean,
    assert_near_truth,
    assert_same_posterior,
    covers,
    outside,
    sample_reference,
)


def path(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in {DATA}; set BAYESME_DATA to the folder that holds it")
    return DATA / name


def hares(covariate="weight_g"):
    captures = bm.Captures.from_long(path("hares_1999_long.csv"), animal="id", occasion="occasion")
    return bm.CaptureRecapture(f"~ {covariate}", captures, errors={covariate: bm.Classical()})


def bundled(formula, name):
    return bm.CaptureRecapture(formula, bm.Captures.from_strings(bm.datasets.load(name)))


def rabbits():
    return bm.CaptureRecapture("~ 1", bm.Captures.from_inp(path("edwards_eberhardt_rabbits.inp")))


def simulated(seed=1, latent=None, **settings):
    study = bm.simulate_captures(seed=seed, **settings)
    return bm.CaptureRecapture(captures=study, **study.attrs["model"], latent=latent)


VGAM = {
    "deer mice": (
        lambda: bundled("~ sex + age + weight", "deer_mice"),
        [39.851, 39.663, 47.144, 47.132],
        [1.717, 1.612, 7.322, 9.701],
    ),
    "prinia": (lambda: bundled("~ length + fat", "prinia"), [412.54, 404.64, 347.44], [93.11, 90.99, 96.69]),
    "hares": (hares, [128.49, 128.15, 156.59, 139.93], [10.95, 10.88, 37.48, 47.08]),
    "rabbits": (rabbits, [97.159, 95.972, 96.596], [6.968, 6.702, 12.160]),
}


@pytest.mark.thorough
@pytest.mark.parametrize("case", VGAM)
@pytest.mark.filterwarnings("ignore:N is barely identified", "ignore::bayesme.AssumptionWarning")
def test_huggins_matches_vgam(case):
    build, sizes, errors = VGAM[case]
    for effects, size, error in zip([(0, 0), (1, 0), (0, 1), (1, 1)], sizes, errors, strict=False):
        model = build().update(time=bool(effects[0]), behaviour=bool(effects[1]))
        row = model.fit("naive").summary().loc["N"]
        assert row.estimate == pytest.approx(size, rel=1e-4)
        assert row.sd == pytest.approx(error, rel=1e-3)
        if case != "hares":
            assert model.fit("mle").summary().estimate["N"] == pytest.approx(size, rel=1e-3)


def test_prinia_with_a_noisy_wing_length():
    captures = bm.Captures.from_counts(outside("prinia_1993_counts.csv"), count="captures", occasions=17)
    model = bm.CaptureRecapture("~ wing_mm", captures, errors={"wing_mm": bm.Classical(sd=np.sqrt(0.37))})
    for method, expected in {"naive": [488.0, 85.2], "cs": [529.0, 102.3]}.items():
        np.testing.assert_allclose(model.fit(method).summary().loc["N"][:2], expected, atol=0.1)
    found = model.fit("mle").summary()
    np.testing.assert_allclose(found.loc["wing_mm"][:2], [0.4905, 0.1668], atol=5e-4)
    assert 524 < found.estimate["N"] < 536
    np.testing.assert_allclose(
        model.fit(seed=1).summary().loc["N", ["estimate", "lower", "upper"]], [560, 385, 1000], rtol=0.1
    )


@pytest.mark.thorough
# Under a normal, the checks of shape and of catchability are on the edge of warning, whatever the seed.
@pytest.mark.filterwarnings("ignore::bayesme.AssumptionWarning")
def test_the_hares_weight_identifies_n_and_their_hind_foot_does_not():
    assert "(chosen from the data)" in " ".join(str(hares()).split())
    size = hares().update(latent="normal").fit(seed=1).summary().loc["N", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(size, [131, 113, 165], rtol=0.04)
    with pytest.warns(bm.BayesmeWarning) as caught:
        hares("hindfoot_mm").update(latent="normal").fit(seed=1, draws=250, sampler="laplace")
    assert any(
        "N is barely identified" in str(w.message) and "error of 'hindfoot_mm'" in str(w.message) for w in caught
    )
    with pytest.warns(bm.ConvergenceWarning, match="root"), pytest.warns(bm.DataWarning):
        hares("hindfoot_mm").fit("cs")


def test_equations_with_no_root_say_so():
    with pytest.warns(bm.ConvergenceWarning, match="no root"):
        fit = bundled("~ length + fat", "prinia").update(time=True, behaviour=True).fit("naive")
    assert fit.summary().estimate.isna().all()


def test_several_roots_are_all_found():
    from bayesme.estimators.capture.equations import Equations
    from bayesme.estimators.capture.unmeasured import one_share

    def terms(values):
        return np.full((4, 1), (values[0] - 1) * (values[0] + 2) * (values[0] - 5)), np.ones(4)

    equations = Equations(
        terms, one_share(np.ones(4, bool)), False, np.zeros(0), np.zeros((4, 0)), np.ones(1, bool), np.eye(1)
    )
    np.testing.assert_allclose(equations.roots([np.array([x]) for x in (0.5, 0, 6, -3)]), [[1], [-2], [5]], atol=1e-6)


def test_the_posterior_of_n_is_exact_under_the_prior_one_over_n():
    captures = bm.Captures.from_counts({"k": [1] * 20 + [2] * 6 + [3] * 2}, count="k", occasions=5)
    fit = bm.CaptureRecapture("~ 1", captures, priors={"Intercept": bm.Prior("Normal", mu=0, sigma=2)}).fit(seed=1)
    size, level = np.arange(28, 1500)[:, None], np.linspace(-7, 2, 400)
    log_density = gammaln(size) - gammaln(size - 27) + 38 * level + 5 * size * np.log(expit(-level)) - level**2 / 8
    exact, draws = softmax(log_density).sum(axis=1), fit.idata.posterior["N"].values
    assert draws.dtype.kind == "i"
    for statistic in (np.log, lambda n: n <= 45, lambda n: n > 80):
        assert_mean(statistic(draws), exact @ statistic(size[:, 0]))


@pytest.mark.thorough
def test_groups_add_up_and_predictions_follow_the_covariate():
    fit = simulated(behaviour=0.7, size=600).fit(seed=1)
    posterior = fit.idata.posterior
    assert (posterior["N[z=0]"] + posterior["N[z=1]"] == posterior["N"]).all()
    assert_near_truth(fit, {"N": 600, "N[z=1]": 240, "x": 1, "behaviour": 0.7})
    for marked in (False, True):
        expected = expit(posterior["Intercept"] + 2 * posterior["x"] + marked * posterior["behaviour"]).median()
        assert fit.predict({"x": [2.0], "z": [0]}, marked=marked).estimate[0] == pytest.approx(float(expected))


@pytest.mark.thorough
def test_the_posterior_agrees_with_data_augmentation():
    study = bm.simulate_captures(size=150, group_effect=None, measured=0.7, slope=0.7, seed=1)
    wide, half = bm.Prior("Normal", mu=0, sigma=2.5), bm.Prior("HalfNormal", sigma=2)
    priors = {"Intercept": wide, "x": wide, "true_intercept[x]": wide, "true_sd[x]": half, "error_sd[x]": half}
    fit = bm.CaptureRecapture(captures=study, **study.attrs["model"], priors=priors).fit(seed=1)
    log = study.data.assign(animal=lambda log: log.id.factorize()[0]).dropna()
    explicit = augmented.build(study.counts, 5, log.x, log.animal, 600)
    theirs = sample_reference(explicit, 2000, augmented.PARAMETERS).posterior
    assert_same_posterior(np.log(fit.idata.posterior["N"]), np.log(augmented.population_size(theirs, 5)), "N")
    for name in priors:
        assert_same_posterior(fit.idata.posterior[name], theirs[name], name)
    for animal in range(0, len(study), 10):
        assert_same_posterior(fit.latent()["x"][..., animal], theirs["true[x]"][..., animal], f"animal {animal}")


@pytest.mark.slow
def test_nuts_agrees_with_the_default_sampler():
    model = simulated(size=200, behaviour=0.5)
    nuts, default = (model.fit(seed=1, sampler=sampler).idata.posterior for sampler in ("nuts", "laplace"))
    for name in ("Intercept", "x", "behaviour", "true_sd[x]"):
        assert_same_posterior(nuts[name], default[name], name)


def test_with_no_error_the_conditional_score_is_huggins():
    model = simulated(error_variance=0)
    for method in ("cs", "cs1", "ncs", "ipw"):
        np.testing.assert_allclose(model.fit(method).summary(), model.fit("naive", se="sandwich").summary(), rtol=1e-5)


def test_with_nothing_missing_weighting_and_imputing_change_nothing():
    model = simulated()
    for method, options in [
        ("ipwcs", {}),
        ("ipwcs", {"share": "logistic"}),
        ("mics", {}),
        ("mics", {"impute": "readings"}),
    ]:
        np.testing.assert_allclose(model.fit(method, **options).summary(), model.fit("cs").summary(), rtol=1e-6)


def test_imputing_tends_to_weighting():
    model = simulated(measured=0.6)
    weighted = model.fit("ipwcs").summary()
    np.testing.assert_allclose(
        model.fit("mics", imputations=20_000, seed=1).summary()[["estimate", "sd"]],
        weighted[["estimate", "sd"]],
        rtol=0.01,
    )
    wald = model.fit("ipwcs", interval="wald").summary().loc["N"]
    assert wald.upper - wald.estimate == pytest.approx(1.96 * wald.sd, rel=1e-3)
    assert weighted.upper["N"] - weighted.estimate["N"] > weighted.estimate["N"] - weighted.lower["N"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesme.DataWarning")
@pytest.mark.parametrize(
    ("measured", "methods"),
    [
        (1, {"naive": 0.70, "rrc": 1.00, "ncs": 1.34, "cs1": 1.02, "cs": 1.02}),
        (0.6, {"ipw": None, "cs": None, "ipwcs": 1, "mics": 1}),
    ],
)
def test_each_sandwich_is_the_spread_over_studies(measured, methods):
    """The slopes are those of the paper's Web Table 3, or the truth."""
    models = [simulated(seed, "normal", measured=measured, size=2000) for seed in range(100)]
    for method, slope in methods.items():
        options = {"naive": {"se": "sandwich"}, "mics": {"imputations": 20}}.get(method, {})
        tables = pd.concat([model.fit(method, seed=1, **options).summary() for model in models]).groupby(level=0)
        ratios = tables.estimate.std() / tables.sd.apply(lambda sd: np.sqrt(np.mean(sd**2)))
        assert (np.abs(np.log(ratios[["x", "Intercept", "z", "N"]])) < 3.5 / np.sqrt(200)).all(), (method, ratios)
        if slope:
            assert abs(tables.estimate.mean()["x"] - slope) < 0.02 + Z * tables.estimate.std()["x"] / 10, method


@pytest.mark.slow
@pytest.mark.parametrize("measured", [1, 0.6])
def test_the_interval_of_n_covers(measured):
    with warnings.catch_warnings(record=True) as doubts:
        warnings.filterwarnings("always", "The readings of 'x' have a skewness", bm.AssumptionWarning)
        covered = [covers(simulated(seed, measured=measured).fit(seed=seed), "N", 1000) for seed in range(200)]
    false_alarms = sum(doubt.category is bm.AssumptionWarning for doubt in doubts)
    print(f"coverage {np.mean(covered)}, false alarms {false_alarms}")
    assert abs(np.mean(covered) - 0.95) < 2.5 * np.sqrt(0.95 * 0.05 / 200)
    # The skew check is set to doubt one normal covariate in a hundred.
    assert false_alarms <= stats.binom.ppf(0.995, 200, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesme.BayesmeWarning")
def test_the_variance_of_rrcs_n_allows_for_counting_captures_twice():
    """They stand both in its score and in each animal's share of N."""
    study = bm.studies.run(bm.simulate_captures, {"size": 2000}, methods=["rrc"], repeats=250, seed=1, workers=1)
    size = study.summary().xs("N", level="parameter").iloc[0]
    assert abs(size.mean_se - size.sd) < 3.5 * size.sd_mcse


def skew_warnings(shape, seed, method="mle", **changes):
    study = bm.simulate_captures(size=1200, shape=shape, group_effect=None, seed=seed)
    fit = quiet_fit(
        fittable(bm.CaptureRecapture(captures=study, **study.attrs["model"] | {"latent": "normal"} | changes)),
        method,
    )
    return [caution for caution in fit.warnings if "do not have the shape" in str(caution)]


@pytest.mark.thorough
def test_a_skewed_covariate_is_doubted_by_the_methods_that_take_it_for_normal():
    assert all(skew_warnings("skewed", seed) for seed in range(3))
    assert not any(skew_warnings("normal", seed) for seed in range(3))
    (caution,) = skew_warnings("skewed", 0, "bayes")
    assert isinstance(caution, bm.AssumptionWarning)
    assert "latent={'x': 'smooth'}" in str(caution)
    assert not skew_warnings("skewed", 0, "cs")
    assert not skew_warnings("skewed", 0, latent={"x": "smooth"})


@pytest.mark.thorough
def test_the_skew_that_catching_itself_makes_is_not_doubted():
    study = bm.simulate_captures(size=6000, slope=3, intercept=-2, error_variance=0.02, group_effect=None, seed=1)
    assert study.data.groupby("id").x.first().skew() > 0.2
    assert not bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit("mle").warnings


@pytest.mark.thorough
def test_the_check_of_shape_allows_for_heavy_animals_being_read_more_often():
    study = bm.simulate_captures(size=1500, occasions=20, intercept=-2, error_variance=1, group_effect=None, seed=1)
    assert study.data.groupby("id").x.mean().skew() < -0.25
    table = bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit(seed=1, draws=150).check().table
    assert table.ok["x, residual: skewness"]


def refined_calibration(log, *, as_written):
    """Appendix S2's intercept, slope and N; or the same with one average taken in another order."""
    animals = log.groupby("id").agg(k=("x", "size"), w=("x", "mean"), spread=("x", "var"), z=("z", "first"))
    k, w, spread, z = animals.fillna(0).to_numpy().T
    noise = spread @ (k - 1) / (k - 1).sum()
    signal = w.var() - (np.mean(noise / k) if as_written else noise / k.mean())
    reliability = signal / (signal + noise / k)
    design = np.column_stack([np.ones(len(k)), w.mean() + reliability * (w - w.mean()), z])

    def score(values):
        p = expit(design @ values / np.sqrt(1 + 0.346 * values[1] ** 2 * reliability * noise / k))
        return (k - 5 * p / (1 - (1 - p) ** 5)) @ design / len(k)

    level, slope, other = root(score, [-1, 1, -1]).x
    return np.array([level, slope, (k / 5 / expit(level + slope * w + other * z + slope**2 * noise / 2 / k)).sum()])


def test_rrc_is_the_estimator_of_the_appendix():
    study = bm.simulate_captures(seed=1)
    ours = bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit("rrc").summary().estimate
    np.testing.assert_allclose(ours[["Intercept", "x", "N"]], refined_calibration(study.data, as_written=True), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "printed"), [("normal", [-0.04, -0.02, -2.15]), ("uniform", [-0.02, -0.02, -13.01])])
def test_the_printed_rrc_is_nearer_to_a_variance_over_the_mean_number_of_readings(shape, printed):
    """`printed` is Web Tables 3 and 4's RRC less their conditional score, on the same 200 data sets."""
    gaps = []
    for seed in range(400):
        study = bm.simulate_captures(shape=shape, seed=seed)
        score = bm.CaptureRecapture(captures=study, **study.attrs["model"]).fit("cs").summary().estimate
        gaps.append(
            [refined_calibration(study.data, as_written=own) - score[["Intercept", "x", "N"]] for own in (1, 0)]
        )
    errors = np.std(gaps, axis=0) * np.sqrt(1 / 400 + 1 / 200)
    written, other = (np.abs(np.mean(gaps, axis=0) - printed) - 0.01) / errors
    assert other[:2].max() < 3 < written[1:].min()
    # In N it closes only part of the gap.
    assert other[2] < written[2] / 2
