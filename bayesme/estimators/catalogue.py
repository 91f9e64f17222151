"""The methods by which a model can be fitted."""

from dataclasses import replace
from functools import partial

from bayesme.building.model import BuiltModel
from bayesme.estimators import exposure
from bayesme.estimators.bayes import fit_bayes
from bayesme.estimators.capture import catalogue as capture
from bayesme.estimators.estimates import fit_mle
from bayesme.estimators.estimator import Estimator
from bayesme.estimators.labs import catalogue as labs
from bayesme.estimators.pooled import catalogue as pooled
from bayesme.estimators.regression import catalogue as regression
from bayesme.estimators.regression import matched
from bayesme.estimators.survey import fit_weighted_bayes, fit_weighted_mle
from bayesme.inference.refinement import Likelihood
from bayesme.model.weighting.survey import Sampling


def likelihood_estimators(likelihood: Likelihood, sampling: Sampling | None = None) -> dict[str, Estimator]:
    """Return the two methods that every model has."""
    if sampling is None:
        bayes = partial(fit_bayes, likelihood)
        mle = partial(fit_mle, likelihood)
    else:
        bayes = partial(fit_weighted_bayes, likelihood, sampling)
        mle = partial(fit_weighted_mle, likelihood, sampling)
    return {"bayes": Estimator(bayes, None, needs_identified_error=False), "mle": Estimator(mle, None)}


def estimators_for(model: BuiltModel, likelihood: Likelihood) -> dict[str, Estimator]:
    """Return "bayes" and "mle", and after them the published methods for this kind of study."""
    spec = model.spec
    if spec.testing is not None:
        return likelihood_estimators(likelihood)
    if spec.pooling is not None:
        with_published = exposure.with_published if spec.pooling.is_exposure else pooled.with_published
    elif spec.capture is not None:
        with_published = capture.with_published
    elif model.is_plain_regression:
        with_published = regression.with_published if model.data.sets is None else matched.with_published
    else:
        with_published = labs.with_published
    estimators = with_published(model, likelihood, likelihood_estimators(likelihood, model.data.sampling))
    if spec.unidentified is None:
        return estimators
    refused = {name: replace(estimator, requires=lambda: spec.unidentified) for name, estimator in estimators.items()}
    return refused | {"bayes": estimators["bayes"]}
