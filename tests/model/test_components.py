"""Every component: its density against PyMC's, its simulator against its density, its integral against brute force."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.evaluation import NumpyFunction
from bayesme.engine.integration.normal import NormalPredictor
from bayesme.engine.integration.quadrature import Rule, line_rule
from bayesme.engine.placing.over_normal import over_normal
from bayesme.engine.pools.assays import Assays
from bayesme.model.families.classes import Categories, TwoClasses
from bayesme.model.families.counts import NegativeBinomial, Poisson
from bayesme.model.families.family import Continuous, Family
from bayesme.model.families.gamma import Gamma, GammaInverseLink
from bayesme.model.families.history import AnyCapture, CaptureHistory
from bayesme.model.families.logistic import Bernoulli, Binomial, Multinomial, Odds
from bayesme.model.families.mixture import Flexible, LogFlexible, LogMixture, LogSmooth, Mixture, NormalMixture, Smooth
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.families.ordinal import Ordinal
from bayesme.model.families.student_t import StudentT
from bayesme.model.families.survival import Cox, ProportionalHazards, Weibull
from bayesme.model.families.uncertain import CensoredNormal, UncertainBernoulli, UncertainCategory
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.measurement.measurement import Measurement, Unread
from bayesme.model.measurement.misclassification import Misclassification
from bayesme.model.measurement.miscount import Miscount, NamedError, Thinning
from bayesme.model.measurement.named_assay import NamedAssay
from bayesme.model.measurement.normal_error import BerksonError, NormalError
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.proportional_error import ProportionalError
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Groups
from bayesme.model.structure.selection import CaughtOnce, FixedCases, Selection, log_case_sets
from tests.support import Z

DRAWS = 20_000
GIVEN = {"sigma": 0.6, "nu": 4.0, "dispersion": 0.3, "weight": 0.7, "separation": 0.8, "sd_ratio": 1.4, "trials": 6.0}
GIVEN |= {"behaviour": 0.9, "skew": 0.5, "tails": 0.4, "share": 0.3}
PLAIN = [Normal, LogNormal, Mixture, StudentT, Gamma, GammaInverseLink, Poisson, NegativeBinomial, Binomial, Bernoulli]
FAMILIES = [
    *(kind() for kind in [*PLAIN, Multinomial, Flexible, Smooth, TwoClasses]),
    Flexible(1.0, False),
    *(kind(1.0, whole) for kind in (Normal, LogNormal, Mixture) for whole in (False, True)),
    *(kind(2.0, True) for kind in (Poisson, NegativeBinomial)),
]
HISTORIES = [
    CaptureHistory(occasions=3, varying=varying, behaviour=behaviour)
    for varying in (False, True)
    for behaviour in (False, True)
]
LABS = LabError("x", labs=("a", "b", "reference"), bias=True)
VALUES = {"error_sd[x]": 0.7, "error_sd": 0.7, "error_mean[x]": 0.3, "error_mu[x]": 1.5, "error_p[x]": 0.6}
VALUES |= {"error_slope[x]": 0.9, "error_shift[x, b]": 0.5, "error_shift[x, c]": -0.2}
VALUES["error_cv[x]"] = 0.05
VALUES |= dict(
    zip(
        [name for stem in ("sd", "shift", "slope") for name in LABS.names(stem)],
        [0.5, 0.8, 0.3, 0.2, -0.4, 0.1, 1.2, 0.9, 1.1],
        strict=True,
    )
)
# Each with the readings of one row whose true value is about 6, and what is given with them.
MEASUREMENTS = [
    (NormalError("x", ("sd", "mean")), [5.5, 6.8, 6.1], {}),
    (NormalError("x"), [5.5, 6.8], {"sd": [[0.4, 1.1]], "mean": [0.2]}),
    (NormalError("x", ("mean", "slope", "sd"), sloped=True), [5.5, 6.8], {}),
    (ProportionalError("x", ("sd", "mean", "cv")), [5.5, 6.8], {}),
    (LABS, [6.4, 7.0], {"lab": [[1, 2]]}),
    (Miscount("x", ("mu",), distribution="Poisson", sign=1), [4.0], {}),
    (Miscount("x", ("mu",), distribution="Poisson", sign=1, floor=4), [4.0], {}),
    (Miscount("x", distribution="HalfNormal", sign=-1), [7.2], {"sigma": [1.3]}),
    (NamedError("x", distribution="Laplace"), [5.4], {"mu": [0.2], "b": [0.6]}),
    (Thinning("x", ("p",)), [4.0], {}),
    (PoolAssay(None, ("sd",)), [5.8, 6.6], {"mean": [0.1], "limit": [5.8], "mixed": [True]}),
]


def evaluated(tensor):
    return NumpyFunction([], [pt.as_tensor(tensor)])()[0]


def constant(value):
    return pt.as_tensor(np.asarray(value, dtype=float))


def given(symbolic=True):
    return {key: constant(value) if symbolic else value for key, value in GIVEN.items()}


def predictor_of(family, values):
    return [values, 0.3 - values] if family.several_predictors else values


def descendants(kind):
    children = [child for child in kind.__subclasses__() if child.__module__.startswith("bayesme.")]
    return {member for child in children for member in (child, *descendants(child))}


def assert_draws_follow(draws, grid, masses):
    """The Kolmogorov distance from the distribution with these masses on a grid, at the same odds as `Z`."""
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    edges = grid + np.diff(grid).min() / 2
    distance = np.abs(np.searchsorted(np.sort(draws), edges) / len(draws) - masses.cumsum()).max()
    assert distance < stats.kstwobign.isf(2 * stats.norm.sf(Z)) / np.sqrt(len(draws)) + 2e-3


def test_no_component_is_left_out():
    """Berkson error is a normal centred on its reading, and the two events are tested with their selections.

    Unread values are tested with capture's likelihood, and assays of a named error with the pools'. Survival
    families need a study's own times, and are tested in tests/survival. The other kinds of error, and the families
    that they bring, are tested in tests/kinds and through the generative model; ordered and uncertain categories,
    in tests/outside_answers.
    """
    tested = {type(component) for component in [*FAMILIES, *HISTORIES, *(case[0] for case in MEASUREMENTS)]}
    tested |= {Continuous, NormalMixture, BerksonError, Odds, AnyCapture, CaughtOnce, FixedCases, Unread, NamedAssay}
    tested |= {ProportionalHazards, Weibull, Cox, Ordinal, UncertainCategory}
    tested |= {Misclassification, Categories, UncertainBernoulli, CensoredNormal, LogFlexible, LogMixture, LogSmooth}
    assert descendants(Family) | descendants(Measurement) | descendants(Selection) == tested


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_a_family(family):
    discrete = family.whole or not family.continuous
    most = {Bernoulli: 1, TwoClasses: 1, Binomial: 6, Multinomial: 2}.get(type(family), 200)
    low = max(family.lower, 0 if family.on_log_scale or not family.continuous else -60)
    grid = np.arange(low, most + 1.0) if discrete else np.arange(low + 0.001, 60, 0.002)
    predictor = predictor_of(family, constant([0.8]))
    log_density = evaluated(family.log_density(constant(grid), predictor, given()))

    plain = replace(family, lower=-np.inf, whole=False).to_pymc(predictor, given())
    some = np.searchsorted(grid, [low, 1, 2, 3]).clip(max=len(grid) - 1)[0 if low > -60 else 1 :]

    def below(value):
        return np.exp(pm.logcdf(plain, constant(value)).eval(mode="FAST_COMPILE"))

    if family.whole and family.continuous:
        expected = np.log(below(grid[some] + 0.5) - below(grid[some] - 0.5))
    else:
        expected = pm.logp(plain, grid[some].astype(plain.dtype)).eval(mode="FAST_COMPILE")
    if family.truncated:
        expected -= np.log(1 - below([family.lower - (0.5 if family.continuous else 1) * discrete]))
    np.testing.assert_allclose(log_density[some], expected, rtol=1e-6)

    draws = family.draw(predictor_of(family, np.full(DRAWS, 0.8)), given(False), np.random.default_rng(1))
    assert_draws_follow(draws, grid, np.exp(log_density) * (1 if discrete else 0.002))


@pytest.mark.parametrize("kind", [Flexible, Smooth])
def test_a_shape_nests_the_normal_and_keeps_its_mean_and_sd(kind):
    grid = np.linspace(-4, 4, 81)
    means, sds, weights = kind().standard({"skew": 0.0, "tails": 0.0})
    np.testing.assert_allclose(stats.norm.cdf(grid[:, None], means, sds) @ weights, stats.norm.cdf(grid), atol=0.002)
    means, sds, weights = kind().standard({"skew": 0.6, "tails": -0.4})
    np.testing.assert_allclose([weights.sum(), weights @ means, weights @ (means**2 + sds**2)], [1, 0, 1], atol=1e-12)


@pytest.mark.parametrize("kind", [Poisson, NegativeBinomial, Binomial, Bernoulli, Multinomial])
def test_no_predictor_gives_a_probability_above_one(kind):
    """A sampler that strays so far would otherwise find a peak there, and never come back."""
    far = constant([-1e100, -1e3, 1e3, 1e100])
    assert (evaluated(kind().log_density(constant(1), predictor_of(kind(), far), given())) <= 0).all()


def both_integrals(family, value, mean, gain, columns=None):
    """The log of the kernel's integral, by the family's own rule and by a dense sum."""
    mean, shape = constant(mean), given() | (columns or {})
    rule = Rule(constant(line_rule(40)), mean.ndim - 1)
    actual = over_normal(family, value, NormalPredictor(mean, constant([gain]), constant([gain**2])), shape, rule)[1]
    z = np.linspace(-9, 9, 6001).reshape(-1, *[1] * mean.ndim)
    kernel = evaluated(family.log_kernel(value, mean + gain * z, shape))
    return logsumexp(evaluated(actual)), logsumexp(kernel + stats.norm.logpdf(z)) + np.log(0.003)


@pytest.mark.parametrize("kind", [Normal, LogNormal, StudentT, Poisson, NegativeBinomial, Binomial, Bernoulli, Odds])
@pytest.mark.parametrize("gain", [-0.2, 1.5])
def test_an_outcomes_integral(kind, gain):
    actual, expected = both_integrals(kind(), constant([1.0 if kind in (Bernoulli, Odds) else 5.0]), [0.4], gain)
    assert actual == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("family", HISTORIES, ids=repr)
def test_a_capture_history_and_being_caught(family):
    histories, log_odds = (
        np.array(list(product([0.0, 1.0], repeat=3))),
        np.array([-0.4, 0.3, -1.0] if family.varying else [-0.4]),
    )
    predictor = log_odds[:, None] if family.varying else log_odds
    by_occasion = pm.Bernoulli.dist(logit_p=log_odds + 0.9 * family.behaviour * (histories.cumsum(axis=1) > histories))
    expected = pm.logp(by_occasion, histories.astype(int)).eval(mode="FAST_COMPILE").sum(axis=1)
    np.testing.assert_allclose(
        evaluated(family.log_density(constant(histories), constant(predictor), given())), expected
    )

    rng, many, masses = np.random.default_rng(1), predictor * np.ones(DRAWS), np.exp(expected)
    shape = {key: GIVEN[key] for key in family.keys}
    assert_draws_follow(family.draw(many, shape, rng) @ [4, 2, 1], np.arange(8.0), masses)
    caught = CaughtOnce().draw_outcome(many, family, shape, None, None, rng)
    assert_draws_follow(caught @ [4, 2, 1], np.arange(1.0, 8), masses[1:] / (1 - masses[0]))
    assert family.probability_caught(predictor).item() == pytest.approx(1 - masses[0])

    cells, mean = (
        {key: constant(array.T) for key, array in family.summarise(histories[[3]], {}).items()},
        log_odds[:, None],
    )
    for integrated, value in ((family, cells["y"]), (CaughtOnce().event(family), None)):
        actual, summed = both_integrals(integrated, value, mean, 1.2, cells)
        assert actual == pytest.approx(summed, abs=1e-5)


@pytest.mark.parametrize("cases", [1, 2, 3])
def test_a_fixed_number_of_cases(cases):
    log_odds, sets = np.array([0.3, -1.0, 1.2, 0.1, -0.4]), list(combinations(range(5), cases))
    log_masses = np.array([log_odds[list(chosen)].sum() for chosen in sets])
    padded, present = constant(np.r_[log_odds, 9.0][:, None]), constant(np.r_[np.ones(5), 0][:, None])
    assert evaluated(log_case_sets(padded, present, constant([cases]), 3)).item() == pytest.approx(
        logsumexp(log_masses)
    )

    count = DRAWS // 4
    groups, real = Groups(np.repeat(np.arange(count), 5), np.arange(count)), np.tile(np.arange(5) < cases, count)
    drawn = FixedCases().draw_outcome(np.tile(log_odds, count), Odds(), {}, real, groups, np.random.default_rng(1))
    numbers = [sets.index(tuple(np.flatnonzero(outcomes))) for outcomes in drawn.reshape(-1, 5)]
    assert_draws_follow(numbers, np.arange(len(sets), dtype=float), np.exp(log_masses - logsumexp(log_masses)))


@pytest.mark.parametrize(("measurement", "raw", "known"), MEASUREMENTS, ids=lambda value: type(value).__name__)
def test_a_measurement(measurement, raw, known):
    readings = Readings("x", np.array([raw]), {key: np.array(setting) for key, setting in known.items()})
    numbers, values = (Values(list(VALUES), kind(list(VALUES.values()))) for kind in (np.array, constant))
    by_reading = measurement.each_setting(numbers, readings, readings.present)
    row = {key: constant(array.T) for key, array in measurement.summarise(readings).items()}

    def log_readings(true):
        if isinstance(measurement, PoolAssay):
            assays = Assays.of(
                measurement, values, row | {"excess": constant([[0], [0]])}, observed=True, censored=True
            )
            return evaluated(assays.log_density(constant(true)))
        censored = bool(measurement.is_censored(readings)[0])
        return evaluated(
            measurement.log_density(constant(true), row, measurement.settings(values, row), censored=censored)
        )

    def by_pymc(reading, settings):
        if not isinstance(measurement, Miscount):
            return pm.logp(measurement.to_pymc(constant(6.0), settings), reading).eval(mode="FAST_COMPILE")
        amount, gap = getattr(pm, measurement.distribution).dist(**settings), measurement.sign * (6 - reading)
        exactly = pm.logp(amount, gap).eval(mode="FAST_COMPILE")
        if measurement.floor is None:
            return exactly
        at_least = np.log1p(-np.exp(pm.logcdf(amount, gap - 1).eval(mode="FAST_COMPILE")))
        return np.select([reading > measurement.floor, reading == measurement.floor], [exactly, at_least], -np.inf)

    assert log_readings([6.0]).item() == pytest.approx(by_pymc(np.array(raw), by_reading).sum())

    first = {key: np.ravel(setting)[0] for key, setting in by_reading.items()}
    grid = np.arange(-20.0, 7) if measurement.discrete else np.arange(-3.999, 16, 0.002)
    draws, step = measurement.draw(np.full(DRAWS, 6.0), first, np.random.default_rng(1)), grid[1] - grid[0]
    masses = np.exp(by_pymc(grid, first)) * step
    if "limit" in first:
        masses[np.searchsorted(grid, first["limit"])] += np.exp(by_pymc(first["limit"], first))
    assert_draws_follow(draws, grid, masses)

    if measurement.normal:
        true = np.linspace(-4, 16, 4001)[:, None]
        expected = logsumexp(log_readings(true) + stats.norm.logpdf(true, 5, 1.2)) + np.log(0.005)
        if isinstance(measurement, PoolAssay):
            assays = Assays.of(
                measurement, values, row | {"excess": constant([[0], [0]])}, observed=True, censored=True
            )
            actual = assays.log_density(constant([5.0]), constant([1.44]))
        else:
            actual = measurement.normal_summary(row, measurement.settings(values, row)).marginal(5.0, 1.44)[0]
        assert evaluated(actual).item() == pytest.approx(expected)


@pytest.mark.parametrize("learned", [("sd", "mean"), ("mean",), ("sd",), ()])
@pytest.mark.parametrize("shifted", [(), ("b", "c")])
def test_summing_replicates_beforehand_changes_no_density(learned, shifted):
    raw = np.array([[5.5, 6.8, 6.1], [4.0, np.nan, 4.9], [np.nan, 7.2, np.nan], [np.nan] * 3])
    known = {"sd": np.linspace(0.3, 1.4, 12).reshape(4, 3), "mean": np.full(4, 0.2)}
    known = {key: setting for key, setting in known.items() if key not in learned}
    readings = Readings("x", raw, known, column=np.tile([0, 1, 2], (4, 1)) if shifted else None)
    values = Values(list(VALUES), constant(list(VALUES.values())))

    def log_density(measurement):
        row = {key: constant(array.T) for key, array in measurement.summarise(readings).items()}
        return evaluated(measurement.log_density(constant([[6.0], [4.5]]), row, measurement.settings(values, row)))

    summed = NormalError("x", learned, shifted=shifted)
    np.testing.assert_allclose(log_density(summed), log_density(replace(summed, logs_taken=True)), atol=1e-12)


def test_only_classical_error_on_its_own_scale_is_plain():
    plain = NormalError("x", ("sd", "mean"), shifted=("b",))
    assert plain.is_plain
    for change in ({"sloped": True}, {"depends": ("z",)}, {"log": True}, {"logs_taken": True}, {"limited": True}):
        assert not replace(plain, **change).is_plain
    assert not any(other.is_plain for other in (BerksonError("x"), LABS, PoolAssay(None)))
