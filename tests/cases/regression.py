"""Small simulated problems, each with its likelihood written again in SciPy and summed over a dense grid."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bayesme as bm


def negative_binomial(mean, dispersion):
    return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))


def log_p(law, value):
    return law.logpmf(value) if hasattr(law, "logpmf") else law.logpdf(value)


# name: (error model, log density of reading x given true u, a reading given u, default true-value model)
ERRORS = {
    "classical": (
        bm.Classical(sd=1.2, mean=0.5),
        lambda x, u: stats.norm.logpdf(x, u + 0.5, 1.2),
        lambda u, r: r.normal(u + 0.5, 1.2),
        "normal",
    ),
    "berkson": (bm.Berkson(sd=1.2), None, None, None),
    "poisson_under": (
        bm.Undercount("Poisson", mu=2),
        lambda x, u: stats.poisson.logpmf(np.round(u - x), 2),
        lambda u, r: u - r.poisson(2, len(u)),
        "poisson",
    ),
    "floored": (
        bm.Undercount("Poisson", mu=4, floor=2),
        lambda x, u: np.where(x == 2, stats.poisson.sf(u - 3, 4), stats.poisson.pmf(u - x, 4)),
        lambda u, r: np.maximum(u - r.poisson(4, len(u)), 2),
        "poisson",
    ),
    "halfnormal_under": (
        bm.Undercount("HalfNormal", sigma=2),
        lambda x, u: stats.halfnorm.logpdf(u - x, scale=2),
        lambda u, r: u - np.abs(r.normal(0, 2, len(u))),
        "normal",
    ),
    "halfnormal_floored": (
        bm.Undercount("HalfNormal", sigma=2, floor=4),
        lambda x, u: np.where(x == 4, stats.halfnorm.sf(u - 4, scale=2), stats.halfnorm.pdf(u - x, scale=2)),
        lambda u, r: np.maximum(u - np.abs(r.normal(0, 2, len(u))), 4),
        "normal",
    ),
    "gamma_over": (
        bm.Overcount("Gamma", alpha=2, beta=1.5),
        lambda x, u: stats.gamma.logpdf(x - u, 2, scale=1 / 1.5),
        lambda u, r: u + r.gamma(2, 1 / 1.5, len(u)),
        "normal",
    ),
    "uniform_under": (
        bm.Undercount("Uniform", lower=1, upper=4),
        lambda x, u: stats.uniform.logpdf(u - x, 1, 3),
        lambda u, r: u - r.uniform(1, 4, len(u)),
        "normal",
    ),
    "binomial_over": (
        bm.Overcount("Binomial", n=6, p=0.3),
        lambda x, u: stats.binom.logpmf(np.round(x - u), 6, 0.3),
        lambda u, r: u + r.binomial(6, 0.3, len(u)),
        "poisson",
    ),
    "detection": (
        bm.Detection(p=0.7),
        lambda x, u: stats.binom.logpmf(x, u, 0.7),
        lambda u, r: r.binomial(u.astype(int), 0.7),
        "poisson",
    ),
}
DISCRETE = ("poisson_under", "floored", "binomial_over", "detection")
FAMILIES = ("gaussian", "bernoulli", "binomial", "poisson", "negative_binomial", "multinomial")
TERMS = {
    "u": (lambda u, z: u, 0.3),
    "log(u)": (lambda u, z: np.log(u), 2.0),
    "I((u - 7) ** 2)": (lambda u, z: (u - 7) ** 2, -0.08),
    "I(u > 7)": (lambda u, z: 1.0 * (u > 7), 1.0),
    "I(u * (z + 4))": (lambda u, z: u * (z + 4), 0.06),
}
MIXTURE = {"true_weight[u]": 0.6, "true_separation[u]": 0.8, "true_sd_ratio[u]": 1.5}


@dataclass
class Case:
    """y ~ term(u) + z. With `precise`, the outcome says far more about u than the reading does."""

    family: str = "gaussian"
    error: str = "classical"
    latent: str | None = None
    term: str = "u"
    precise: bool = False
    rows: int = 60
    truth: dict = field(init=False)

    def __post_init__(self):
        self.error_model, self.measure, self.read, default = ERRORS[self.error]
        self.latent = self.latent or default
        self.whole = self.error in DISCRETE or self.latent in ("poisson", "negative_binomial")
        self.lower = getattr(self.error_model, "floor", None) or -np.inf
        if self.whole and (self.term == "log(u)" or self.latent == "lognormal"):
            self.lower = max(self.lower, 1)
        elif self.term == "log(u)" or self.error == "detection":
            self.lower = max(self.lower, 0)
        function, slope = TERMS[self.term]
        level = 7 * self.precise * (self.family in ("poisson", "negative_binomial"))
        self.truth = {"Intercept": 0.3 + level - slope * function(7.5, 0), self.term: slope, "z": 0.4}
        if self.family == "multinomial":
            self.truth = {
                f"{key}[{k}]": sign * v for k, sign in (("b", 1), ("c", -0.5)) for key, v in self.truth.items()
            }
        if self.family in ("gaussian", "student_t"):
            self.truth["sigma"] = 0.01 if self.precise else 0.7
        if self.family == "student_t":
            self.truth["nu"] = 3.0
        if self.family == "negative_binomial":
            self.truth["dispersion"] = 0.001 if self.precise else 0.3
        logged = self.latent not in ("normal", "mixture")
        if self.latent:
            self.truth |= {
                "true_intercept[u]": 2.0 if logged else 7.5,
                "true_slope[u, z]": 0.1 if logged else 0.7,
            }
        self.truth |= {
            "normal": {"true_sd[u]": 2.5},
            "lognormal": {"true_sd[u]": 0.4},
            "mixture": {"true_sd[u]": 2.5, **MIXTURE},
            "negative_binomial": {"true_dispersion[u]": 0.15},
        }.get(self.latent, {})
        self.data = self._simulate(np.random.default_rng(0))

    def __str__(self):
        return "-".join(filter(None, [self.family, self.error, self.latent, self.term, "precise" * self.precise]))

    def model(self, **options):
        outcome = "proportion(y, n)" if self.family == "binomial" else "y"
        latent = {"u": bm.TrueValue(self.latent, sd="~ 1")} if self.latent else None
        formula, errors = f"{outcome} ~ {self.term} + z", {"u": self.error_model}
        return bm.ErrorRegression(formula, self.data, errors=errors, family=self.family, latent=latent, **options)

    def _components(self, values, z):
        centre = values["true_intercept[u]"] + values["true_slope[u, z]"] * z
        sd = values.get("true_sd[u]")
        if self.latent != "mixture":
            laws = {
                "normal": lambda: stats.norm(centre, sd),
                "lognormal": lambda: stats.lognorm(sd, scale=np.exp(centre)),
                "poisson": lambda: stats.poisson(np.exp(centre)),
                "negative_binomial": lambda: negative_binomial(np.exp(centre), values["true_dispersion[u]"]),
            }
            return [(1.0, laws[self.latent]())]
        weight, separation, ratio = (values.get(key, MIXTURE[key]) for key in MIXTURE)
        gap = separation * sd / np.sqrt(weight * (1 - weight))
        narrow = sd * np.sqrt((1 - separation**2) / (weight + (1 - weight) * ratio**2))
        return [
            (weight, stats.norm(centre - (1 - weight) * gap, narrow)),
            (1 - weight, stats.norm(centre + weight * gap, narrow * ratio)),
        ]

    def _true_density(self, values, u, z):
        parts = self._components(values, z)
        if not self.whole:
            density = sum(weight * law.pdf(u) for weight, law in parts)
        else:
            rounded = [
                np.where(u > law.mean(), law.sf(u - 0.5) - law.sf(u + 0.5), law.cdf(u + 0.5) - law.cdf(u - 0.5))
                for _, law in parts
            ]
            density = sum(weight * mass for (weight, _), mass in zip(parts, rounded, strict=True))
        return density * (u >= self.lower) / sum(weight * law.sf(self.lower - self.whole / 2) for weight, law in parts)

    def _predictor(self, values, u, z, suffix=""):
        return (
            values[f"Intercept{suffix}"]
            + values[self.term + suffix] * TERMS[self.term][0](u, z)
            + values[f"z{suffix}"] * z
        )

    def _chances(self, values, u, z):
        predictors = [self._predictor(values, u, z, suffix) for suffix in ("[b]", "[c]")]
        return softmax([0 * predictors[0], *predictors], axis=0)

    def _outcome(self, values, u, z):
        predictor = self._predictor(values, u, z)
        return {
            "gaussian": lambda: stats.norm(predictor, values["sigma"]),
            "student_t": lambda: stats.t(values["nu"], predictor, values["sigma"]),
            "bernoulli": lambda: stats.bernoulli(expit(predictor)),
            "binomial": lambda: stats.binom(self.trials, expit(predictor)),
            "poisson": lambda: stats.poisson(np.exp(predictor)),
            "negative_binomial": lambda: negative_binomial(np.exp(predictor), values["dispersion"]),
        }[self.family]()

    @property
    def trials(self):
        return 5000 if self.precise else 12

    def _simulate(self, rng):
        z = rng.standard_normal(self.rows)
        if self.latent is None:
            reading = rng.normal(7.5 + 0.7 * z, 2)
            u = rng.normal(reading, 1.2)
        else:
            grid = np.arange(-20.0, 80) if self.whole else np.linspace(-20, 80, 10_000)
            density = self._true_density(self.truth, grid, z[:, None])
            u = np.array([rng.choice(grid, p=row / row.sum()) for row in density])
            reading = np.asarray(self.read(u, rng), dtype=float)
            reading[:4] = np.nan
        if self.family == "multinomial":
            y = [rng.choice(list("abc"), p=chances) for chances in self._chances(self.truth, u, z).T]
        else:
            y = self._outcome(self.truth, u, z).rvs(random_state=rng)
        return pd.DataFrame({"y": y, "n": self.trials, "u": reading, "z": z, "true": u})

    def _grid(self, x):
        """Midpoints and log widths, with a cell edge wherever the integrand jumps."""
        if self.whole:
            return np.arange(max(self.lower, -30), 300.0), 0.0
        edges = np.r_[np.linspace(-15, 35, 25_001), np.linspace(35, 150, 2000), np.nan_to_num(x) + np.array([0, 1, 4])]
        edges = np.unique(edges.clip(self.lower))
        return (edges[1:] + edges[:-1]) / 2, np.log(np.diff(edges))

    def joint(self, values, row, *, outcome=True):
        """A grid of true values for one row, and the log of its joint probability at each."""
        u, total = self._grid(row.u)
        with np.errstate(all="ignore"):
            if self.latent is None:
                total = total + stats.norm.logpdf(u, row.u, 1.2)
            else:
                total = total + np.log(self._true_density(values, u, row.z))
                if not np.isnan(row.u):
                    measured = self.measure(row.u, u)
                    total = total + (np.log(measured) if "floored" in self.error else measured)
            if outcome and self.family == "multinomial":
                total = total + np.log(self._chances(values, u, row.z)["abc".index(row.y)])
            elif outcome:
                total = total + log_p(self._outcome(values, u, row.z), row.y)
        return u, np.where(np.isnan(total), -np.inf, total)

    def log_likelihood(self, values):
        return np.array([logsumexp(self.joint(values, row)[1]) for row in self.data.itertuples()])

    def mean_outcome(self, values, row):
        u, log_weights = self.joint(values, row, outcome=False)
        if self.family == "multinomial":
            return self._chances(values, u, row.z) @ softmax(log_weights)
        return (
            self._outcome(values, u, row.z).mean()
            @ softmax(log_weights)
            / (self.trials if self.family == "binomial" else 1)
        )


MAIN_ERRORS = ("classical", "berkson", "poisson_under", "halfnormal_under", "gamma_over", "detection")
CASES = [
    *({"family": family, "error": error} for family in FAMILIES for error in MAIN_ERRORS),
    *({"error": error} for error in ERRORS if error not in MAIN_ERRORS),
    *(
        {"family": family, "error": error, "precise": True}
        for family in ("gaussian", "poisson")
        for error in MAIN_ERRORS
    ),
    *({"family": family, "precise": True} for family in ("binomial", "negative_binomial")),
    *(
        {"family": "poisson", "error": error, "latent": latent}
        for latent in ("normal", "lognormal", "poisson", "negative_binomial", "mixture")
        for error in ("classical", "floored", "halfnormal_floored")
    ),
    *(
        {
            "term": term,
            "error": error,
            "precise": precise,
            "latent": "lognormal" if term == "log(u)" else None,
        }
        for term in list(TERMS)[1:]
        for error, precise in (
            ("classical", False),
            ("classical", True),
            ("halfnormal_under", True),
            ("poisson_under", False),
        )
    ),
    *({"family": "student_t", "error": error} for error in ("classical", "poisson_under", "halfnormal_under")),
    {"family": "student_t", "precise": True},
    {"family": "student_t", "term": "I((u - 7) ** 2)"},
    {"term": "log(u)", "latent": "normal"},
    {"latent": "mixture", "precise": True},
    {"latent": "lognormal", "precise": True},
]
