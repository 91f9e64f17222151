"""The reference estimators of a pooled study, and the features that each supports."""

from functools import partial

from bayesme.designs.pooled.study import Study
from bayesme.estimators.estimator import Estimator
from bayesme.estimators.pooled.mcem import fit_mcem
from bayesme.estimators.pooled.mcmle import fit_mcmle
from bayesme.estimators.pooled.naive import fit_naive
from bayesme.model.families.normal import LogNormal

_LOGNORMAL = (
    "assays=",
    "volume=",
    "limit=",
    "link='log'",
    "Classical",
    "Classical(sd=)",
    "Classical(mean=)",
    "Classical(replicates=)",
    "Classical(shift=)",
)
_ANY_FAMILY = (*_LOGNORMAL, "family='gaussian'", "family='student_t'", "family='gamma'", "link=", "Additive")


def _unsuitable(study: Study, method: str) -> str | None:
    """Return why a Monte Carlo method does not apply, if it does not."""
    if study.assay.processing or study.summary["censored"].any():
        return "it allows for neither processing error nor readings below a limit"
    if any(study.space[study.assay.parameter(key)].prior is not None for key in study.assay.learned):
        own = "the SD of the assay error" if study.assay.normal else "each parameter of the assay error"
        return f"it takes {own} as known. Give it as a number"
    if study.summary["degrees"].any():
        return "it takes one reading for each pool. Give the replicates' mean, with its SD in a column"
    if method == "mcem" and (not isinstance(study.family, LogNormal) or study.summary["sd"].any()):
        return "it is for the lognormal family with no assay error"
    return None


def reference_estimators(study: Study) -> dict[str, Estimator]:
    return {
        "naive": Estimator(
            partial(fit_naive, study),
            (*_ANY_FAMILY, "processing_error=", "sigma=", "group effects", "survey="),
            needs_identified_error=False,
        ),
        "mcmle": Estimator(partial(fit_mcmle, study), _ANY_FAMILY, partial(_unsuitable, study, "mcmle")),
        "mcem": Estimator(partial(fit_mcem, study), _LOGNORMAL, partial(_unsuitable, study, "mcem")),
    }
