"""The reference estimators of a pooled exposure."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.engine.pools.case_control import CaseControl
from bayesme.estimators.estimates import Estimation, fit_mle
from bayesme.estimators.estimator import Estimator, with_cautions
from bayesme.formula.binary import separating, separation_warning
from bayesme.inference.refinement import Likelihood


def _fit_naive(pools: CaseControl, space: ParameterSpace, seed: int) -> Estimation:
    coefficients = ParameterSpace([space[name] for name in pools.coefficients])
    kind = "set-based" if pools.sets is None else "conditional"
    note = f"The {kind} logistic regression on the pools' sums, with each mean reading, or limit, taken as exact."
    likelihood = Likelihood(coefficients, partial(pools.blocks, "as read"), 0)
    return replace(fit_mle(likelihood, seed), notes=[note])


def _fit_calibration(pools: CaseControl, space: ParameterSpace, seed: int) -> Estimation:
    likelihood = Likelihood(space, partial(pools.blocks, "controls"), pools.members.plan.finest_level)
    estimation = fit_mle(likelihood, seed, se="sandwich")
    note = "Calibration in the controls, whom the true values' model then describes; sandwich standard errors."
    # What was maximised leaves out the cases' readings, and compares with no other fit's likelihood.
    return replace(estimation, estimates=replace(estimation.estimates, log_likelihood=None), notes=[note])


def _separation(pools: CaseControl, method: str) -> list[BayesmeWarning]:
    names = np.array(pools.coefficients)[separating(*pools.contrasts())].tolist()
    return [separation_warning(names, method)] if names else []


def with_published(
    model: BuiltModel, likelihood: Likelihood, estimators: Mapping[str, Estimator]
) -> dict[str, Estimator]:
    pools, space = model.case_control, likelihood.space
    unsuitable = None if model.members.assay.normal else "it needs normal assay error, bm.Classical"
    published = {
        "naive": Estimator(
            partial(_fit_naive, pools, space), None, needs_identified_error=False, ignores_error_model=True
        ),
        "calibration": Estimator(partial(_fit_calibration, pools, space), None, lambda: unsuitable),
    }
    return with_cautions({**estimators, **published}, partial(_separation, pools))
