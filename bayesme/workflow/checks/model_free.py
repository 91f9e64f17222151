"""A fit's coefficients beside those that its validated rows give with no model of the error."""

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning, in_words
from bayesme.estimators.estimates import Estimates
from bayesme.workflow.fits.fittable import Fittable

_LEVEL = 0.005
# A difference's variance is that of two variances, each estimated. It is taken as at least this share of the larger.
_LEAST_SHARE = 0.4


def _slopes(model: Fittable, method: str, summary: pd.DataFrame) -> pd.DataFrame | None:
    """Return each slope's "estimate" and "sd", and then its "free" estimate and "free_sd"; None if there are none."""
    estimates: Estimates | None = None if method in ("naive", "ppi") else model.model_free
    if estimates is None:
        return None
    free = pd.DataFrame({"free": estimates.values, "free_sd": np.sqrt(np.diag(estimates.covariance))}, estimates.names)
    names = [name for name in free.index if model.space[name].role == "coefficient" and name in summary.index]
    slopes = summary.join(free).loc[[name for name in names if name.partition("[")[0] != "Intercept"]]
    return slopes if len(slopes) else None


def _in_words(slopes: pd.DataFrame) -> str:
    return in_words(f"{name} {row['free']:.3g} (SE {row['free_sd']:.2g})" for name, row in slopes.iterrows())


def model_free_remarks(model: Fittable, method: str, summary: pd.DataFrame) -> list[str]:
    slopes = _slopes(model, method, summary)
    return [] if slopes is None else [f"With no model of the error, fit('ppi') gives {_in_words(slopes)}."]


def model_free_warnings(model: Fittable, method: str, summary: pd.DataFrame) -> list[BayesmeWarning]:
    """Warn where a slope is further from the model-free one than chance allows, by Hausman's test."""
    slopes = _slopes(model, method, summary)
    if slopes is None or model.model_free is None:
        return []
    variance = np.maximum(slopes["free_sd"], slopes["sd"]) ** 2
    if method in ("bayes", "mle"):
        # An efficient estimate is uncorrelated with its difference from any other.
        variance = np.maximum(slopes["free_sd"] ** 2 - slopes["sd"] ** 2, _LEAST_SHARE * variance)
    critical = stats.t.isf(_LEVEL / len(slopes), model.model_free.degrees_of_freedom)
    differing = slopes[(slopes["estimate"] - slopes["free"]).abs() > critical * np.sqrt(variance)]
    if differing.empty:
        return []
    ours = in_words(f"{value:.3g}" for value in differing["estimate"])
    message = (
        f"With no model of the error, the validated rows give {_in_words(differing)}, where this fit has {ours}. That "
        "is more than chance, so the formula or the error model is wrong. Report fit('ppi'), which needs neither to be "
        "right."
    )
    return [AssumptionWarning(message)]
