"""Small studies with every kind of error, and their likelihoods by brute force, from SciPy alone.

A number `x` and a category `c` may each have error, and so may the outcome `y`. `z` is exact.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesme as bm

LIMIT, MATRIX = 1.6, np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.0, 0.25, 0.75]])
LABELS = np.array(["a", "b", "c"])


@cache
def people(rows=48, seed=1):
    """Each kind of reading has a column of its own, which a case then renames."""
    rng, i = np.random.default_rng(seed), np.arange(rows)
    z, site = rng.normal(size=rows), i % 8
    true_c, three = (rng.random(rows) < special.expit(0.5 * z)) * 1, i % 3
    x = np.exp(rng.normal(0.7 + 0.1 * z + 0.1 * true_c, 0.35))
    predictor = -1.5 + 0.6 * x + 0.5 * true_c + 0.3 * z

    def noisy(values, sd):
        return rng.normal(values, sd)

    def misread():
        return np.where(rng.random(rows) < 0.8, true_c, 1 - true_c) * 1.0

    number, yes = noisy(predictor, 0.7), (rng.random(rows) < special.expit(predictor)) * 1.0
    time = rng.exponential(size=rows) / np.exp(predictor)
    data = pd.DataFrame({"z": z, "site": site, "n": 1 + i % 3, "se": 0.2 + 0.2 * (i % 3), "p": 0.7 + 0.1 * (i % 3)})
    data = data.assign(x=noisy(x, 0.4), x2=noisy(x + 0.2, 0.4), biased=noisy(1 + 0.7 * x + 0.2 * z, 0.4), exact=x)
    data = data.assign(times=np.exp(noisy(np.log(x), 0.3)), times2=np.exp(noisy(np.log(x), 0.3)), u1=noisy(x, 0.3))
    data = data.assign(u2=noisy(x, 0.3), gold=np.where(i % 3 == 1, x, np.nan))
    data = data.assign(c=misread(), c2=misread(), c3=misread(), c_gold=np.where(i % 2, true_c, np.nan))
    read = np.array([rng.choice(3, p=MATRIX[k]) for k in three])
    data = data.assign(three=LABELS[read], three_gold=pd.Series(LABELS[three]).where(i % 2 == 0))
    data = data.assign(number=number, yes=yes, time=time.clip(max=2), event=(time < 2) * 1)
    data = data.assign(y1=noisy(number, 0.4), y2=noisy(number, 0.4), number_gold=np.where(i % 3, np.nan, number))
    data = data.assign(test=np.where(rng.random(rows) < 0.8, yes, 1 - yes), yes_gold=np.where(i % 3, np.nan, yes))
    data.loc[[3, 7], ["x", "biased", "times", "exact"]] = np.nan
    data.loc[[4, 7], ["c", "three"]] = np.nan
    data.loc[i % 4 == 0, ["x2", "times2", "u2", "c3", "y2"]] = np.nan
    return data


def normal(reading, mean, sd, limit=-np.inf, log=False):
    """The density of one reading, which may be missing or censored."""
    if np.isnan(reading):
        return 1.0
    scale = np.log if log else np.asarray
    if reading <= limit:
        return stats.norm.cdf(scale(limit), mean, sd)
    return stats.norm.pdf(scale(reading), mean, sd) / (reading if log else 1)


def binary(reading, true, sensitivity, specificity):
    if pd.isna(reading):
        return 1.0
    positive = np.where(true == 1, sensitivity, 1 - specificity)
    return positive if reading == 1 else 1 - positive


def moved(probability, shift):
    return special.expit(special.logit(probability) + shift)


def _learned_matrix(v):
    rows = []
    for true, others in zip("abc", ("bc", "ac", "ab"), strict=True):
        right, share = v[f"sensitivity[c, {true}]"], v[f"misread_share[c, {true} as {others[0]}]"]
        own = {true: right, others[0]: (1 - right) * share, others[1]: (1 - right) * (1 - share)}
        rows.append([own[label] for label in "abc"])
    return np.array(rows)


@dataclass(frozen=True)
class Kind:
    column: str
    error: object
    density: object
    """Of a row's readings, given the true value, the row, the parameters and the outcome's column."""
    known: str | None = None
    lognormal: bool = False


def outside():
    return people(30, 2).dropna(subset="biased").drop(columns="x").rename(columns={"biased": "x"})


NUMBERS = {
    "classical": Kind("x", bm.Classical(0.4), lambda x, r, v, y: normal(r.x, x, 0.4)),
    "differential": Kind(
        "x",
        lambda y: bm.Classical(validation="gold", depends_on=f"~ {y} + z"),
        lambda x, r, v, y: normal(
            r.x,
            x + v["error_mean[x]"] + v[f"error_shift[x, {y}]"] * r[y] + v["error_shift[x, z]"] * r.z,
            v["error_sd[x]"],
        ),
        "gold",
    ),
    "systematic": Kind(
        "biased",
        bm.Systematic("gold", depends_on="~ z"),
        lambda x, r, v, y: normal(
            r.x, v["error_mean[x]"] + v["error_slope[x]"] * x + v["error_shift[x, z]"] * r.z, v["error_sd[x]"]
        ),
        "gold",
    ),
    "unbiased": Kind(
        "biased",
        bm.Systematic(unbiased=["u1", "u2"]),
        lambda x, r, v, y: (
            normal(r.x, v["error_mean[x]"] + v["error_slope[x]"] * x, v["error_sd[x]"])
            * normal(r.u1, x, v["error_unbiased_sd[x]"])
            * normal(r.u2, x, v["error_unbiased_sd[x]"])
        ),
    ),
    "outside": Kind(
        "biased",
        lambda y: bm.Systematic(bm.ValidationStudy(outside(), true="exact")),
        lambda x, r, v, y: normal(r.x, v["error_mean[x]"] + v["error_slope[x]"] * x, v["error_sd[x]"]),
    ),
    "limit": Kind("x", bm.Classical("se", limit=LIMIT), lambda x, r, v, y: normal(r.x, x, r.se, LIMIT)),
    "sharp limit": Kind(
        "exact", bm.Classical(0.03, limit=LIMIT), lambda x, r, v, y: normal(r.x, x, 0.03, LIMIT), None, True
    ),
    "limit alone": Kind(
        "exact", bm.Classical(0, limit=LIMIT), lambda x, r, v, y: x <= LIMIT if r.x <= LIMIT else 1.0, "x", True
    ),
    "limit, shifted replicates": Kind(
        "x",
        bm.Classical(replicates=["x", "x2"], shift=True, limit=LIMIT),
        lambda x, r, v, y: (
            normal(r.x, x, v["error_sd[x]"], LIMIT) * normal(r.x2, x + v["error_shift[x, x2]"], v["error_sd[x]"], LIMIT)
        ),
    ),
    "log": Kind(
        "times",
        bm.Classical(replicates=["x", "times2"], scale="log"),
        lambda x, r, v, y: (
            normal(r.x, np.log(x), v["error_sd[x]"], log=True) * normal(r.times2, np.log(x), v["error_sd[x]"], log=True)
        ),
        None,
        True,
    ),
    "log, limit, systematic": Kind(
        "times",
        bm.Systematic("gold", scale="log", limit=LIMIT),
        lambda x, r, v, y: normal(
            r.x, v["error_mean[x]"] + v["error_slope[x]"] * np.log(x), v["error_sd[x]"], LIMIT, True
        ),
        "gold",
        True,
    ),
}
CATEGORIES = {
    "known": Kind("c", bm.Misclassified("p", 0.9), lambda c, r, v, y: binary(r.c, c, r.p, 0.9)),
    "prior": Kind(
        "c",
        bm.Misclassified(bm.Prior("Beta", alpha=16, beta=4), 0.9),
        lambda c, r, v, y: binary(r.c, c, v["sensitivity[c]"], 0.9),
    ),
    "differential": Kind(
        "c",
        lambda y: bm.Misclassified(validation="c_gold", depends_on=f"~ {y}"),
        lambda c, r, v, y: binary(
            r.c,
            c,
            *(
                moved(v[f"{key}[c]"], v[f"{key}_log_odds_ratio[c, {y}]"] * r[y])
                for key in ("sensitivity", "specificity")
            ),
        ),
        "c_gold",
    ),
    "replicates": Kind(
        "c",
        bm.Misclassified(replicates=["c", "c2", "c3"]),
        lambda c, r, v, y: math.prod(
            binary(r[k], c, v["sensitivity[c]"], v["specificity[c]"]) for k in ("c", "c2", "c3")
        ),
    ),
    "matrix": Kind(
        "three",
        bm.Misclassified(matrix=MATRIX),
        lambda c, r, v, y: 1.0 if pd.isna(r.c) else MATRIX[c, "abc".index(r.c)],
    ),
    "three, validated": Kind(
        "three",
        bm.Misclassified(validation="three_gold"),
        lambda c, r, v, y: 1.0 if pd.isna(r.c) else _learned_matrix(v)[c, "abc".index(r.c)],
        "three_gold",
    ),
}
OUTCOMES = {
    "gaussian": Kind("number", None, None),
    "bernoulli": Kind("yes", None, None),
    "weibull": Kind("event", None, None),
    "meta": Kind("y1", bm.Classical("se"), lambda y, r, v, _: normal(r.y, y, r.se)),
    "replicated": Kind(
        "y1",
        bm.Classical(replicates=["y", "y2"], shift=False),
        lambda y, r, v, _: normal(r.y, y, v["error_sd[y]"]) * normal(r.y2, y, v["error_sd[y]"]),
    ),
    "systematic": Kind(
        "y1",
        bm.Systematic("number_gold", depends_on="~ z"),
        lambda y, r, v, _: normal(
            r.y, v["error_mean[y]"] + v["error_slope[y]"] * y + v["error_shift[y, z]"] * r.z, v["error_sd[y]"]
        ),
        "number_gold",
    ),
    "censored": Kind("y1", bm.Classical(0.4, limit=-0.3), lambda y, r, v, _: normal(r.y, y, 0.4, -0.3)),
    "misclassified": Kind(
        "test",
        bm.Misclassified(validation="yes_gold"),
        lambda y, r, v, _: binary(r.y, y, v["sensitivity[y]"], v["specificity[y]"]),
        "yes_gold",
    ),
}


@dataclass(frozen=True)
class Case:
    number: str | None = None
    category: str | None = None
    outcome: str = "bernoulli"
    groups: bool = False
    interaction: bool = False

    def __str__(self):
        more = ["groups"] * self.groups + ["interaction"] * self.interaction
        return " + ".join(filter(None, [self.number, self.category, self.outcome, *more]))

    @property
    def kinds(self):
        every = {"x": NUMBERS.get(self.number), "c": CATEGORIES.get(self.category), "y": OUTCOMES[self.outcome]}
        return {name: kind for name, kind in every.items() if kind}

    @property
    def data(self):
        return people().assign(**{name: people()[kind.column] for name, kind in self.kinds.items()})

    @property
    def family(self):
        return {"misclassified": "bernoulli", "bernoulli": "bernoulli", "weibull": "weibull"}.get(
            self.outcome, "gaussian"
        )

    def model(self, data=None, **more):
        errors = {
            name: own.error("y") if callable(own.error) else own.error for name, own in self.kinds.items() if own.error
        }
        terms = (
            [name for name in "xc" if name in errors]
            + ["z"]
            + ["x:c"] * self.interaction
            + ["(1 | site)"] * self.groups
        )
        latent = {name: bm.TrueValue(mean="~ z") for name in "c" if name in errors}
        if self.number:
            latent["x"] = bm.TrueValue("lognormal" if self.kinds["x"].lognormal else "normal", "~ z", "~ 1")
        formula = f"{'Surv(time, y)' if self.outcome == 'weibull' else 'y'} ~ {' + '.join(terms)}"
        data = self.data if data is None else data
        options = {"family": self.family, "latent": latent, "error_correlation": False, **more}
        return bm.ErrorRegression(formula, data, errors=errors, **options)

    def _grid(self, name, row):
        """Return a true value's nodes and weights."""
        kind = self.kinds.get(name)
        known = row[kind.known] if kind and kind.known else np.nan
        if kind is None:
            return np.zeros(1, dtype=int), np.ones(1)
        if kind.error is None:
            return np.array([row.y]), np.ones(1)
        if not pd.isna(known) and not (kind.known == "x" and known <= LIMIT):
            return np.array(["abc".index(known) if isinstance(known, str) else known]), np.ones(1)
        if name == "c" or (name == "y" and self.family == "bernoulli"):
            return np.arange(3 if kind.column == "three" else 2), np.ones(3 if kind.column == "three" else 2)
        if name == "y":
            return np.arange(-7, 9, 0.2), np.full(80, 0.2)
        # Midpoints of cells, of which the limit is an edge.
        step = 0.004 if kind.column == "exact" else 0.04
        if kind.lognormal:
            nodes = LIMIT * np.exp(np.arange(-3, 3, step) + step / 2)
            return nodes, nodes * step
        return (nodes := np.arange(-5, 9, step)), np.full(len(nodes), step)

    def joint(self, row, v, effect=0.0):
        """Return a row's mass at every (x, c, y), and those three grids."""
        (x, dx), (c, _), (y, dy) = (self._grid(name, row) for name in "xcy")
        x, c, y, mass = x[:, None, None], c[None, :, None].astype(int), y[None, None, :], dx[:, None, None] * dy
        three = self.category and self.kinds["c"].column == "three"
        columns = {"=b": c == 1, "=c": c == 2} if three else {"": c} if self.category else {}
        names = {"=b": "c[T.b]", "=c": "c[T.c]", "": "c"}
        predictor = v["Intercept"] + v["z"] * row.z + effect + v.get("x", 0) * x
        for key, own in columns.items():
            predictor = predictor + (v[names[key]] + v.get(f"x:{names[key]}", 0) * x) * own
        if self.category:
            odds = np.exp([0, *(v[f"true_intercept[c{k}]"] + v[f"true_slope[c{k}, z]"] * row.z for k in columns)])
            mass = mass * (odds / odds.sum())[c]
        if self.number:
            mean = v["true_intercept[x]"] + v["true_slope[x, z]"] * row.z
            mean = mean + sum(v[f"true_slope[x, c{key}]"] * own for key, own in columns.items())
            lognormal = self.kinds["x"].lognormal
            mass = mass * stats.norm.pdf(np.log(x) if lognormal else x, mean, v["true_sd[x]"]) / (x if lognormal else 1)
        if self.family == "gaussian":
            mass = mass * stats.norm.pdf(y, predictor, v["sigma"])
        elif self.family == "bernoulli":
            mass = mass * special.expit((2 * y - 1) * predictor)
        else:
            cumulative = row.time ** v["shape"] * np.exp(predictor)
            mass = mass * (v["shape"] * cumulative / row.time) ** y * np.exp(-cumulative)
        for name, true in zip("xcy", (x, c, y), strict=True):
            if name in self.kinds and self.kinds[name].error:
                mass = mass * self.kinds[name].density(true, row, v, "y")
        return mass, (x, c, y)

    def log_likelihood(self, v):
        """Return each unit's, with those of any outside study last."""
        nodes, weights = special.roots_hermitenorm(24) if self.groups else (np.zeros(1), np.ones(1))
        effects, data = nodes * v.get("sd[1|site]", 0), self.data
        each = np.log([[self.joint(row, v, effect)[0].sum() for effect in effects] for _, row in data.iterrows()])
        each = pd.DataFrame(each).groupby(data.site).sum().to_numpy() if self.groups else each
        found = special.logsumexp(each, b=weights / weights.sum(), axis=1)
        others = outside().iterrows() if self.number == "outside" else ()
        return np.r_[found, np.log([self.kinds["x"].density(row.exact, row, v, "y") for _, row in others])]


def away_from_start(model):
    """Return parameter values that suit the data, at which no slope is zero."""
    space = model._space
    return dict(zip(space.names, space.constrain(0.3 * np.cos(np.arange(space.size))[None])[0][0], strict=True))
