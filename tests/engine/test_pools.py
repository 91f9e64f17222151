"""Each pool's likelihood against direct numerical convolution."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesme as bm
from tests.cases import pools as reference
from tests.support import per_unit

pytestmark = pytest.mark.filterwarnings("ignore::bayesme.IdentificationWarning")
FAMILIES = {
    "gaussian": {"family": "gaussian"},
    "lognormal": {"family": "lognormal"},
    "student_t": {"family": "student_t"},
    "gamma": {"family": "gamma"},
    "gamma-inverse": {"family": "gamma", "link": "inverse"},
}


class Pool:
    """One pool of unlike people in unequal volumes."""

    def __init__(self, kind, size, sigma, log_ratio=0.0):
        rng = np.random.default_rng(size)
        self.options, self.x, self.volume = FAMILIES[kind], rng.normal(size=size), rng.uniform(0.5, 2, size)
        slope = 0.15 if kind == "gamma-inverse" else 0.6
        self.values = {"Intercept": 0.6, "x": slope, "sigma": sigma, "nu": 4.0, "log_sigma_ratio[x]": log_ratio}
        self.shares = self.volume / self.volume.sum()
        link = self.options.get("link", "log")
        self.laws = [
            reference.person(self.options["family"], 0.6 + slope * x, sigma * np.exp(log_ratio * x), link=link)
            for x in self.x
        ]
        self.draws = self.shares @ [law.rvs(200_000, random_state=rng) for law in self.laws]

    def ours(self, readings, within=1e-3, **options):
        """The log-likelihood of each list of replicate `readings`. Three more pools let the model be built."""
        count, typical = len(readings), np.quantile(self.draws, [0.6, 0.8, 0.9])
        people = [pd.DataFrame({"pool": i, "x": self.x, "volume": self.volume}) for i in range(count)]
        people.append(pd.DataFrame({"pool": count + np.arange(3), "x": [-1, 0, 1], "volume": 1}))
        rows = [(i, y) for i, replicates in enumerate([*readings, *typical[:, None]]) for y in replicates]
        assays = pd.DataFrame(rows, columns=["pool", "y"])
        model = bm.PooledRegression(
            "y ~ x", pd.concat(people), pool="pool", assays=assays, volume="volume", **self.options, **options
        )
        sigma = self.values["sigma"] * np.exp(self.values["log_sigma_ratio[x]"] * pd.concat(people).x.mean())
        return per_unit(model, self.values | {"sigma": sigma, "processing_sd": self.draws.std() / 3}, within)[:count]

    def grid(self):
        low, high = np.quantile(self.draws, [1e-5, 1 - 1e-5])
        positive = self.laws[0].support()[0] == 0
        ends = (0, 1.5 * high) if positive else (-3 * (high - low), 3 * (high - low))
        return reference.masses(self.laws, self.shares, *ends, cells=8000)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize(
    ("kind", "sigma"),
    [*((kind, 0.5) for kind in FAMILIES), ("lognormal", 1.0), ("lognormal", 1.5), ("gamma", 0.2), ("gamma", 1.2)],
)
def test_density_into_both_tails(kind, sigma, size):
    pool = Pool(kind, size, sigma)
    values = np.quantile(pool.draws, [1e-4, 0.02, 0.5, 0.98, 1 - 1e-4])
    expected = [reference.log_density(pool.laws, pool.shares, value) for value in values]
    found = pool.ours(values[:, None])
    np.testing.assert_allclose(found[1:4], expected[1:4], atol=0.004)
    # Few of the quasi-random points reach a tail of one in 10,000. The integration check allows 0.05 in all.
    np.testing.assert_allclose(found, expected, atol=0.05)


@pytest.mark.parametrize("size", [1, 3, 8])
@pytest.mark.parametrize("kind", FAMILIES)
def test_limit_alone(kind, size):
    pool = Pool(kind, size, 0.7)
    grid, mass = pool.grid()
    for limit, tolerance in zip(np.quantile(pool.draws, [0.01, 0.4]), [0.01, 0.002], strict=True):
        expected = np.log(np.interp(limit, grid, mass.cumsum() - mass / 2))
        assert pool.ours([[limit - 1]], limit=limit)[0] == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("error", [0, 0.5])
@pytest.mark.parametrize("size", [1, pytest.param(3, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("kind", FAMILIES)
def test_an_upper_limit(kind, size, error):
    pool = Pool(kind, size, 0.7)
    grid, mass = pool.grid()
    sd = error * pool.draws.std()
    for limit in np.quantile(pool.draws, [0.85, 0.98]):
        above = stats.norm.sf(limit, grid, sd or grid[1] - grid[0])
        readings, expected = [[limit + 1]], [mass @ above]
        if error:
            readings += [[limit, limit + 1], [limit - sd, limit]]
            expected += [mass @ above**2, mass @ (above * stats.norm.pdf(limit - sd, grid, sd))]
        found = pool.ours(readings, upper_limit=limit, error=bm.Classical(sd) if error else None)
        np.testing.assert_allclose(found, np.log(expected), atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("error", "processing", "censoring"),
    [(0.05, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 1, 0), (0.1, 0, 1), (1, 0, 1), (0, 1, 1), (0.5, 1, 1)],
)
@pytest.mark.parametrize(("kind", "size"), [*((kind, 3) for kind in FAMILIES), ("lognormal", 8), ("gamma", 8)])
def test_error_processing_and_limit(kind, size, error, processing, censoring):
    pool = Pool(kind, size, 0.7)
    spread = pool.draws.std()
    low, limit, middle, high = np.quantile(pool.draws, [0.01, 0.3, 0.5, 0.995])
    sd, limit = error * spread, limit if censoring else -np.inf
    readings = [[low - sd], [middle], [high]]
    if error:
        readings += [[middle, middle + sd], [low, low - sd, low], [low, limit + sd / 2 if censoring else low + sd]]
    grid, mass = pool.grid()
    grid, mass = grid[mass > 1e-14], mass[mass > 1e-14]
    noise = (sd, processing * spread / 3) if error else (spread / 3, 0)
    expected = [np.log(mass @ reference.readings_density(grid, own, limit, *noise)) for own in readings]
    options = {"processing_error": bool(processing), "limit": limit if censoring else None}
    found = pool.ours(readings, error=bm.Classical(sd=sd) if error else None, **options)
    np.testing.assert_allclose(found, expected, atol=0.015)


@pytest.mark.thorough
def test_pools_of_fifty():
    for kind in ("lognormal", "gamma", "student_t"):
        pool = Pool(kind, 50, 0.7)
        edges = np.quantile(pool.draws, [[0.04, 0.06], [0.48, 0.52], [0.94, 0.96]])
        share = np.array([0.02, 0.04, 0.02])
        # A histogram's relative error is one over the root of its count.
        error = np.abs(pool.ours(edges.mean(axis=1)[:, None]) - np.log(share / np.diff(edges)[:, 0]))
        assert (error < 4 / np.sqrt(share * len(pool.draws))).all()


@pytest.mark.thorough
@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.parametrize("kind", FAMILIES)
def test_members_whose_spreads_differ(kind, size):
    pool = Pool(kind, size, 0.5, log_ratio=0.3)
    values = np.quantile(pool.draws, [0.02, 0.5, 0.98])
    expected = [reference.log_density(pool.laws, pool.shares, value) for value in values]
    np.testing.assert_allclose(pool.ours(values[:, None], sigma="~ x"), expected, atol=0.01)


NAMED = {
    "cusp": lambda s: (bm.Additive("Laplace", mu=s / 2, b=s), stats.laplace(s / 2, s)),
    "long tails": lambda s: (bm.Additive("StudentT", nu=3, sigma=s), stats.t(3, 0, s)),
    "two ends": lambda s: (bm.Additive("Uniform", lower=-2 * s, upper=2 * s), stats.uniform(-2 * s, 4 * s)),
    "one end": lambda s: (bm.Additive("Exponential", scale=s), stats.expon(0, s)),
}


@pytest.mark.parametrize(
    ("kind", "error", "noise"),
    [
        *(("lognormal", error, noise) for error in NAMED for noise in (0.2, 2)),
        *((kind, "cusp", 0.7) for kind in ("gaussian", "student_t", "gamma")),
        ("gaussian", "two ends", 0.7),
    ],
)
def test_an_assay_error_that_is_not_normal(kind, error, noise):
    pool = Pool(kind, 3, 0.5)
    (ours, law), (true, mass) = NAMED[error](size := noise * pool.draws.std()), pool.grid()
    limit, middle, high = np.quantile(pool.draws, [0.1, 0.5, 0.995])
    readings = [[middle], [high], [limit], [middle, middle + size], [limit, limit + size / 2]]

    def density(y):
        """Averaged over each cell of the grid, since it may jump within one."""
        step = true[1] - true[0]
        return law.cdf(y - true) if y <= limit else (law.cdf(y - true + step / 2) - law.cdf(y - true - step / 2)) / step

    expected = [np.log(np.prod([density(y) for y in own], axis=0) @ mass) for own in readings]
    np.testing.assert_allclose(pool.ours(readings, error=ours, limit=limit), expected, atol=0.01)


@pytest.mark.parametrize("kind", ["gamma", "gamma-inverse", "lognormal"])
@pytest.mark.parametrize("sigma", [1e-5, 1e-9, 1e-40])
def test_as_people_become_alike_only_the_assays_error_is_left(kind, sigma):
    pool = Pool(kind, 3, 0.3)
    pool.values["sigma"] = sigma
    predictor = 0.6 + pool.values["x"] * pool.x
    mean = pool.shares @ (1 / predictor if kind == "gamma-inverse" else np.exp(predictor))
    readings = mean + np.array([-0.5, 0.1, 0.9])
    found = pool.ours(readings[:, None], error=bm.Classical(sd=0.3))
    np.testing.assert_allclose(found, stats.norm.logpdf(readings, mean, 0.3), atol=0.005)
