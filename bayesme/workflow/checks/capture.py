"""How a trapping study is checked."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, IdentificationWarning
from bayesme.base.moments import correlation, residuals
from bayesme.building.categories import labels_of
from bayesme.building.model import BuiltModel
from bayesme.building.rough.residuals import SUBSAMPLE
from bayesme.building.terms.heterogeneity import GAP, SD, SHARE
from bayesme.building.terms.occasions import NEVER
from bayesme.building.units.animals import Animals
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.estimators.capture.size import probabilities_seen
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import first_mode
from bayesme.workflow.checks.misfit import Misfit
from bayesme.workflow.checks.statistics import agreement, replicate_spread, shape


def capture_counts(caught: Array) -> Array:
    return caught if caught.ndim == 1 else caught.sum(axis=1)


def recapture_dispersion(caught: Array) -> float:
    """Return the variance of an animal's recaptures over their mean, from capture histories or counts."""
    counts = capture_counts(caught)
    return float(counts.var() / (counts.mean() - 1))


# A fall in the log odds of capture that makes N many times larger, and the 95% limit of the profile likelihood.
_FAR, _LIMIT = 6.0, 1.92


_UNEVEN = (
    "Some animals were caught far more often than the model allows, so they differ in catchability, and N is too low. "
    "Pass heterogeneity='normal' (and compare 'mixture'), or add the covariate that explains it."
)


_TREND = (
    "The catch rises or falls as more animals are marked. If they respond to capture, N is biased; if the occasions "
    "just differ, it is not. Fit behaviour=True and time=True in turn, and set them side by side in bm.compare."
)


_MARKED = (
    "Marked animals were caught at another rate than unmarked ones, which the model does not allow, so N is biased: "
    "too low if they return to the traps, too high if they shun them. Pass behaviour=True."
)


def _dispersion(sample: Sample) -> float:
    """Return the log of the variance of an animal's recaptures over their mean."""
    return float(np.log(recapture_dispersion(sample.outcome)))


def _response(sample: Sample) -> float:
    """Return how the marked animals' share of the catch, against their number, changes as more are marked.

    If marking changes nothing, their share is their number over N, whatever each occasion's catch.
    """
    caught = sample.outcome
    before = np.cumsum(caught, axis=1) > caught
    marked, recaptures = before.sum(axis=0) / len(caught), (caught * before).sum(axis=0)
    expected = caught.sum(axis=0) * marked
    expected = expected * recaptures.sum() / expected.sum()
    centred = marked - np.average(marked, weights=expected) if expected.sum() > 0 else marked
    return float((recaptures - expected) @ centred / (expected @ centred**2))


def _trend(sample: Sample) -> float:
    """Return the relative change in an occasion's catch, from no animal marked to all that were seen."""
    caught = sample.outcome
    catch, marked = caught.sum(axis=0), (np.cumsum(caught, axis=1) > caught).mean(axis=0)
    return float(np.cov(catch, marked)[0, 1] / marked.var(ddof=1) / catch.mean())


def capture_misfits(model: BuiltModel) -> list[Misfit]:
    found, terms = [], model.occasion_terms
    if model.capture.heterogeneity is None and terms.occasions > 2 and not model.animals.is_removal:
        found.append(Misfit(_dispersion, 0.1, _UNEVEN, one_sided=True))
    if model.animals.histories is not None and terms.occasions > 2 and not terms.behaviour:
        found.append(Misfit(_response, 0.25, _MARKED))
        found += [] if terms.varying else [Misfit(_trend, 0.25, _TREND)]
    return found


def with_one_cause(found: list[BayesmeWarning]) -> list[BayesmeWarning]:
    """Uneven catchability and a liking for the traps each fail both checks, so neither is blamed alone."""
    if _MARKED in map(str, found):
        found = [own for own in found if str(own) != _TREND]
    others = [own for own in found if str(own) not in (_UNEVEN, _MARKED)]
    both = f"{_UNEVEN} A response to capture can look the same, so set behaviour=True beside it in bm.compare."
    return [AssumptionWarning(both), *others] if len(found) - len(others) == 2 else found


def _highest(
    joint: JointModel, model: BuiltModel, starts: Mapping[str, float], held: Mapping[str, float]
) -> tuple[float, Array]:
    space = model.space.without_priors()
    space = space.starting_at(np.array([starts[name] for name in space.names])).fixing(held)
    density = LogDensity(space, joint.by_rows.log_likelihood(3), priors=False)
    position = first_mode(density).position if space.size else np.zeros(0)
    values = space.constrain(position[None])[0]
    return float(density.total(values)[0]), values[0]


def _has_no_upper_limit(model: BuiltModel, draws: Array) -> bool:
    """Return whether the profile likelihood is nearly as high where almost no animal is seen as at its maximum."""
    names, terms = model.space.names, model.occasion_terms
    if not (model.design_matrix.has_intercept and model.space["Intercept"].prior and np.isfinite(draws).all()):
        return False
    joint, estimates = model.joint.subsample(SUBSAMPLE)[0], dict(zip(names, np.median(draws, axis=0), strict=True))
    estimates |= {
        name: np.clip(estimates[name], 0.02, 0.98 if name == SHARE else 5)
        for name in (SD, GAP, SHARE)
        if name in names and model.space[name].prior
    }
    free = ["Intercept", "behaviour", SD, GAP, SHARE, *(name for name in terms.time_names if name not in terms.empty)]
    held = {name: NEVER if name in terms.empty else estimates[name] for name in names if name not in free}
    top, values = _highest(joint, model, estimates, held)
    best = dict(zip(names, values, strict=True))
    # Each of these starts where it leaves the animals that were seen as they were.
    moved = {"behaviour": _FAR, SD: _FAR / 5, GAP: _FAR}
    starts = {name: own + (moved.get(name, 0) if model.space[name].prior else 0) for name, own in estimates.items()}
    if SHARE in names and model.space[SHARE].prior:
        starts[SHARE] *= np.exp(-_FAR)
    far, there = _highest(
        joint, model, starts, held | {"Intercept": min(best["Intercept"], estimates["Intercept"]) - _FAR}
    )
    seen = probabilities_seen(model, 2)(np.array([np.median(draws, axis=0), there]))[:, model.joint.by_rows.kinds[0]]
    sizes = (1 / seen).sum(axis=1)
    return far > top - _LIMIT and sizes[1] > 5 * min(sizes[0], 10 * len(seen.T))


def no_upper_limit(model: BuiltModel, draws: Array) -> list[BayesmeWarning]:
    if not ((model.capture.heterogeneity or model.occasion_terms.behaviour) and _has_no_upper_limit(model, draws)):
        return []
    if model.capture.heterogeneity:
        cause = "they fit about as well with any number of animals that are almost never caught"
        remedy = "Report the lower limit, and show N under the other kind of heterogeneity too"
    else:
        catches = model.animals.first_catches
        listed = f" ({', '.join(map(str, catches))})" if len(catches) <= 12 else ""
        cause = f"only first catches tell of N under behaviour=True, and they do not clearly fall{listed}"
        remedy = "Report the lower limit, or trap on more occasions"
    message = (
        f"The data put no upper limit on N: {cause}. Any upper end shown comes from the prior or from an "
        f"approximation. {remedy}."
    )
    return [IdentificationWarning(message)]


def barely_identified(animals: Animals, summary: pd.DataFrame) -> list[BayesmeWarning]:
    size, seen = summary.loc["N"], len(animals.counts)
    # The share of the readings' variance that is error.
    noise = {}
    for name, readings in animals.plain_readings.items():
        variance = np.mean(readings.setting("sd", 1.0)[readings.present] ** 2)
        learned_sd = summary["estimate"].get(f"error_sd[{name}]", 1)
        noise[name] = variance * learned_sd**2 / readings.raw[readings.present].var()
    # Where a covariate is mostly noise, it is the prior on its slope that keeps the interval from reaching further.
    reach = 1.5 if any(share > 0.6 and name in summary.index for name, share in noise.items()) else 3
    if not (size["upper"] > reach * size["estimate"] or size["estimate"] > 50 * seen):
        return []
    recaptured = int((animals.counts > 1).sum())
    causes = [
        f"the error of {name!r} is about as large as the differences between animals (measure it better or more "
        "often, or leave it out)"
        for name, share in noise.items()
        if share > 0.4
    ]
    if any(name.startswith("heterogeneity_") for name in summary.index):
        causes.append(
            "animals that differ in catchability leave room for many that are almost never caught (trap harder)"
        )
    if "behaviour" in summary.index or animals.is_removal:
        causes.append(
            "with a behaviour effect only first captures tell of N, and they must fall off over the occasions (trap "
            "for longer, or leave it out)"
        )
    if 0 < recaptured < 20:
        causes.append(f"only {recaptured} animals were recaptured (trap harder or for longer)")
    causes = causes or ["the model allows animals that are almost never caught (use fewer covariates, or trap harder)"]
    return [
        IdentificationWarning(
            f"N is barely identified: {seen:,} animals were seen, and its interval reaches {size['upper']:,.0f}, so "
            "the estimate depends on the priors and the model's shape more than on the data. Why: "
            f"{'; '.join(causes)}. The lower limit is the part to report."
        )
    ]


def capture_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    caught, counts = observed["captures"], capture_counts(observed["captures"])
    found = {f"animals caught {words}": float((counts == k).sum()) for k, words in ((1, "once"), (2, "twice"))}
    found |= {"captures of an animal: SD": float(counts.std()), "captures of an animal: most": float(counts.max())}
    found["recaptures of an animal: variance over mean"] = recapture_dispersion(caught)
    if caught.ndim == 2:
        first = caught.argmax(axis=1)
        found["catch on an occasion: SD"] = float(caught.sum(axis=0).std())
        found["occasion of first capture: mean"] = float(first.mean() + 1)
        found["recapture rate"] = float((counts - 1).sum() / max(1, (caught.shape[1] - 1 - first).sum()))
    for own in model.readings:
        # A simulated animal keeps the real one's number of readings, which follows its captures; so use the first.
        raw = np.log(observed[own.name]) if own.measurement.on_log_scale else observed[own.name]
        first = residuals(raw[:, 0], model.covariates.values)
        if own.levels is None:
            found |= shape(f"{own.name}, residual", first) | replicate_spread(own.name, raw)
        else:
            found |= agreement(own.name, raw, raw[:, 0], None, labels_of(own.levels))
        found[f"captures: slope in {own.name}"] = correlation(counts, first)
    return found
