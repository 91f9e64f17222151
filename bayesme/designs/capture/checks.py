"""What a fit's own estimates show that should make one doubt its N."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, IdentificationWarning
from bayesme.base.moments import residuals, skewness
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.study import Study

# In standard errors, so that a normal covariate is doubted in about one study of a hundred.
_SURPRISING = 2.6
_SIMULATED_ANIMALS = 5000


def barely_identified(summary: pd.DataFrame, animals: Animals) -> list[BayesmeWarning]:
    size, seen = summary.loc["N"], len(animals.counts)
    # The share of the readings' variance that is error.
    noise = {
        own.name: own.variance.mean() * summary["estimate"].get(f"error_sd[{own.name}]", 1) ** 2 / own.value.var()
        for own in animals.readings
    }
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
    if "behaviour" in summary.index:
        causes.append(
            "with a behaviour effect only first captures tell of N, and they must fall off over the occasions (trap "
            "for longer, or leave it out)"
        )
    if recaptured < 20:
        causes.append(f"only {recaptured} animals were recaptured (trap harder or for longer)")
    causes = causes or ["the model allows animals that are almost never caught (use fewer covariates, or trap harder)"]
    return [
        IdentificationWarning(
            f"N is barely identified: {seen:,} animals were seen, and its interval reaches {size['upper']:,.0f}, so "
            "the estimate depends on the priors and the model's shape more than on the data. Why: "
            f"{'; '.join(causes)}. The lower limit is the part to report."
        )
    ]


def skewed(study: Study, summary: pd.DataFrame) -> list[BayesmeWarning]:
    """The unseen are counted from a normal's tail. Catching skews the readings too, so the fit says by how much."""
    space, cautions = study.space, list[BayesmeWarning]()
    # A mixture's shape is not in the summary, and nor is the true covariates' under a method that does without it.
    if any(parameter.name not in summary.index for parameter in space.free):
        return []
    values = np.array([summary["estimate"].get(parameter.name, parameter.start) for parameter in space.parameters])
    exact, used = study.covariates, study.formula.covariates
    for own in (own for own in study.animals.readings if own.name in used):
        real, error = skewness(residuals(own.by_animal(own.value)[:, 0], exact))
        if not (abs(real) > max(0.2, 2 * error) and np.isfinite(values).all()):
            continue
        repeats = min(30, 1 + _SIMULATED_ANIMALS // own.animals)
        simulated = study.joint.simulate(space.names, np.tile(values, (repeats, 1)), np.random.default_rng(0))
        expected = np.mean([skewness(residuals(readings[:, 0], exact))[0] for readings in simulated.readings[own.name]])
        if abs(real - expected) > max(0.2, _SURPRISING * error):
            message = (
                f"The readings of {own.name!r} have a skewness of {real:.2f}, where a normal population would give "
                f"{expected:.2f}. The unseen animals are counted from that normal's tail, so N may be far off. Correct "
                f"any wild reading; then pass latent={{{own.name!r}: 'mixture'}}, or put its log in a new column and "
                "name that in errors=. A log in the formula alone leaves it normal."
            )
            cautions.append(AssumptionWarning(message))
    return cautions


def too_noisy(animals: Animals) -> list[BayesmeWarning]:
    return [
        IdentificationWarning(
            f"The error SD of {own.name!r}, {np.sqrt(own.variance.mean()):.3g}, is larger than the SD of its "
            f"readings, {own.value.std():.3g}. Check its units, and that it is an SD and not a variance."
        )
        for own in animals.readings
        if not own.learned and own.variance.mean() > own.value.var()
    ]


def summary_warnings(study: Study, summary: pd.DataFrame) -> list[BayesmeWarning]:
    return [*barely_identified(summary, study.animals), *skewed(study, summary)]
