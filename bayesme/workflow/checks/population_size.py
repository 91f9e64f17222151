"""Whether a trapping study's data identify the size of its population."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, IdentificationWarning
from bayesme.building.model import BuiltModel
from bayesme.building.rough.residuals import SUBSAMPLE
from bayesme.building.terms.heterogeneity import GAP, SD, SHARE
from bayesme.building.terms.occasions import NEVER
from bayesme.building.units.animals import Animals
from bayesme.engine.model import JointModel
from bayesme.estimators.capture.size import probabilities_seen
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import first_mode

# A fall in the log odds of capture that makes N many times larger.
_FAR = 6.0
# The fall in the profile log-likelihood at the end of a 95% interval.
_PROFILE_LIMIT = 1.92


def _maximise(
    joint: JointModel, model: BuiltModel, starts: Mapping[str, float], held: Mapping[str, float]
) -> tuple[float, Array]:
    """Return the highest log-likelihood with some parameters `held`, and the values of all parameters there."""
    space = model.space.without_priors()
    space = space.starting_at(np.array([starts[name] for name in space.names])).fixing(held)
    density = LogDensity(space, joint.by_rows.log_likelihood(3), priors=False)
    position = first_mode(density).position if space.size else np.zeros(0)
    values = space.constrain(position[None])[0]
    return float(density.total(values)[0]), values[0]


def _has_no_upper_limit(model: BuiltModel, draws: Array) -> bool:
    """Return whether the profile likelihood is nearly as high where almost no animal is seen as at its maximum."""
    names = model.space.names
    learned = {parameter.name for parameter in model.space.free}
    if not (model.design_matrix.has_intercept and "Intercept" in learned and np.isfinite(draws).all()):
        return False
    joint, _ = model.joint.subsample(SUBSAMPLE)
    medians = np.median(draws, axis=0)
    estimates = dict(zip(names, medians, strict=True))
    for name, highest in {SD: 5, GAP: 5, SHARE: 0.98}.items():
        if name in learned:
            estimates[name] = np.clip(estimates[name], 0.02, highest)

    terms = model.occasion_terms
    times = [name for name in terms.time_names if name not in terms.empty]
    profiled = ["Intercept", "behaviour", SD, GAP, SHARE, *times]
    held = {name: NEVER if name in terms.empty else estimates[name] for name in names if name not in profiled}
    maximum, best_values = _maximise(joint, model, estimates, held)

    # Each of these starts where it leaves the animals that were seen as they were.
    starts = dict(estimates)
    for name, step in {"behaviour": _FAR, SD: _FAR / 5, GAP: _FAR}.items():
        if name in learned:
            starts[name] += step
    if SHARE in learned:
        starts[SHARE] *= np.exp(-_FAR)
    far_intercept = min(best_values[names.index("Intercept")], estimates["Intercept"]) - _FAR
    far_maximum, far_values = _maximise(joint, model, starts, held | {"Intercept": far_intercept})

    # (2, animals): the chance of being seen, at the estimates and at the far point.
    chances = probabilities_seen(model, 2)(np.array([medians, far_values]))[:, model.joint.by_rows.kinds.of_row]
    size, far_size = (1 / chances).sum(axis=1)
    animals_seen = chances.shape[1]
    return far_maximum > maximum - _PROFILE_LIMIT and far_size > 5 * min(size, 10 * animals_seen)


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


def _error_shares(animals: Animals, summary: pd.DataFrame) -> dict[str, float]:
    """Return, for each covariate with plain noise, the share of its readings' variance that is error."""
    shares = {}
    for name, readings in animals.plain_readings.items():
        known_variance = np.mean(readings.setting("sd", 1.0)[readings.present] ** 2)
        learned_sd = summary["estimate"].get(f"error_sd[{name}]", 1)
        shares[name] = known_variance * learned_sd**2 / readings.raw[readings.present].var()
    return shares


def _causes(animals: Animals, summary: pd.DataFrame, error_shares: Mapping[str, float]) -> list[str]:
    """Return a clause, with its remedy, for each likely reason why N is barely identified."""
    causes = [
        f"the error of {name!r} is about as large as the differences between animals (measure it better or more "
        "often, or leave it out)"
        for name, share in error_shares.items()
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
    recaptured = int((animals.counts > 1).sum())
    if 0 < recaptured < 20:
        causes.append(f"only {recaptured} animals were recaptured (trap harder or for longer)")
    return causes or ["the model allows animals that are almost never caught (use fewer covariates, or trap harder)"]


def barely_identified(animals: Animals, summary: pd.DataFrame) -> list[BayesmeWarning]:
    """Warn where the interval of N reaches far beyond its estimate, or the estimate far beyond the number seen."""
    size = summary.loc["N"]
    seen = len(animals.counts)
    error_shares = _error_shares(animals, summary)
    # Where a covariate is mostly noise, it is the prior on its slope that keeps the interval from reaching further.
    is_mostly_noise = any(share > 0.6 and name in summary.index for name, share in error_shares.items())
    reach = 1.5 if is_mostly_noise else 3
    if not (size["upper"] > reach * size["estimate"] or size["estimate"] > 50 * seen):
        return []
    message = (
        f"N is barely identified: {seen:,} animals were seen, and its interval reaches {size['upper']:,.0f}, so the "
        "estimate depends on the priors and the model's shape more than on the data. Why: "
        f"{'; '.join(_causes(animals, summary, error_shares))}. The lower limit is the part to report."
    )
    return [IdentificationWarning(message)]
