"""Each design's main example, as our model and as the explicit one."""

from collections.abc import Callable
from dataclasses import dataclass

import bayesme as bm
from bayesme.studies.repeats import build as as_simulated
from benchmarks import harness
from benchmarks.tables import ERROR_SD, EXACT, framingham, like_framingham
from models import augmented, categories, classical, matched, pooled, undercount

# A default run of these takes many minutes. A short one can only flatter them, as it has less time to mix badly.
SHORT = {"chains": 2, "cores": 2, "tune": 300, "draws": 300}


def heart_model(data):
    errors = {"sbp": bm.Classical(sd=ERROR_SD)}
    return bm.ErrorRegression(f"chd ~ sbp + {' + '.join(EXACT)}", data, errors=errors, family="bernoulli")


def _explicit_heart(data, **options):
    scaled = classical.standardise(data.sbp), classical.standardise(data[EXACT]), ERROR_SD / data.sbp.std()
    return harness.explicit(lambda: classical.build(data.chd, *scaled), classical.PARAMETERS, **options)


def _explicit_undercount(data):
    return harness.explicit(lambda: undercount.build(data.y, data.u, data.v, 1.5), undercount.PARAMETERS, **SHORT)


def _explicit_pools(data, **options):
    columns = data.groupby("pool").y.first(), data[["x1", "x2"]], data.pool - 1
    return harness.explicit(lambda: pooled.build(*columns), pooled.PARAMETERS, **options)


def _explicit_categories(data):
    columns = data.y, data.x, data.reference, data.study - 1, data.w, data.attrs["model"]["cuts"]
    return harness.explicit(lambda: categories.build(*columns), categories.PARAMETERS, **SHORT)


def explicit_sets(data, covariates=("w",), lab_bias=True):
    table = matched.by_set(data, "set", "y", ["x", "reference", "study", *covariates])
    columns = table[..., 0], table[..., 1], table[:, 0, 2].astype(int) - 1, table[..., 3:], lab_bias
    return harness.explicit(lambda: matched.build(*columns), matched.PARAMETERS)


def _explicit_captures(study, **options):
    columns = study.counts, 5, study.data.x, study.data.id.factorize()[0], 2000
    return harness.explicit(
        lambda: augmented.build(*columns), lambda posterior: augmented.population_size(posterior, 5), **options
    )


@dataclass(frozen=True)
class Example:
    title: str
    data: Callable
    explicit: Callable
    model: Callable = as_simulated
    parameter: str | None = None
    """Whose effective draws count; by default the slowest one's."""
    throughput: int = 30


EXAMPLES = {
    "heart": Example("Framingham, 1,615 rows", framingham, _explicit_heart, heart_model, throughput=10),
    "undercount": Example(
        "Poisson undercount, 1,000 rows",
        lambda: bm.simulate_regression(5, seed=1),
        _explicit_undercount,
        throughput=100,
    ),
    "pools": Example("200 lognormal pools of 4", lambda: bm.simulate_pooled(2, seed=1), _explicit_pools),
    "categories": Example("Categories, 5 labs, 5,000 people", lambda: bm.simulate_labs(seed=2), _explicit_categories),
    "matched": Example("1,250 pairs, 10 biased labs", lambda: bm.simulate_matched_labs(seed=2), explicit_sets),
    "capture": Example(
        "Capture, N = 1,000", lambda: bm.simulate_captures(group_effect=None, seed=1), _explicit_captures, parameter="N"
    ),
}

# What is counted, the sizes, and the model of a size.
GROWING = {
    "heart": ("Logistic regression, rows", (1615, 16_150, 161_500), lambda n: heart_model(like_framingham(n))),
    "pools": ("Pools of 4", (200, 2000, 20_000), lambda n: as_simulated(bm.simulate_pooled(2, pools=n, seed=1))),
    "categories": (
        "Categories, 5 labs, people",
        (1000, 10_000, 100_000),
        lambda n: as_simulated(bm.simulate_labs(people=n // 5, reassays=n // 50, seed=1)),
    ),
    "consortium": (
        "Categories, 20 labs, people",
        (5000, 50_000),
        lambda n: as_simulated(bm.simulate_labs(studies=20, people=n // 20, reassays=n // 200, seed=1)),
    ),
    "capture": (
        "Capture, N",
        (1000, 10_000, 100_000),
        lambda n: as_simulated(bm.simulate_captures(size=n, group_effect=None, seed=1)),
    ),
    "occasions": (
        "Capture on 30 occasions, N",
        (2800, 28_000),
        lambda n: as_simulated(bm.simulate_captures(size=n, occasions=30, intercept=-2.5, seed=1)),
    ),
}
