"""Outside data, and comparisons whose tolerance is the Monte Carlo error."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from arviz_stats.base import array_stats

from bayesme.api.model import fittable

DATA = Path(os.environ.get("BAYESME_DATA", Path(__file__).parents[2] / "shared" / "data"))
# Standard errors. The suite makes about a thousand such comparisons, and a right answer fails one in 150,000.
Z = 4.5


def outside(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not in {DATA}; set BAYESME_DATA to the folder that holds it")
    return pd.read_csv(DATA / name)


def mean_and_error(draws):
    draws = np.asarray(draws, dtype=float)
    return draws.mean(), float(array_stats.mcse(draws, chain_axis=0, draw_axis=1, method="mean"))


def sample_reference(model, draws, names, **options):
    """PyMC's draws, run again at twice the length until `names` have mixed. Only its own chains decide that.

    A seed does not fix them: rounding differs from one process to the next, and the chains then part.
    """
    for attempt in range(3):
        trace = pm.sample(
            draws * 2**attempt, model=model, chains=4, cores=1, random_seed=attempt + 1, quiet=True, **options
        )
        sizes = [array_stats.ess(trace.posterior[name].values, 0, 1, method="mean").min() for name in names]
        if min(sizes) >= 150:
            return trace
    pytest.fail(f"The reference has not mixed: it has {min(sizes):.0f} effective draws.")


def assert_same_posterior(ours, theirs, label=""):
    """Two sets of (chain, draw) agree in mean, spread and interval, and are long enough for that to mean something."""
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    centre = ours.mean()
    for what, transform in (("mean", lambda x: x), ("spread", lambda x: np.abs(x - centre))):
        (a, a_error), (b, b_error) = mean_and_error(transform(ours)), mean_and_error(transform(theirs))
        error = np.hypot(a_error, b_error)
        assert error < 0.12 * ours.std(), f"{label}: too few effective draws to compare"
        assert abs(a - b) < Z * error, f"{label} {what}: {a:.4g} against {b:.4g}, Monte Carlo error {error:.2g}"
    # As the share of each beyond a common end, which suits whole numbers too.
    for end in np.quantile(np.r_[ours.ravel(), theirs.ravel()], [0.025, 0.975]):
        below = [(draws <= end).astype(float) for draws in (ours, theirs)]
        share = np.r_[below[0].ravel(), below[1].ravel()].mean()
        sizes = [float(array_stats.ess(own, 0, 1, method="mean")) for own in below]
        error = np.sqrt(share * (1 - share) * sum(1 / size for size in sizes))
        shares = [own.mean() for own in below]
        assert abs(shares[0] - shares[1]) <= Z * error, f"{label}: shares below {end:.4g} are {shares}"


def assert_mean(draws, expected, label=""):
    mean, error = mean_and_error(draws)
    assert abs(mean - expected) <= Z * error + 1e-9, f"{label}: {mean:.5g} against {expected:.5g}, error {error:.2g}"


def assert_near_truth(fit, truth, z=3.5):
    table = fit.summary()
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < z * table.sd[name], (
            name,
            value,
            table.loc[name].to_dict(),
        )


def covers(fit, name, value):
    row = fit.summary().loc[name]
    return row.lower < value < row.upper


def as_draws(model, values, count=1):
    """Named parameter values, as `count` identical draws."""
    return np.tile([values[name] for name in model._space.names], (count, 1))


def accepted_level(model, values):
    """The first rule of integration that the library's own check accepts at these values."""
    likelihood, draw = fittable(model).likelihood, as_draws(model, values)
    for level in range(likelihood.finest):
        if all(check.ok for check in likelihood.accuracy(level, draw)):
            return level
    return likelihood.finest


def per_unit_as_fitted(model, values):
    """Each unit's log-likelihood at named parameter values, under the rule that a fit would use there."""
    return fittable(model).likelihood.at(accepted_level(model, values))(as_draws(model, values))[0]


def per_unit(model, values, within=1e-5):
    """Each unit's log-likelihood at named parameter values, refined until it settles to well `within` this."""
    likelihood, draw = fittable(model).likelihood, as_draws(model, values)
    coarser = likelihood.at(0)(draw)[0]
    for level in range(1, likelihood.finest + 2):
        finer = likelihood.at(level)(draw)[0]
        if np.allclose(finer, coarser, rtol=0, atol=within / 2):
            break
        coarser = finer
    return finer


def true_values(model, values, count, seed=1):
    """By name, `count` draws of each row's true value at named parameter values."""
    return model._latent(as_draws(model, values, count), accepted_level(model, values), seed)[0]


def built(model):
    return fittable(model).built
