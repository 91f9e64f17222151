"""The reference estimators of a pooled exposure."""

from dataclasses import replace
from functools import partial

from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.pools.case_control import CaseControl
from bayesme.estimators.estimates import Estimation, fit_mle
from bayesme.inference.refinement import Likelihood


def fit_naive(study: CaseControl, space: ParameterSpace, seed: int) -> Estimation:
    own = ParameterSpace([space[name] for name in study.coefficients])
    kind = "set-based" if study.sets is None else "conditional"
    note = f"The {kind} logistic regression on the pools' sums, with each mean reading, or limit, taken as exact."
    return replace(fit_mle(Likelihood(own, partial(study.blocks, "as read"), 0), seed), notes=[note])


def fit_calibration(study: CaseControl, space: ParameterSpace, seed: int) -> Estimation:
    likelihood = Likelihood(space, partial(study.blocks, "controls"), study.members.plan.finest_level)
    found = fit_mle(likelihood, seed, se="sandwich")
    note = "Calibration in the controls, whom the true values' model then describes; sandwich standard errors."
    # What was maximised leaves out the cases' readings, and compares with no other fit's likelihood.
    return replace(found, estimates=replace(found.estimates, log_likelihood=None), notes=[note])
