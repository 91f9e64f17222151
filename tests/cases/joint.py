"""Small models of every design and every error model, each with parameter values that suit its data."""

from functools import partial

import numpy as np
import pandas as pd

import bayesme as bm
from tests.cases import real_errors
from tests.cases.error_kinds import Case as Kinds
from tests.cases.regression import ERRORS, FAMILIES, Case
from tests.engine.test_capture import build
from tests.engine.test_error_kinds import trapping
from tests.engine.test_pinned import labs


def regression(**options):
    case = Case(**options, rows=30)
    return case.model(), case.truth


def at_start(make):
    """Away from the start itself, at which many slopes are zero."""
    space = (model := make())._space
    return model, dict(zip(space.names, space.constrain(0.3 * np.cos(np.arange(space.size))[None])[0][0], strict=True))


def people(latent=None, **errors):
    rng = np.random.default_rng(1)
    true, rows = rng.normal(5, 1, 30), np.arange(30)
    data = pd.DataFrame({"y": rng.normal(true), "x": rng.normal(true, 0.5), "v": rng.normal(size=30), "count": 0.0})
    data["again"] = np.where(rows % 2, rng.normal(true, 0.5), np.nan)
    data["gold"], data["sd"] = np.where(rows % 3, np.nan, true), np.where(rows % 4, 0.5, 0)
    data.loc[[3, 7], "x"] = np.nan
    return bm.ErrorRegression(f"y ~ {' + '.join(errors)}", data, errors=errors, latent=latent)


def pools(family, replicates=False, **options):
    data = bm.simulate_pooled(2, pools=12, size=3, seed=1)[2:].assign(volume=lambda own: 1 + own.index % 2)
    if replicates:
        first = data.groupby("pool").y.first().reset_index()
        options["assays"] = pd.concat([first, first[:6].assign(y=first.y[:6] + 0.1)])
    return bm.PooledRegression("y ~ x1", data, pool="pool", family=family, volume="volume", **options)


def counts_only():
    study = bm.simulate_captures(size=40, error_variance=0, measured=0.6, seed=1)
    table = pd.DataFrame({"k": study.counts, "x": study.data.groupby("id").x.first()})
    return bm.CaptureRecapture(
        "~ x", bm.Captures.from_counts(table, count="k", occasions=5), errors={"x": bm.Classical(sd=0)}
    )


def validated_captures(size=40, seed=1, shift=0.4):
    """A third of the animals were also weighed exactly, and the scales read too high."""
    log = bm.simulate_captures(size=size, group_effect=None, measured=0.8, seed=seed).data
    log = log.assign(x=log.x + shift, gold=log.x_true.where((log.id % 3 == 0) & ~log.id.duplicated()))
    captures = bm.Captures.from_long(log, animal="id", occasion="occasion", occasions=5)
    return bm.CaptureRecapture("~ x", captures, errors={"x": bm.Classical(validation="gold")})


def pooled_exposure(marker, matched):
    data = bm.simulate_pooled_exposure(pools=24, size=(1, 2), marker="lognormal", error_sd=0.3, matched=matched, seed=1)
    return bm.PooledExposure(data=data, **data.attrs["model"], latent=marker).update(priors={"x": 0.4})


def _untouched(make):
    """No fit draws a matched set's effect, so it is held at zero."""
    return make().update(priors={"set_sd": 1e-4})


def graded(**errors):
    rng = np.random.default_rng(1)
    true, exact = rng.normal(size=(2, 30))
    data = {"y": np.digitize(rng.logistic(true), [-1, 1]), "x": rng.normal(true, 0.5), "v": exact}
    return bm.ErrorRegression("y ~ x + v", data, errors={"x": bm.Classical(sd=0.5), **errors}, family="ordinal")


def screened():
    data = bm.simulate_group_testing(pools=12, size=[2, 3], risk=0.3, retest=True, seed=1)
    return bm.PooledRegression(data=data, **data.attrs["model"])


OTHERS = {
    "tested pools": screened,
    "ordinal": graded,
    "ordinal, misgraded": partial(graded, y=bm.Misclassified(matrix=0.1 + 0.7 * np.eye(3))),
    "replicates": partial(people, x=bm.Classical(replicates=["x", "again"])),
    "shifted replicates": partial(people, x=bm.Classical(replicates=["x", "again"], shift=True)),
    "smooth": partial(people, "smooth", x=bm.Classical(sd=0.5)),
    "flexible, uneven spread": partial(people, bm.TrueValue("flexible", "~ v", "~ v"), x=bm.Classical(sd=0.5)),
    "named error": partial(people, x=bm.Additive("StudentT", nu=4, sigma=0.4)),
    "validation": partial(people, x=bm.Classical(validation="gold")),
    "some exact": partial(people, x=bm.Classical(sd="sd", mean=bm.Prior("Normal", mu=0, sigma=1))),
    "two covariates": partial(people, x=bm.Classical(sd=0.5), v=bm.Berkson(sd="sd")),
    "whole error, continuous value": partial(people, x=bm.Undercount("Poisson", mu=0.5)),
    **{
        f"capture, {case}": lambda case=case: build(case, False)[0]
        for case in ("occasion covariate", "curved", "two with a mixture", "uneven catchability", "two classes")
    },
    **{
        str(case): case.model
        for case in (
            Kinds("differential", "differential"),
            Kinds("log, limit, systematic", "three, validated", "systematic"),
            Kinds("limit alone", "replicates", "misclassified"),
            Kinds("outside", None, "censored"),
            Kinds("unbiased", None, "meta"),
        )
    },
    **{f"correlated: {case}": case.model for case in real_errors.CASES[2:8] if "group" not in case.label},
    "capture, misjudged sex": lambda: bm.CaptureRecapture("~ sex", trapping(30)[1], errors={"sex": bm.Misclassified()}),
    "capture, validation": validated_captures,
    "capture, counts and exact readings": counts_only,
    "capture, no error": lambda: bm.CaptureRecapture("~ sex", bm.Captures.from_strings(bm.datasets.load("deer_mice"))),
    "labs, cuts": partial(labs, "cuts", False, True, True),
    "matched": partial(_untouched, partial(labs, "x * z", True, False, True)),
    "matched, cuts": partial(_untouched, partial(labs, "cuts", True, True, False)),
    **{f"pools, {family}": partial(pools, family) for family in ("gaussian", "lognormal", "student_t", "gamma")},
    "pools, noisy and censored": partial(pools, "lognormal", True, error=bm.Classical(), limit=0.4),
    "pools, exact and censored": partial(pools, "gamma", limit=0.4),
    "pools, top-coded": partial(pools, "lognormal", upper_limit=1.5),
    "pools, noisy and top-coded": partial(pools, "gaussian", True, error=bm.Classical(), upper_limit=1.5),
    **{
        f"pooled exposure, {marker}, {'matched' if matched else 'unmatched'}": partial(pooled_exposure, marker, matched)
        for marker, matched in [("normal", False), ("normal", True), ("gamma", False)]
    },
    "pools, processing": partial(pools, "gaussian", processing_error=True),
    **{
        f"pools, uneven {family}": partial(pools, family, sigma="~ x2 + volume")
        for family in ("gaussian", "lognormal", "student_t", "gamma")
    },
    "pools, named error": partial(
        pools, "lognormal", True, error=bm.Additive("Logistic", s=bm.Prior("LogNormal", mu=-2, sigma=0.3)), limit=0.4
    ),
}
CASES = {
    **{family: partial(regression, family=family) for family in (*FAMILIES, "student_t")},
    **{error: partial(regression, family="poisson", error=error) for error in ERRORS if error != "classical"},
    **{f"true {name}": partial(regression, latent=name) for name in ("lognormal", "negative_binomial", "mixture")},
    "rounded": partial(regression, error="floored", latent="normal"),
    **{name: partial(at_start, make) for name, make in OTHERS.items()},
}
