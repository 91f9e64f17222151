"""Each main example in JAGS, with centred covariates and, where they allow Gibbs steps, conjugate priors.

Each takes the table, and returns the model's text, its data and any starting values that it needs.
Every scalar or short vector whose name is not in `LATENT` is monitored.
"""

import numpy as np

from benchmarks.tables import ERROR_SD, EXACT
from evidence import grouped
from models.classical import standardise
from models.matched import by_set
from models.pooled_exposure import offsets

LATENT = ("true", "standard", "shared", "present", "group_level", "group_intercept")


def heart(data):
    text = """
    for (i in 1:length(y)) {
        true[i] ~ dnorm(level + inprod(z[i,], slopes), precision)
        x[i] ~ dnorm(true[i], 1 / noise)
        y[i] ~ dbern(p[i])
        logit(p[i]) <- intercept + effect * true[i] + inprod(z[i,], others)
    }
    for (k in 1:3) { slopes[k] ~ dnorm(0, 4)  others[k] ~ dnorm(0, 0.16) }
    level ~ dnorm(0, 4)  precision ~ dgamma(0.5, 0.005)  intercept ~ dnorm(0, 0.16)  effect ~ dnorm(0, 0.01)
    """
    x = data.sbp - data.sbp.mean()
    return text, {"y": data.chd, "x": x, "z": standardise(data[EXACT]), "noise": ERROR_SD**2}, {"true": x}


def undercount(data):
    text = """
    for (i in 1:length(y)) {
        true[i] ~ dpois(exp(level + slope * v[i]))
        one[i] ~ dbern(dpois(true[i] - u[i], 1.5))
        y[i] ~ dnorm(intercept + other * v[i] + (effect + interaction * v[i]) * (true[i] - centre), precision)
    }
    level ~ dnorm(2.5, 0.16)  slope ~ dnorm(0, 0.16)  intercept ~ dnorm(12, 0.0025)  other ~ dnorm(0, 0.0003)
    effect ~ dnorm(0, 0.04)  interaction ~ dnorm(0, 0.04)  precision ~ dgamma(0.5, 0.5)
    """
    columns = {"y": data.y, "u": data.u, "v": data.v, "one": np.ones(len(data)), "centre": data.u.mean() + 1.5}
    return text, columns, {"true": data.u.clip(0) + 1}


def pools(data):
    text = """
    for (j in 1:length(total)) {
        for (k in 1:4) { true[j, k] ~ dlnorm(intercept + effect * x1[j, k] + other * x2[j, k], precision) }
        total[j] ~ dsum(true[j, 1], true[j, 2], true[j, 3], true[j, 4])
    }
    intercept ~ dnorm(0, 0.04)  effect ~ dnorm(0, 0.16)  other ~ dnorm(0, 0.04)  precision ~ dgamma(0.5, 0.05)
    """
    y, x1, x2 = (data[name].to_numpy().reshape(-1, 4) for name in ("y", "x1", "x2"))
    return text, {"total": 4 * y[:, 0], "x1": x1, "x2": x2 - 0.5}, {"true": y}


_SPREADS = """
    for (j in 1:studies) { true_sd[j] ~ dlnorm(true_centre, pow(true_spread, -2))  level[j] ~ dnorm(middle, 0.03) }
    for (j in 1:(studies + 1)) { lab_sd[j] ~ dlnorm(lab_centre, pow(lab_spread, -2)) }
    true_centre ~ dnorm(0, 0.25)  true_spread ~ dgamma(2, 10)  lab_centre ~ dnorm(-0.4, 1)  lab_spread ~ dgamma(3, 6)
"""


def categories(data):
    text = """
    for (i in 1:length(y)) {
        true[i] ~ dnorm(level[study[i]] + slope * w[i], pow(true_sd[study[i]], -2))
        x[i] ~ dnorm(true[i], pow(lab_sd[study[i]], -2))
        y[i] ~ dbern(risk[study[i], 1 + step(true[i] - cuts[1]) + step(true[i] - cuts[2])])
    }
    for (k in 1:length(again)) { reference[k] ~ dnorm(true[again[k]], pow(lab_sd[studies + 1], -2)) }
    for (j in 1:studies) {
        intercept[j] ~ dnorm(-1, 0.16)
        logit(risk[j, 1]) <- intercept[j]  logit(risk[j, 2]) <- intercept[j] + second
        logit(risk[j, 3]) <- intercept[j] + effect
    }
    slope ~ dnorm(0, 0.02)  second ~ dnorm(0, 0.16)  effect ~ dnorm(0, 0.16)
    """
    again = np.flatnonzero(data.reference.notna())
    columns = {name: data[name] for name in ("y", "x", "w", "study")} | {"cuts": data.attrs["model"]["cuts"]}
    columns |= {"again": again + 1, "reference": data.reference.dropna(), "studies": data.study.max(), "middle": 6}
    return text + _SPREADS, columns, {"true": data.x}


def matched(data):
    text = """
    for (i in 1:length(study)) {
        shared[i] ~ dnorm(level[study[i]] + slopes[2] * mean(w[i,]), pow(set_sd, -2))
        for (m in 1:2) {
            true[i, m] ~ dnorm(shared[i] + slopes[1] * w[i, m] + (2 - m) * tilt[study[i]], pow(true_sd[study[i]], -2))
            x[i, m] ~ dnorm(shift[study[i]] + gain[study[i]] * true[i, m], pow(lab_sd[study[i]], -2))
        }
        one[i] ~ dbern(ilogit(effect * slopes[1] * (w[i, 1] - w[i, 2])))
    }
    for (k in 1:length(again)) {
        reference[k] ~ dnorm(shift[studies + 1] + gain[studies + 1] * true[again[k], 2], pow(lab_sd[studies + 1], -2))
    }
    for (j in 1:studies) { tilt[j] <- effect * true_sd[j]^2 }
    for (j in 1:(studies + 1)) { shift[j] ~ dnorm(0, pow(shift_sd, -2))  gain[j] ~ dlnorm(0, pow(gain_sd, -2)) }
    for (k in 1:2) { slopes[k] ~ dnorm(0, 0.09) }
    effect ~ dnorm(0, 0.2)  set_sd ~ dnorm(0, 0.6) T(0,)  shift_sd ~ dgamma(2, 4.5)  gain_sd ~ dgamma(2, 15)
    """
    x, reference, study, w = np.moveaxis(by_set(data, "set", "y", ["x", "reference", "study", "w"]), 2, 0)
    again = np.flatnonzero(~np.isnan(reference[:, 1]))
    columns = {"x": x, "w": w, "study": study[:, 0], "one": np.ones(len(x)), "again": again + 1, "middle": x.mean()}
    return text + _SPREADS, columns | {"reference": reference[again, 1], "studies": study.max()}, {"true": x}


def capture(study):
    text = """
    for (i in 1:length(caught)) {
        present[i] ~ dbern(inclusion)
        true[i] ~ dnorm(level, precision)
        caught[i] ~ dbin(present[i] * ilogit(intercept + effect * true[i]), 5)
    }
    for (k in 1:length(x)) { x[k] ~ dnorm(true[animal[k]], error_precision) }
    inclusion ~ dbeta(0.001, 1)  level ~ dnorm(0, 0.14)  precision ~ dgamma(0.5, 0.5)
    error_precision ~ dgamma(0.5, 0.25)  intercept ~ dnorm(-0.6, 0.16)  effect ~ dnorm(0, 1.2)
    """
    caught = np.r_[study.counts, np.zeros(1300 - len(study.counts))]
    columns = {"caught": caught, "x": study.data.x, "animal": study.data.id.factorize()[0] + 1}
    return text, columns, {"present": np.ones(len(caught)), "inclusion": 0.7}


def exposure(data):
    text = """
    for (j in 1:length(y)) {
        true[j] ~ dnorm(level + slope * z[j], size[j] * precision)
        x[j] ~ dnorm(true[j], 1 / (0.04 + (size[j] > 1) * processing_sd^2))
        y[j] ~ dbern(p[j])
        logit(p[j]) <- size[j] * (intercept + effect * true[j] + other * z[j]) + offset[j]
    }
    level ~ dnorm(0, 0.09)  slope ~ dnorm(0, 0.09)  precision ~ dgamma(0.5, 0.5)  processing_sd ~ dnorm(0, 0.3) T(0,)
    intercept ~ dnorm(0, 0.16)  effect ~ dnorm(0, 0.74)  other ~ dnorm(0, 0.44)
    """
    own = data.groupby("pool").agg(y=("case", "first"), x=("x", "first"), z=("z", "mean"), size=("z", "size"))
    return text, {**own, "offset": offsets(own.y.to_numpy(), own["size"].to_numpy())}, {"true": own.x}


def survival(data):
    """The Weibull's likelihood is a Poisson's times shape ** events, so no censored time need be drawn.

    The true values are non-centred given their readings; otherwise the error's variance mixes slowly.
    """
    text = """
    for (i in 1:length(d)) {
        expected[i] <- level + inprod(z[i,], slopes)
        x[i] ~ dnorm(expected[i], total[count[i]])
        standard[i] ~ dnorm(0, 1)
        true[i] <- x[i] + shrinkage[count[i]] * (expected[i] - x[i]) + spread[count[i]] * standard[i]
        d[i] ~ dpois(exp(intercept + effect * true[i] + inprod(z[i,], others) + shape * log_time[i]))
    }
    for (k in 1:2) {
        total[k] <- 1 / (1 / precision + 1 / (k * error_precision))
        shrinkage[k] <- total[k] / (k * error_precision)  spread[k] <- sqrt(shrinkage[k] / precision)
    }
    for (k in 1:length(gap)) { gap[k] ~ dnorm(0, error_precision / 2) }
    for (k in 1:4) { slopes[k] ~ dnorm(0, 0.16)  others[k] ~ dnorm(0, 0.16) }
    level ~ dnorm(0, 0.16)  precision ~ dgamma(0.5, 0.5)  error_precision ~ dgamma(0.5, 0.25)
    intercept ~ dnorm(0, 0.04)  effect ~ dnorm(0, 0.44)  shape ~ dgamma(1 + events, 1)
    """
    readings = data[["sbp1", "sbp2"]]
    own = data[["sex", "age", "smoke", "diabetes"]].assign(x=readings.mean(axis=1), log_time=np.log(data.t))
    # Centred on the events, which carry the information, the coefficients are nearly uncorrelated.
    own -= own[data.d == 1].mean()
    columns = {"d": data.d, "events": data.d.sum(), "x": own.x, "z": own.iloc[:, :4], "log_time": own.log_time}
    columns |= {"count": readings.count(axis=1), "gap": (data.sbp1 - data.sbp2).dropna()}
    return text, columns, {"shape": 1, "precision": 2, "error_precision": 2}


def clinics(data):
    text = """
    for (i in 1:length(y)) {
        true[i] ~ dnorm(group_level[group[i]] + slope * z[i], precision)
        x[i] ~ dnorm(true[i], 1 / noise)
        y[i] ~ dbern(p[i])
        logit(p[i]) <- group_intercept[group[i]] + effect * true[i] + other * z[i]
    }
    for (j in 1:max(group)) {
        group_level[j] ~ dnorm(level, level_precision)  group_intercept[j] ~ dnorm(intercept, group_precision)
    }
    level ~ dnorm(0, 0.16)  slope ~ dnorm(0, 0.16)  precision ~ dgamma(0.5, 0.5)  level_precision ~ dgamma(0.5, 0.1)
    intercept ~ dnorm(0, 0.16)  effect ~ dnorm(0, 0.16)  other ~ dnorm(0, 0.16)  group_precision ~ dgamma(0.5, 0.1)
    """
    x, z = data.x - data.x.mean(), data.z - data.z.mean()
    return text, {"y": data.y, "x": x, "z": z, "group": data.clinic + 1, "noise": grouped.ERROR_SD**2}, {"true": x}
