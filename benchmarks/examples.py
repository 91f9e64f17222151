"""Each design's main example, as our model and as its rivals."""

from collections.abc import Callable
from dataclasses import dataclass, field

import bayesme as bm
from bayesme.studies.repeats import build as as_simulated
from benchmarks import tables
from benchmarks.tables import ERROR_SD, EXACT
from evidence.cohorts import cohort
from evidence.grouped import clinics


def heart_model(data, latent=None):
    formula, errors = f"chd ~ sbp + {' + '.join(EXACT)}", {"sbp": bm.Classical(sd=ERROR_SD)}
    return bm.ErrorRegression(formula, data, errors=errors, family="bernoulli", latent=latent)


def deaths_model(data, family="cox", latent=None, shift=None):
    formula, error = (
        "Surv(t, d) ~ sbp + sex + age + smoke + diabetes",
        bm.Classical(replicates=["sbp1", "sbp2"], shift=shift),
    )
    return bm.ErrorRegression(formula, data, errors={"sbp": error}, family=family, latent=latent)


@dataclass(frozen=True)
class Example:
    """Its rivals are the functions of its name in `rivals/`."""

    title: str
    data: Callable
    effect: str
    """The coefficient on which all must agree."""
    model: Callable = as_simulated
    nutpie: dict = field(default_factory=dict)
    """The options with which the rival in PyMC was the quickest."""
    modules: tuple = ()
    """The same for JAGS."""


EXAMPLES = {
    "heart": Example("Logistic, Framingham", tables.framingham, "sbp", heart_model),
    "undercount": Example("Undercount, 1,000 rows", lambda: bm.simulate_regression(5, seed=1), "u"),
    "pools": Example("200 lognormal pools of 4", lambda: bm.simulate_pooled(2, seed=1), "x1"),
    "exposure": Example(
        "Exposure in 300 pools",
        lambda: bm.simulate_pooled_exposure(error_sd=0.2, processing_sd=0.4, seed=1),
        "x",
        modules=("glm",),
    ),
    "capture": Example("Capture, N 1,000", lambda: bm.simulate_captures(group_effect=None, seed=1), "x"),
    # The rivals are of the paper's model, which is flat within each category.
    "categories": Example(
        "Categories, 5 labs, 5,000 people",
        lambda: bm.simulate_labs(seed=2),
        "x[3]",
        lambda data: as_simulated(data).update(priors={"within[x]": 0}),
    ),
    "matched": Example(
        "1,250 pairs, 10 biased labs", lambda: bm.simulate_matched_labs(seed=2), "x", nutpie={"adaptation": "low_rank"}
    ),
    "survival": Example("Weibull, NHANES III", tables.deaths, "sbp", lambda data: deaths_model(data, "weibull")),
    "clinics": Example("Logistic, 100 groups of 20", lambda: clinics(1, 100, 20, "bernoulli"), "x", modules=("glm",)),
}

# A large study of each design.
LARGE = {
    "Pools of 4, 80,000 people": lambda: bm.simulate_pooled(2, pools=20_000, seed=1),
    "Exposure in 30,000 pools": lambda: bm.simulate_pooled_exposure(
        pools=30_000, error_sd=0.2, processing_sd=0.4, seed=1
    ),
    "Capture, N 100,000": lambda: bm.simulate_captures(size=100_000, group_effect=None, seed=1),
    "Categories, 5 labs, 100,000 people": lambda: bm.simulate_labs(people=20_000, reassays=2000, seed=1),
    "50,000 pairs, 10 biased labs": lambda: bm.simulate_matched_labs(sets=5000, reassays=500, seed=1),
    "Cox, 200,000 rows": lambda: cohort(1, 200_000, 0.3),
    "Logistic, 10,000 groups of 5": lambda: clinics(1, 10_000, 5, "bernoulli"),
}
