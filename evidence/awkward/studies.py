"""Awkward but legitimate studies of every design, each made from one seed."""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import bayesme as bm


@dataclass
class Study:
    """A source of random features, which keeps the names of those that it gave."""

    rng: np.random.Generator
    traits: list[str] = field(default_factory=list)

    def pick(self, *choices):
        choice = choices[self.rng.integers(len(choices))]
        self.traits += [choice] if choice else []
        return choice

    def has(self, trait, probability):
        present = bool(self.rng.random() < probability)
        self.traits += [trait] * present
        return present

    def units(self):
        count = round(np.exp(self.rng.uniform(np.log(15), np.log(200))))
        self.traits.append(f"{count} units")
        return count

    def error_sd(self):
        """For true values with an SD of 1."""
        reliability = self.rng.uniform(0.3, 0.9)
        self.traits.append(f"reliability {reliability:.2f}")
        return float(np.sqrt(1 / reliability - 1))

    def true_values(self, count):
        if self.has("skewed", 0.3):
            return (self.rng.gamma(2, size=count) - 2) / np.sqrt(2)
        return self.rng.normal(size=count)

    def offset(self):
        return {"": 0.0, "offset 1e3": 1e3, "offset 1e6": 1e6}[self.pick("", "", "", "offset 1e3", "offset 1e6")]

    def covariate(self, true):
        """The formula's terms, the column z, and its effect on the linear predictor."""
        kind, count = self.pick("", "", "collinear", "lopsided", "years", "far covariate"), len(true)
        z = self.rng.normal(size=count)
        if kind == "collinear":
            z = 0.8 * true + 0.6 * z
        if kind == "lopsided":
            z = self.rng.permutation(np.arange(count) < max(3, count // 10)).astype(float)
        if kind == "years":
            year = self.rng.permutation(np.arange(count) % 6)
            return " + z + I(z**2)", 2015.0 + year, 0.1 * (year - 2.5)
        return " + z" * bool(kind), z + 1e6 * (kind == "far covariate"), 0.3 * z * bool(kind)

    def events(self, predictor):
        """With at least three of each kind, as any study that is analysed has."""
        share = max(0.08, 4 / len(predictor)) if self.has("rare outcome", 0.35) else 0.4
        level = brentq(lambda level: expit(level + predictor).mean() - share, -60, 60)
        while not 3 <= (y := self.rng.binomial(1, expit(level + predictor))).sum() <= len(y) - 3:
            pass
        return y


def _readings(study, count):
    """Standardised true values, the columns that were read of them, and the error model."""
    rng = study.rng
    kind = study.pick("known SD", "known SD", "prior on SD", "replicates", "validation", "Berkson", "miscount")
    if kind == "miscount":
        true = rng.poisson(6, count)
        if study.has("detection", 0.5):
            return (true - 6) / 2.5, {"x": rng.binomial(true, 0.6)}, bm.Detection(p=0.6)
        return (true - 6) / 2.5, {"x": true - rng.poisson(2, count)}, bm.Undercount("Poisson", mu=2)
    true, sd, offset = study.true_values(count), study.error_sd(), study.offset()
    first, second = offset + true + sd * rng.normal(size=(2, count))
    few = np.arange(count) < max(5, count // 8)
    if kind == "Berkson":
        return (first - offset) / np.hypot(1, sd), {"x": offset + true}, bm.Berkson(sd=sd)
    if kind == "replicates":
        return true, {"x1": first, "x2": np.where(few, second, np.nan)}, bm.Classical(replicates=["x1", "x2"])
    if kind == "validation":
        return true, {"x": first, "gold": np.where(few, offset + true, np.nan)}, bm.Classical(validation="gold")
    prior = bm.Prior("LogNormal", mu=np.log(sd), sigma=0.25)
    return true, {"x": first}, bm.Classical(sd=prior if kind == "prior on SD" else sd)


def regression(study):
    rng, count = study.rng, study.units()
    true, columns, error = _readings(study, count)
    terms, z, effect = study.covariate(true)
    family = study.pick("gaussian", "gaussian", "bernoulli", "bernoulli", "poisson", "negative_binomial")
    predictor = 0.7 * true + effect
    if family == "gaussian":
        y = rng.normal(predictor)
    elif family == "bernoulli":
        y = study.events(predictor)
    else:
        y = rng.poisson(np.exp(0.6 * predictor) * (1 if family == "poisson" else rng.gamma(2, 0.5, count)))
    mixed = isinstance(error, bm.Classical) and study.has("mixture", 0.12)
    data = pd.DataFrame({"y": y, "z": z, **columns})
    return bm.ErrorRegression(
        f"y ~ x{terms}", data, errors={"x": error}, family=family, latent={"x": "mixture"} if mixed else None
    )


def pools(study):
    rng, count = study.rng, study.units()
    sizes = rng.choice([1, 2, 8], count, p=[0.15, 0.7, 0.15]) if study.has("lopsided pools", 0.3) else [3] * count
    pool = np.repeat(np.arange(count), sizes)
    x = rng.normal(size=len(pool))
    x = x if study.has("pooled at random", 0.5) else np.sort(x)
    terms, z, effect = study.covariate(x)
    family = study.pick("lognormal", "lognormal", "gamma", "gaussian", "student_t")
    mean = 0.4 * x + effect
    true = {
        "lognormal": rng.lognormal(mean, 0.8),
        "gamma": rng.gamma(2, np.exp(mean) / 2),
        "gaussian": rng.normal(mean),
        "student_t": mean + rng.standard_t(4, len(pool)),
    }[family]
    readings, options = np.bincount(pool, true) / sizes, {}
    if family != "student_t" and study.has("assay error", 0.4):
        options["error"] = bm.Classical(sd=0.35 * study.error_sd())
        readings = rng.normal(readings, options["error"].sd)
    if family == "gaussian" and np.ptp(sizes) and study.has("processing error", 0.7):
        options["processing_error"] = True
        readings = rng.normal(readings, 0.3 * (np.array(sizes) > 1))
    if "error" not in options and study.has("detection limit", 0.3):
        options["limit"] = float(np.quantile(readings, 0.25))
    data = pd.DataFrame({"y": readings[pool], "x": x + study.offset(), "z": z, "pool": pool})
    return bm.PooledRegression(f"y ~ x{terms}", data, pool="pool", family=family, **options)


def labs(study, *, matched=False):
    rng, units = study.rng, study.units()
    count = units * (1 + matched)
    shares = {"one study": [1], "two studies": [0.5, 0.5], "lopsided studies": [0.65, 0.2, 0.15]}
    shares = shares[study.pick(*list(shares)[: 2 + (units >= 40)])]
    unit = np.arange(count) // (1 + matched)
    lab = np.searchsorted(np.cumsum(shares), (unit + 0.5) / units)
    true, sd = study.true_values(count) + 0.4 * rng.normal(size=units)[unit] * matched, study.error_sd()
    terms, z, effect = study.covariate(true)
    predictor = 0.7 * true + effect
    if matched:
        first = rng.random(units) < expit(predictor[::2] - predictor[1::2])
        y = np.column_stack([first, ~first]).ravel().astype(int)
    else:
        y = study.events(predictor)
    bias = len(shares) > 1 and study.has("lab_bias", 0.25)
    shifts, slopes = rng.normal([[0], [1]], [[0.3 * bias], [0.1 * bias]], (2, len(shares)))
    # A shift is a lab's reading at zero, so with biased labs the exposure stays near its natural origin.
    centre = 4 + (0 if bias else study.offset())
    again = pd.Series(lab).groupby(lab).cumcount().to_numpy() < (4 if study.has("few re-assays", 0.5) else 15)
    local = rng.normal(shifts[lab] + slopes[lab] * (centre + true), sd)
    reference = np.where(again, rng.normal(centre + true, 0.7 * sd), np.nan)
    data = pd.DataFrame({"y": y, "x": local, "again": reference, "z": z, "study": lab + 1, "set": unit})
    options = {"matched_set": "set" if matched else None, "lab_bias": bias}
    options["cuts"] = [float(np.median(local))] if study.has("categories", 0.25) else None
    return bm.LabCalibration(f"y ~ x{terms}", data, exposure="x", reference="again", study="study", **options)


def matched(study):
    return labs(study, matched=True)


def capture(study):
    rng, seen, occasions = study.rng, study.units(), int(study.rng.integers(3, 8))
    share = 0.35 if study.has("few recaptures", 0.5) else 0.7
    size, level = round(seen / share), np.log((1 - share) ** (-1 / occasions) - 1)
    true, sd = study.true_values(size), study.error_sd()
    terms, z, effect = study.covariate(true)
    probability = expit(level + 0.7 * true + effect)[:, None]
    while ((caught := rng.random((size, occasions)) < probability).sum(axis=1) > 1).sum() < 2:
        pass
    animal, occasion = np.nonzero(caught)
    readings = study.offset() + rng.normal(true[animal], sd)
    if not (replicated := study.has("read at each capture", 0.4)):
        readings[1:][np.diff(animal) == 0] = np.nan
    log = pd.DataFrame({"id": animal, "occasion": occasion + 1, "x": readings, "z": z[animal]})
    captures = bm.Captures.from_long(log, animal="id", occasion="occasion", occasions=occasions)
    # A rare group, or a year, of which too few were caught is no legitimate covariate.
    terms = terms if log.z.nunique() > terms.count("+") else ""
    options = {name: study.has(name, 0.15) for name in ("time", "behaviour")}
    errors = {"x": bm.Classical(sd=None if replicated else sd)}
    return bm.CaptureRecapture(f"~ x{terms}", captures, errors=errors, **options)


def wide(study):
    """Two to four true values among a dozen exact covariates, on a few hundred rows."""
    rng = study.rng
    count, exact_count, noisy_count = (int(rng.integers(*ends)) for ends in ((150, 500), (6, 15), (2, 5)))
    study.traits += [f"{count} units", f"{exact_count} exact", f"{noisy_count} uncertain"]
    data = pd.DataFrame(rng.normal(size=(count, exact_count))).add_prefix("z")
    terms, errors, predictor, true = list(data), {}, 0.3 * data.z0.to_numpy(), 0
    for j in range(noisy_count):
        name, true = f"x{j}", 0.3 * true + 0.3 * data[f"z{j}"].to_numpy() + study.true_values(count)
        kind = study.pick("known SD", "replicates", "incomplete")
        if kind == "incomplete":
            data[name], errors[name] = np.where(rng.random(count) < 0.25, np.nan, true), bm.Classical(sd=0)
        else:
            sd = min(study.error_sd(), 1.0)
            data[name], data[f"{name}_again"] = rng.normal(true, sd, (2, count))
            errors[name] = (
                bm.Classical(sd=sd) if kind == "known SD" else bm.Classical(replicates=[name, f"{name}_again"])
            )
        terms += [name, f"I({name} ** 2)"] if study.has("curve", 0.25) else [name]
        predictor = predictor + 0.4 * (-1) ** j * true
    family = study.pick("gaussian", "bernoulli", "poisson")
    if family == "bernoulli":
        data["y"] = study.events(predictor)
    else:
        data["y"] = rng.normal(predictor) if family == "gaussian" else rng.poisson(np.exp(0.6 * predictor))
    return bm.ErrorRegression(f"y ~ {' + '.join(terms)}", data, errors=errors, family=family)


# The seeds from this one up are of wide studies.
FIRST_WIDE = 9000
DESIGNS = (regression, pools, labs, regression, matched, capture)


def awkward_study(seed):
    """The design's name, the model, and what is awkward about it."""
    study = Study(np.random.default_rng([seed, 7]))
    design = wide if seed >= FIRST_WIDE else DESIGNS[seed % len(DESIGNS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmeWarning)
        return design.__name__, design(study), ", ".join(study.traits)
