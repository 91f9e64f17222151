"""Every setting that is simulated."""

from collections.abc import Callable
from dataclasses import dataclass

import bayesme as bm
from evidence import cohorts, from_priors, grouped, kinds, more_studies, real_errors, simex_spread, simulators

# A quarter of the default draws, which adds under 1% to the RMSE of a median.
BAYES = {"bayes": {"draws": 250}}
# The model of Cheng and Wang, whose risk is flat within each category.
FLAT = {"draws": 250, "update": {"priors": {"within[x]": 0}}}
# No default was tuned on this seed.
SEED = 1225


@dataclass(frozen=True)
class Setting:
    group: str
    name: str
    simulator: Callable
    arguments: dict
    methods: dict
    parameters: tuple = ()
    """Those reported; the first is the one on which the targets are judged."""
    rivals: tuple = ()
    """The paper's corrected estimators, against the best of which the posterior's RMSE is set."""
    specified: bool = True
    """Whether the Bayesian model is the one that made the data."""
    repeats: int | None = None
    """Its own number of data sets, where the settings of a group differ much in cost."""


def _plain(*methods, **options):
    return dict.fromkeys(methods, options)


def _liu():
    families = ("normal", "lognormal", "t", "gamma, log link", "gamma, inverse link")
    for error in (0, 0.2):
        for scenario, family in enumerate(families, start=1):
            methods = _plain("naive", "mcmle", *["mcem"] * (scenario == 2 and not error), "mle") | BAYES
            arguments = {"scenario": scenario, "pools": 50, "error_sd": error}
            name = f"{family}, {'assay error 0.2' if error else 'no error'}"
            parameters = ("x1", "Intercept", *["sigma"] * (family != "t"))
            repeats = (None, 60, 60, 40, 40)[scenario - 1] if error else None
            yield Setting("liu", name, bm.simulate_pooled, arguments, methods, parameters, ("mcmle",), repeats=repeats)


def _cheng_2020():
    for name, simulator, arguments, specified in (
        ("10% re-assayed, OR 2", bm.simulate_labs, {}, True),
        ("3% re-assayed, OR 3", bm.simulate_labs, {"reassays": 30, "odds_ratio": 3}, True),
        ("100 a study, OR 3", bm.simulate_labs, {"people": 100, "reassays": 10, "odds_ratio": 3}, True),
        ("negative variance, OR 3", simulators.negative_variance, {}, False),
        ("skewed, OR 2", bm.simulate_labs, {"shape": "skewed"}, False),
        ("lognormal, OR 3", simulators.lognormal_labs, {"error_variance": 64}, True),
    ):
        methods = _plain("naive", "cutoff", "exact") | {"bayes": FLAT}
        yield Setting("cheng2020", name, simulator, arguments, methods, ("x[3]",), ("exact",), specified)


def _cheng_2021():
    methods = _plain("naive", "full", "internalized", "two_stage", "approximate", "exact") | BAYES
    for spread, ratio in ((0.05, 1.25), (0.05, 1.75), (0.1, 1.25), (0.1, 2), (0.15, 1.25), (0.15, 2)):
        name, arguments = f"slopes' SD {spread}, OR {ratio}", {"slope_sd": spread, "odds_ratio": ratio}
        yield Setting("cheng2021", name, bm.simulate_matched_labs, arguments, methods, ("x",), ("approximate", "exact"))


def _large_effect():
    methods, rivals = _plain("naive", "approximate", "exact", "mle") | BAYES, ("approximate", "exact")
    large = {"odds_ratio": 3, "true_variance": 1, "error_variance": (1, 1), "shift_sd": 0, "slope_sd": 0, "studies": 3}
    for name, prevalence in (("rare disease", 0.01), ("half are cases", 0.5)):
        arguments = large | {"sets": 400, "reassays": 100, "prevalence": prevalence}
        yield Setting("large_effect", name, bm.simulate_matched_labs, arguments, methods, ("x",), rivals)


def _stoklosa():
    # The paper's intervals for N are Wald's.
    methods = _plain("naive", "rrc", "ncs", "cs1", "cs", interval="wald") | BAYES
    for size in (200, 1000):
        for shape in ("normal", "uniform"):
            name, arguments = f"N {size}, {shape}", {"size": size, "shape": shape}
            rivals = ("rrc", "cs")
            yield Setting(
                "stoklosa", name, bm.simulate_captures, arguments, methods, ("N", "x"), rivals, shape == "normal"
            )
    methods = _plain("naive", "ipw", "cs", "ipwcs", "mics", interval="wald") | BAYES
    for intercept, slope in ((-1, 0.5), (-0.5, 1)):
        arguments = {"size": 200, "intercept": intercept, "slope": slope, "error_variance": 1, "measured": 0.9}
        name, arguments = f"N 200, missing readings, slope {slope}", arguments | {"group_effect": None}
        yield Setting("stoklosa", name, bm.simulate_captures, arguments, methods, ("N",), ("ipwcs", "mics"))


def _parveen():
    methods = _plain("naive", "calibration", "simex") | {"loess": {"method": "simex", "extrapolant": "loess"}} | BAYES
    for scenario, n, words in (
        (3, 100, "Gaussian"),
        (4, 500, "Gaussian, large error"),
        (6, 33, "Gaussian, a count"),
        (9, 100, "Gaussian, error wrongly assumed"),
        (11, 100, "Poisson"),
        (12, 33, "Poisson, large error"),
        (13, 100, "Bernoulli"),
    ):
        name, arguments = f"{scenario}: {words}, n {n}", {"scenario": scenario, "n": n}
        yield Setting(
            "parveen", name, bm.simulate_regression, arguments, methods, ("u",), ("simex", "loess"), scenario != 9
        )


# The slower designs have fewer data sets than the group's own number.
_SHAPE_REPEATS = {"curve": 40, "capture, N 200": 40, "capture, N 500": 40, "labs": 30}


def _shapes():
    normal = {"normal": {"method": "bayes", "draws": 250, "update": {"latent": "normal"}}}
    regressions = {
        outcome: (simulators.shaped_regression, {"outcome": outcome}, name, ("calibration", "simex"))
        for outcome, name in (("linear", "x"), ("logistic", "x"), ("Poisson", "x"), ("curve", "I(x ** 2)"))
    }
    others = {
        f"capture, N {size}": (bm.simulate_captures, {"size": size, "group_effect": None}, "N", ("rrc", "cs"))
        for size in (200, 500)
    }
    others["labs"] = bm.simulate_labs, {"people": 100, "reassays": 10, "odds_ratio": 3}, "x[3]", ("cutoff", "exact")
    for design, (simulator, arguments, name, rivals) in (regressions | others).items():
        for shape in ("normal", "skewed", "heavy_tailed", "bimodal"):
            label, own = f"{design}: {shape.replace('_', '-')}", arguments | {"shape": shape}
            methods = _plain(*rivals) | BAYES | (normal if shape in ("normal", "skewed") and design != "linear" else {})
            yield Setting("shapes", label, simulator, own, methods, (name,), rivals, False, _SHAPE_REPEATS.get(design))


def _ordinary():
    one_sd = {"latent": bm.TrueValue(sd="~ 1")}
    no_shift = {"errors": {"x": bm.Classical(replicates=["x1", "x2"], shift=False)}}
    for name, simulator, arguments, parameter, plain in (
        ("spread by group", simulators.unequal_spread, {"by": "group"}, "x:g", one_sd),
        ("spread by a continuous covariate", simulators.unequal_spread, {"by": "level"}, "x:g", one_sd),
        ("drifting replicates", simulators.drifting_replicates, {}, "x", no_shift),
    ):
        methods = BAYES | _plain("mle") | {"switched off": {"method": "mle", "update": plain}}
        yield Setting("ordinary", name, simulator, arguments, methods, (parameter,))


def _groups():
    for family in ("gaussian", "bernoulli"):
        for groups, size in ((10, 12), (30, 6), (200, 3)):
            arguments = {"groups": groups, "size": size, "family": family}
            methods = BAYES | _plain("mle", "naive")
            yield Setting("groups", f"{family}, {groups} groups of {size}", grouped.clinics, arguments, methods, ("x",))


def _surveys():
    methods = (
        BAYES | _plain("mle", "calibration", "naive") | {"unweighted": {"method": "mle", "update": {"survey": None}}}
    )
    for family in ("gaussian", "bernoulli"):
        yield Setting("surveys", family, grouped.survey, {"family": family}, methods, ("x",))


def _survival():
    methods = BAYES | _plain("mle", "calibration", "naive") | _plain("simex", replicates=50)
    for name, rows, events in (("light censoring", 370, 0.9), ("heavy censoring", 1500, 0.2)):
        yield Setting("survival", name, cohorts.cohort, {"rows": rows, "events": events}, methods, ("x",))


def _simex():
    methods = {kind: {"method": "simex", "extrapolant": kind, "replicates": 50} for kind in simex_spread.EXTRAPOLANTS}
    methods["jackknife"] = {"method": "simex", "se": "jackknife", "replicates": 50}
    for name, simulator in simex_spread.STUDIES.items():
        yield Setting("simex", name, simulator, {}, methods, ("u",))


def _kinds():
    for name in list(kinds.KINDS)[1:]:
        parameters = tuple(kinds.study(0, name).attrs["truth"])
        yield Setting("kinds", name, kinds.study, {"kind": name}, BAYES | _plain("mle", "naive"), parameters)


def _real_errors():
    for name, simulator in real_errors.STUDIES.items():
        parameters = tuple(simulator(0).attrs["truth"])[:1]
        repeats = 100 if simulator is real_errors.proportional else None
        yield Setting("real_errors", name, simulator, {}, BAYES | _plain("naive"), parameters, repeats=repeats)
    for effect in ("line", "steps"):
        methods = BAYES | {"flat": {"method": "bayes", **FLAT}} | _plain("naive")
        yield Setting("tertiles", effect, real_errors.tertiles, {"effect": effect}, methods, ("x[3]",))


def _more_studies():
    naive, testing = BAYES | _plain("naive"), bm.simulate_group_testing
    for name, simulator, arguments, methods, parameter in (
        ("missing covariates, slope 0.5", more_studies.missing, {}, naive, "x"),
        ("matched sets, slope 0.8", more_studies.matched, {}, naive, "x"),
        ("ordinal outcome, slope 0.8", more_studies.ordinal, {}, naive, "x"),
        ("tested pools, prevalence 0.055", testing, {"size": (2, 5, 10)}, BAYES, "prevalence"),
        (
            "tested pools, prevalence 0.002",
            testing,
            {"pools": 60, "size": 25, "risk": 0.002, "effect": 0},
            BAYES,
            "prevalence",
        ),
        ("tested pools with retests, slope 0.5", testing, {"retest": True}, BAYES, "x"),
        ("a classifier's labels, slope 0.8", more_studies.labels, {}, _plain("ppi", "naive"), "x"),
    ):
        yield Setting("more_studies", name, simulator, arguments, methods, (parameter,))


def _exposures():
    strong = {"effect": 0.8, "processing_sd": 0.5, "pools": 900}
    published = {"prospective": {"method": "mle", "update": {"likelihood": "prospective"}}}
    for name, arguments in (
        ("normal, strong effect and error", strong),
        ("the same, matched", strong | {"matched": True}),
    ):
        methods = BAYES | published | _plain("calibration", "naive")
        yield Setting("exposures", name, bm.simulate_pooled_exposure, arguments, methods, ("x",))


def _alarms():
    for name, simulator, arguments, parameter in (
        ("Poisson regression", simulators.shaped_regression, {"shape": "normal", "outcome": "Poisson"}, "x"),
        ("linear regression, skewed", simulators.shaped_regression, {"shape": "skewed", "outcome": "linear"}, "x"),
        ("lognormal pools", bm.simulate_pooled, {"scenario": 2, "pools": 100}, "x1"),
        ("capture", bm.simulate_captures, {"size": 300}, "N"),
    ):
        yield Setting("alarms", name, simulator, arguments, _plain("mle"), (parameter,))


def _ranks():
    for name, wrong in (
        ("regression", {"errors": {"x": bm.Classical(mean=0.4, replicates=["x1", "x2"])}}),
        ("pooled", {"family": "gamma"}),
        ("categories", {"cuts": [0.4, 1.2]}),
        ("matched", {"formula": "y ~ x + offset(0.5 * x)"}),
        ("capture", {"errors": {"x": bm.Classical(sd=0.1)}}),
        ("lab_bias", {"formula": "y ~ x + offset(0.5 * x)"}),
        ("groups", {"errors": {"x": bm.Classical(sd=0.1)}}),
        ("survival", {"errors": {"x": bm.Classical(sd=0.1)}}),
        ("misclassified", {"formula": "y ~ x + offset(shift)"}),
    ):
        methods = BAYES | {"wrong": {"method": "bayes", "draws": 250, "update": wrong}}
        yield Setting("ranks", name, getattr(from_priors, name), {}, methods)


SETTINGS = [
    *_liu(),
    *_cheng_2020(),
    *_cheng_2021(),
    *_large_effect(),
    *_stoklosa(),
    *_parveen(),
    *_shapes(),
    *_ordinary(),
    *_groups(),
    *_surveys(),
    *_survival(),
    *_simex(),
    *_kinds(),
    *_real_errors(),
    *_more_studies(),
    *_exposures(),
    *_alarms(),
    *_ranks(),
]
# Data sets for each setting: for the reference estimators, and for the Bayesian fits.
REPEATS = {
    "stoklosa": (100, 100),
    "parveen": (200, 100),
    "liu": (100, 100),
    "cheng2020": (100, 100),
    "cheng2021": (67, 67),
    "large_effect": (60, 60),
    "shapes": (60, 60),
    "ordinary": (200, 200),
    "groups": (200, 200),
    "surveys": (200, 200),
    "survival": (200, 200),
    "simex": (200, 0),
    "kinds": (200, 200),
    "real_errors": (200, 200),
    "tertiles": (100, 100),
    "more_studies": (200, 200),
    "exposures": (200, 200),
    "alarms": (150, 0),
    "ranks": (50, 200),
}
