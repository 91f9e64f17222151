"""Each main example in PyMC, with whatever can be summed or integrated out in a few lines taken out.

Each takes the table, and returns a model in which `effect` is the coefficient of interest, in the table's units.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from bayesme.model.families.mixture import four_normals
from benchmarks.tables import ERROR_SD, EXACT
from evidence import grouped
from models import pooled
from models.classical import standardise
from models.matched import by_set
from models.pooled_exposure import offsets


def _nodes(count):
    """Gauss-Hermite's, for a standard normal, as columns."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], (weights / weights.sum())[:, None]


def _given_reading(name, mean, sd, reading, noise):
    """Score a reading whose error has variance `noise`, and return the true value's mean and SD given it."""
    pm.Potential(name, pm.logp(pm.Normal.dist(mean, pt.sqrt(sd**2 + noise)), reading))
    share = sd**2 / (sd**2 + noise)
    return mean + share * (reading - mean), pt.sqrt(share * noise)


def _logistic(outcome, log_odds, spread):
    nodes, weights = _nodes(5)
    pm.Bernoulli("y", (weights * pt.sigmoid(log_odds + spread * nodes)).sum(axis=0), observed=outcome)


def _smooth(mean, exact):
    """Return the log weights, means and SDs of four normals, as (4, 1, rows), with an SD that follows covariates."""
    shape = four_normals(pm.Normal("skew", 0, 0.6), pm.Normal("tails", 0, 0.5))
    shifts, sds, weights = (vector[:, None, None] for vector in shape)
    sd = pm.HalfNormal("true_sd", 2) * pt.exp(exact @ pm.Normal("log_sd_ratios", 0, 0.35, shape=exact.shape[1]))
    return pt.log(weights), mean + shifts * sd, sds * sd


def _smooth_given_reading(components, reading, noise):
    """Return the log weights and the true values at three nodes of each normal, as (4, 3, rows)."""
    (log_weights, means, sds), (nodes, weights) = components, _nodes(3)
    share = sds**2 / (sds**2 + noise)
    log_weights = log_weights + pm.logp(pm.Normal.dist(means, pt.sqrt(sds**2 + noise)), reading) + np.log(weights)
    return log_weights, means + share * (reading - means) + pt.sqrt(share * noise) * nodes


def heart(data):
    exact, unit = standardise(data[EXACT]), data.sbp.std(ddof=0)
    with pm.Model() as model:
        mean = pm.Normal("true_intercept", 0, 2.5) + exact @ pm.Normal("true_slopes", 0, 2.5, shape=3)
        log_weights, true = _smooth_given_reading(_smooth(mean, exact), standardise(data.sbp), (ERROR_SD / unit) ** 2)
        slope = pm.Normal("effect", 0, 2.5 / unit) * unit
        log_odds = pm.Normal("intercept", 0, 2.5) + slope * true + exact @ pm.Normal("slopes", 0, 2.5, shape=3)
        signs = 2 * data.chd.to_numpy() - 1
        pm.Potential("rows", pt.log((pt.exp(log_weights) * pt.sigmoid(signs * log_odds)).sum(axis=(0, 1))))
    return model


def undercount(data):
    missed, v = np.arange(12)[:, None], data.v.to_numpy()
    true, centre = data.u.to_numpy() + missed, data.u.mean() + 1.5
    with pm.Model() as model:
        log_rate = pm.Normal("true_intercept", 2.5, 2.5) + pm.Normal("true_slope", 0, 2.5) * v
        slope = pm.Normal("effect", 0, 5) + pm.Normal("interaction", 0, 5) * v
        mean = pm.Normal("intercept", 12, 20) + pm.Normal("slope", 0, 60) * v + slope * (true - centre)
        sigma, known = pm.HalfNormal("sigma", 15), stats.poisson.logpmf(missed, 1.5) + stats.poisson.logpmf(true, 1)
        terms = known.clip(-1e3) + true * log_rate - 0.5 * ((data.y.to_numpy() - mean) / sigma) ** 2
        pm.Potential("rows", pt.logsumexp(terms, axis=0) - pt.exp(log_rate) - pt.log(sigma))
    return model


def pools(data):
    """A sum of lognormals has no short integral, so the split of each reading among its members is sampled."""
    with pooled.build(data.groupby("pool").y.first(), data[["x1", "x2"]], data.pool - 1) as model:
        pm.Deterministic("effect", model["x"][0])
    return model


def _lab_spreads(studies):
    """Return each study's true SD, and each lab's error SD with the reference's last."""
    ratios = pm.Gamma("true_sd_spread", 2, 10) * pm.Normal("true_sd_ratios", shape=studies)
    errors = pm.Gamma("lab_error_spread", 3, 6) * pm.Normal("lab_errors", shape=studies + 1)
    return pm.HalfNormal("true_sd", 5) * pt.exp(ratios), pt.exp(pm.Normal("lab_error_centre", -0.4, 1) + errors)


def _two_readings(local, reference, again, variances):
    """Score their difference, and return their weighted mean and its variance."""
    first, second = variances
    pm.Potential("gaps", again * pm.logp(pm.Normal.dist(0, pt.sqrt(first + second)), local - reference))
    share = again * first / (first + second)
    return local + share * (reference - local), first * (1 - share)


def categories(data):
    study, again, cuts = data.study.to_numpy() - 1, data.reference.notna().to_numpy(), data.attrs["model"]["cuts"]
    count, columns = int(study.max()) + 1, (data.x.to_numpy(), data.reference.fillna(0).to_numpy(), again)
    with pm.Model() as model:
        true_sd, lab_sd = _lab_spreads(count)
        mean = pm.Normal("true_intercept", 6, 7, shape=count)[study] + pm.Normal("true_slope", 0, 7) * data.w.to_numpy()
        reading, noise = _two_readings(*columns, (lab_sd[study] ** 2, lab_sd[-1] ** 2))
        true, sd = _given_reading("x", mean, true_sd[study], reading, noise)
        intercept = pm.Normal("intercept", -1, 2.5, shape=count)
        low, middle, high = (
            pt.sigmoid(intercept + own)[study] for own in (0, pm.Normal("middle", 0, 2.5), pm.Normal("effect", 0, 2.5))
        )
        first, second = (pm.math.invprobit((true - cut) / sd) for cut in cuts)
        pm.Bernoulli("y", low + first * (middle - low) + second * (high - middle), observed=data.y.to_numpy())
    return model


def matched(data):
    local, reference, study, w = by_set(data, "set", "y", ["x", "reference", "study", "w"]).T
    study, again = study[0].astype(int) - 1, ~np.isnan(reference)
    count, level = int(study.max()) + 1, local.mean()
    with pm.Model() as model:
        true_sd, lab_sd = _lab_spreads(count)
        shift = pm.Gamma("shift_sd", 2, 4.5) * pm.Normal("shifts", shape=count + 1)
        slope = pt.exp(pm.Gamma("slope_sd", 2, 15) * pm.Normal("log_slopes", shape=count + 1))
        own, last = (local - shift[study]) / slope[study], (np.nan_to_num(reference) - shift[-1]) / slope[-1]
        pm.Potential("units", -2 * pt.log(slope[study]).sum() - again.sum() * pt.log(slope[-1]))
        reading, noise = _two_readings(own, last, again, (((lab_sd / slope) ** 2)[study], (lab_sd / slope)[-1] ** 2))

        effect, slopes = pm.Normal("effect", 0, 2.2), pm.Normal("true_slopes", 0, 3.3, shape=2)
        mean = pm.Normal("true_intercept", level, 3.3, shape=count)[study] + slopes[0] * w + slopes[1] * w.mean(axis=0)
        gap, precision = reading - mean - [[1], [0]] * effect * true_sd[study] ** 2, 1 / (true_sd[study] ** 2 + noise)
        # The set's effect is integrated out of the pair's two residuals.
        shared = pm.HalfNormal("set_sd", 1.3) ** 2
        widening = 1 + shared * precision.sum(axis=0)
        apart = (pt.log(precision) - precision * gap**2).sum(axis=0)
        pm.Potential("pairs", (apart + shared * (precision * gap).sum(axis=0) ** 2 / widening - pt.log(widening)) / 2)
        pm.Potential("cases", -pt.softplus(effect * slopes[0] * (w[1] - w[0])))
    return model


def capture(study):
    """Given the number seen, as the prior 1 / N allows. N then follows from the chance of being seen."""
    readings, caught = study.data.groupby("id", sort=False).x, np.asarray(study.counts)
    (nodes, weights), (wide, wide_weights) = _nodes(5), _nodes(13)
    with pm.Model() as model:
        true_mean, true_sd = pm.Normal("true_intercept", 0, 2.7), pm.HalfNormal("true_sd", 2.2)
        error_sd, squares = pm.HalfNormal("error_sd", 2.4), (readings.var() * (caught - 1)).sum()
        pm.Potential("replicates", -(caught - 1).sum() * pt.log(error_sd) - squares / error_sd**2 / 2)
        true, sd = _given_reading("x", true_mean, true_sd, readings.mean().to_numpy(), error_sd**2 / caught)
        intercept, slope = pm.Normal("intercept", -0.6, 2.5), pm.Normal("effect", 0, 0.92)
        log_odds = intercept + slope * (true + sd * nodes)
        pm.Potential("captures", pt.log((weights * pt.exp(caught * log_odds - 5 * pt.softplus(log_odds))).sum(axis=0)))
        missed = (wide_weights * pt.sigmoid(-intercept - slope * (true_mean + true_sd * wide)) ** 5).sum()
        pm.Potential("seen", -len(caught) * pt.log1p(-missed))
    return model


def exposure(data):
    own = data.groupby("pool").agg(case=("case", "first"), x=("x", "first"), z=("z", "mean"), size=("z", "size"))
    case, reading, z, size = own.to_numpy().T
    with pm.Model() as model:
        mean = pm.Normal("true_intercept", 0, 3.4) + pm.Normal("true_slope", 0, 3.4) * z
        noise = 0.2**2 + (size > 1) * pm.HalfNormal("processing_sd", 1.8) ** 2
        true, sd = _given_reading("x", mean, pm.HalfNormal("true_sd", 2.7) / np.sqrt(size), reading, noise)
        effect = pm.Normal("effect", 0, 1.16)
        log_odds = size * (pm.Normal("intercept", 0, 2.5) + effect * true + pm.Normal("slope", 0, 1.5) * z)
        _logistic(case, log_odds + offsets(case, size.astype(int)), size * effect * sd)
    return model


def survival(data):
    """Weibull hazards, with two readings for some people."""
    exact, readings = data[["sex", "age", "smoke", "diabetes"]].to_numpy(), data[["sbp1", "sbp2"]].to_numpy()
    exact, again, event = exact - exact.mean(axis=0), ~np.isnan(readings[:, 1]), data.d.to_numpy()
    log_time = np.log(data.t.to_numpy()) - np.log(data.t).mean()
    with pm.Model() as model:
        mean = pm.Normal("true_intercept", 0, 2.5) + exact @ pm.Normal("true_slopes", 0, 2.5, shape=4)
        variance = pm.HalfNormal("error_sd", 2) ** 2
        first, second = np.nan_to_num(readings).T
        reading, noise = _two_readings(first, second - pm.Normal("drift", 0, 1), again, (variance, variance))
        log_weights, true = _smooth_given_reading(_smooth(mean, exact / exact.std(axis=0)), reading, noise)
        shape, effect = pm.LogNormal("shape", 0, 1), pm.Normal("effect", 0, 1.5)
        logs = pm.Normal("intercept", 0, 5) + exact @ pm.Normal("slopes", 0, 2.5, shape=4) + shape * log_time
        logs = logs + effect * true
        pm.Potential("times", pt.log(pt.exp(log_weights + event * logs - pt.exp(logs)).sum(axis=(0, 1)) * shape**event))
    return model


def clinics(data):
    """The groups' effects are sampled, and each row's true value is integrated out given them."""
    z, group = data.z.to_numpy(), data.clinic.to_numpy()
    count = int(group.max()) + 1
    with pm.Model() as model:
        level = pm.Normal("true_effect", pm.Normal("true_intercept", 0, 2.5), pm.HalfNormal("level_sd", 2), shape=count)
        mean = level[group] + pm.Normal("true_slope", 0, 2.5) * z
        true, sd = _given_reading("x", mean, pm.HalfNormal("true_sd", 2), data.x.to_numpy(), grouped.ERROR_SD**2)
        own = pm.Normal("intercept", 0, 2.5) + pm.HalfNormal("group_sd", 2) * pm.Normal("standard_effect", shape=count)
        effect = pm.Normal("effect", 0, 2.5)
        _logistic(data.y.to_numpy(), own[group] + effect * true + pm.Normal("slope", 0, 2.5) * z, effect * sd)
    return model
