"""The reference estimators of a pooled study, and the features that each supports."""

from collections.abc import Mapping
from functools import partial

from bayesme.building.model import BuiltModel
from bayesme.estimators.estimator import PLAIN_NOISE, Estimator
from bayesme.estimators.pooled.mcem import fit_mcem
from bayesme.estimators.pooled.mcmle import fit_mcmle
from bayesme.estimators.pooled.naive import fit_naive, naive_model
from bayesme.inference.refinement import Likelihood
from bayesme.model.families.normal import LogNormal

_LOGNORMAL = (*PLAIN_NOISE, "assays=", "volume=", "limit=", "upper_limit=", "link='log'")
_ANY_FAMILY = (*_LOGNORMAL, "family='gaussian'", "family='student_t'", "family='gamma'", "link=", "Additive")


def _unsuitable(model: BuiltModel, method: str) -> str | None:
    """Return why a Monte Carlo method does not apply, if it does not."""
    members = model.members
    if members.assay.processing or members.summary["censored"].any():
        return "it allows for neither processing error nor readings beyond a limit"
    if any(model.space[members.assay.parameter(key)].prior is not None for key in members.assay.learned):
        what = "the SD of the assay error" if members.assay.normal else "each parameter of the assay error"
        return f"it takes {what} as known. Give it as a number"
    if members.summary["degrees"].any():
        return "it takes one reading for each pool. Give the replicates' mean, with its SD in a column"
    if method == "mcem" and (not isinstance(members.family, LogNormal) or members.summary["sd"].any()):
        return "it is for the lognormal family with no assay error"
    return None


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    kept = ""
    if model.with_chosen_error:
        kept = "As published, it takes the readings that pile up as they stand, and not as censored."
        model = model.with_errors_as_given
    return {
        **estimators,
        "naive": Estimator(
            partial(fit_naive, model),
            (*_ANY_FAMILY, "processing_error=", "sigma=", "group effects", "survey="),
            needs_identified_error=False,
            group_plan=lambda: naive_model(model).by_groups,
        ),
        "mcmle": Estimator(
            partial(fit_mcmle, model), _ANY_FAMILY, partial(_unsuitable, model, "mcmle"), kept_assumptions=kept
        ),
        "mcem": Estimator(
            partial(fit_mcem, model), _LOGNORMAL, partial(_unsuitable, model, "mcem"), kept_assumptions=kept
        ),
    }
