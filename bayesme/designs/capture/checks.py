"""What a fit's own estimates show that should make one doubt its N."""

import numpy as np
import pandas as pd

from bayesme.base.exceptions import BayesmeWarning, IdentificationWarning
from bayesme.designs.capture.animals import Animals


def barely_identified(animals: Animals, summary: pd.DataFrame) -> list[BayesmeWarning]:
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


def too_noisy(animals: Animals) -> list[BayesmeWarning]:
    return [
        IdentificationWarning(
            f"The error SD of {own.name!r}, {np.sqrt(own.variance.mean()):.3g}, is larger than the SD of its "
            f"readings, {own.value.std():.3g}. Check its units, and that it is an SD and not a variance."
        )
        for own in animals.readings
        if not own.learned and own.variance.mean() > own.value.var()
    ]
