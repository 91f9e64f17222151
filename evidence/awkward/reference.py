"""A reference posterior that shares only the likelihood with the library.

Each parameter is its prior's quantile function of a standard normal, so the library's priors, transforms, mode search
and gradients play no part. Sequential Monte Carlo carries walkers from the prior to the posterior. Each then runs a
long Metropolis chain of differential-evolution and stretch moves. The draws are reweighted to the finest rule.
"""

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from bayesme.api.model import fittable
from bayesme.inference.convergence import ends_mcse

ENDS = (0.025, 0.975)
_PARTICLES, _WALKERS, _KEPT = 500, 200, 25
_QUANTILES = {
    "Normal": lambda z, mu, sigma: mu + sigma * z,
    "LogNormal": lambda z, mu, sigma: np.exp(mu + sigma * z),
    "HalfNormal": lambda z, sigma: -sigma * special.ndtri(special.ndtr(-z) / 2),
    "Exponential": lambda z, lam: -special.log_ndtr(-z) / lam,
    "Gamma": lambda z, alpha, beta: special.gammaincinv(alpha, special.ndtr(z)) / beta,
    "Beta": lambda z, alpha, beta: special.betaincinv(alpha, beta, special.ndtr(z)),
}


def _values(space, normals):
    values = {p.name: np.full(len(normals), p.start) for p in space.parameters}
    own = dict(zip((p.name for p in space.free), normals.T, strict=True))
    for p in sorted(space.free, key=lambda p: bool(p.parents or p.centring)):
        settings = {**p.prior.parameters, **{key: values[name] for key, name in p.parents.items()}}
        values[p.name] = _QUANTILES[p.prior.distribution](own[p.name], **settings)
        values[p.name] -= 0 if p.from_user else sum(mean * values[name] for name, mean in p.centring.items())
    return np.column_stack(list(values.values()))


def _log_likelihood(model, level):
    rule, (lower, upper) = (
        fittable(model).likelihood.at(level),
        np.array([(p.lower, p.upper) for p in model._space.parameters]).T,
    )

    def function(normals):
        values = _values(model._space, normals)
        total = rule.total(values)
        return np.where(
            np.isfinite(total) & ((lower < values) & (values < upper)).all(axis=1), total.clip(-1e30), -1e30
        )

    return function


def _move(function, points, heights, power, archive, rng):
    """One Metropolis step of every walker, in place. The archive is fixed, so the walkers are independent."""
    count, size = points.shape
    first, second = archive[rng.integers(len(archive), size=(2, count))]
    strides = 1.7 / np.sqrt(size) * np.exp(rng.uniform(-1.6, 0.5, count))
    stretches = np.where(rng.random(count) < 0.25, np.exp(rng.normal(0, 1 / np.sqrt(size), count)), 1)
    stretched = first + stretches[:, None] * (points - first)
    new = np.where((stretches != 1)[:, None], stretched, points + strides[:, None] * (first - second))
    proposed = function(new)
    gain = power * (proposed - heights) + ((points**2 - new**2).sum(axis=1)) / 2 + size * np.log(stretches)
    taken = gain > -rng.exponential(size=count)
    points[taken], heights[taken] = new[taken], proposed[taken]


def _start(space):
    """The design's starting values, for the parameters whose priors are normal."""
    values, normals = np.array([p.start for p in space.parameters]), np.zeros(space.size)
    for i, p in enumerate(space.free):
        if p.prior.distribution == "Normal" and not p.parents:
            normals[i] = (values @ space.centring(p) - p.prior.parameters["mu"]) / p.prior.parameters["sigma"]
    return normals


def _spread_from(start, function, rng):
    """Under collinear terms nearly all the prior's draws overflow. Then the walkers spread out from one point."""
    points = start + 1e-7 * rng.standard_normal((_PARTICLES, len(start)))
    heights = function(points)
    for _ in range(400):
        _move(function, points, heights, 1.0, points.copy(), rng)
    return points, heights


def _temper(function, start, rng):
    size = len(start)
    points = rng.standard_normal((_PARTICLES, size))
    heights, power = function(points), 0.0
    if (heights == -1e30).mean() > 0.8:
        return _spread_from(start, function, rng)
    while power < 1:

        def spare(log_step, heights=heights):
            return 1 / (special.softmax(np.exp(log_step) * heights) ** 2).sum() - 0.6 * _PARTICLES

        most = np.log(1 - power)
        step = 1 - power if spare(most) > 0 else np.exp(brentq(spare, -100, most))
        chosen = rng.choice(_PARTICLES, _PARTICLES, p=special.softmax(step * heights))
        archive, points, heights, power = points, points[chosen], heights[chosen], power + step + 1e-15
        for _ in range(4 + size // 2):
            _move(function, points, heights, power, archive, rng)
            archive = points.copy()
    return points, heights


def _draw(function, start, steps, rng):
    """An array of (kept steps, walkers, parameters), and the log-likelihood there."""
    archive, heights = _temper(function, start, rng)
    points, heights = archive[:_WALKERS].copy(), heights[:_WALKERS].copy()
    for length in (steps // 8, steps // 8, steps):
        kept = []
        for step in range(length):
            _move(function, points, heights, 1.0, archive, rng)
            kept += [(points.copy(), heights.copy())] * ((length - 1 - step) % max(1, length // _KEPT) == 0)
        paths, path_heights = map(np.array, zip(*kept, strict=True))
        archive = paths.reshape(-1, len(start))
    return paths, path_heights


def _ends(draws, weights, rng):
    """Weighted quantiles of (steps, walkers), with their errors by a bootstrap over walkers."""
    order = np.argsort(draws, axis=None)
    counts = np.vstack([np.ones(_WALKERS), rng.multinomial(_WALKERS, np.full(_WALKERS, 1 / _WALKERS), 200)])
    below = (counts[:, order % _WALKERS] * weights.ravel()[order]).cumsum(axis=1)
    ends = np.array([draws.ravel()[order][(below < end * below[:, -1:]).sum(axis=1)] for end in ENDS])
    sd = np.sqrt(np.cov(draws.ravel(), aweights=weights.ravel()))
    return [sd, *ends[:, 0], *ends[:, 1:].std(axis=1)]


def reference(model, seed, steps=800):
    """For each reported quantity: its posterior SD, the ends of its 95% interval, and their Monte Carlo errors."""
    rng, space, finest = np.random.default_rng([seed, steps]), model._space, model._finest_level
    cost = [sum(len(block.units) * block.width for block in model._blocks(level)) for level in range(finest + 1)]
    first = max((level for level in range(min(finest, 3) + 1) if cost[level] <= 1000), default=0)
    with np.errstate(all="ignore"):
        for level in range(first, finest + 1):
            paths, heights = _draw(_log_likelihood(model, level), _start(space), steps, rng)
            flat = paths.reshape(-1, space.size)
            # The finest rules cost hundreds of times the coarsest. Where the next rule is as good, it stands in.
            exact, between = _log_likelihood(model, finest), _log_likelihood(model, min(level + 2, finest))
            agree = np.abs(exact(flat[::100]) - between(flat[::100])).max() < 0.02
            weights = special.softmax((between if agree else exact)(flat).reshape(heights.shape) - heights)
            if 1 / (weights**2).sum() > 0.7 * weights.size:
                break
    values = _values(space, flat)
    draws = {p.name: values[:, space.names.index(p.name)] for p in space.free if p.role != "internal"}
    draws = fittable(model).totals(values, finest, seed) | draws
    rows = {name: _ends(own.reshape(heights.shape), weights, rng) for name, own in draws.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=["sd", "lower", "upper", "lower_mcse", "upper_mcse"])


def explicit_reference(model, seed, steps=800):
    """The same table for a wide study, by nutpie on the model with every true value explicit. It shares no integral."""
    import nutpie

    names = [parameter.name for parameter in model._space.free if parameter.role != "internal"]
    compiled = nutpie.compile_pymc_model(model.to_pymc(latent=True))
    trace = nutpie.sample(compiled, draws=steps, tune=500, chains=4, cores=1, seed=seed, progress_bar=False)
    posterior = trace.posterior.to_dataset()
    draws = np.dstack([posterior[name].values for name in names])
    ends = np.quantile(draws, ENDS, axis=(0, 1))
    columns = np.vstack([draws.std(axis=(0, 1)), ends, ends_mcse(draws)])
    return pd.DataFrame(columns.T, names, ["sd", "lower", "upper", "lower_mcse", "upper_mcse"])
