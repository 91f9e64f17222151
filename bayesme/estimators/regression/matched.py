"""The reference estimator of a regression in matched sets."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.engine.sets.matching import MatchedSets
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.estimator import Estimator, with_cautions
from bayesme.estimators.ordinary import fit_ordinary, ordinary_model
from bayesme.estimators.regression.naive import at_readings
from bayesme.formula.binary import separating, separation_warning
from bayesme.inference.refinement import Likelihood
from bayesme.resolve.checks.matching import case_less_control


def _fit_naive(model: BuiltModel, space: ParameterSpace, seed: int) -> Estimation:
    assert model.data.sets is not None
    rows, matrix, cautions = at_readings(model)
    by_rows = ordinary_model(model.structure.outcome, matrix.T, {"y": model.outcome_arrays["y"][rows]})
    in_sets = replace(by_rows, coupling=MatchedSets(model.data.sets.take(rows), given_readings=True))
    estimates, of_fit = fit_ordinary(in_sets, space)
    note = "Conditional logistic regression, which takes each reading (or the mean of replicates) for the true value."
    return Estimation(estimates, [note], cautions + of_fit)


def _separation(model: BuiltModel, method: str) -> list[BayesmeWarning]:
    names, contrasts = case_less_control(model)
    is_separated = separating(contrasts, 1 + 0 * contrasts[:, 0])
    culprits = [name for name, is_culprit in zip(names, is_separated, strict=True) if is_culprit]
    return [separation_warning(culprits, method)] if culprits else []


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    fit = partial(_fit_naive, model, likelihood.space)
    naive = Estimator(fit, None, needs_identified_error=False, ignores_error_model=True)
    return with_cautions({**estimators, "naive": naive}, partial(_separation, model))
