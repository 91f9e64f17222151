"""The base of the designs that describe a joint model, from which their hooks are derived."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesme.api.model import Model
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Block
from bayesme.base.numerical import explained
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.export.generative import generative_model
from bayesme.engine.expressions import LogLikelihood, LogOutcome
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.estimators.estimator import Feature, requested_features
from bayesme.estimators.survey import fit_weighted_bayes, fit_weighted_mle
from bayesme.inference.refinement import Likelihood
from bayesme.model.weighting.frequency import Frequencies
from bayesme.model.weighting.survey import Sampling
from bayesme.workflow.fits.observations import LeftOut, Observations
from bayesme.workflow.fits.specification import Specification


class JointDesign(Model):
    """A subclass reads its data, calls `_describe`, and adds its own estimators and words in `_complete`."""

    _joint: JointModel
    # A design that takes weights sets one of these before it calls `_describe`.
    _sampling: Sampling | None = None
    _frequencies: Frequencies | None = None

    def _describe(self, joint: JointModel, space: ParameterSpace, unit: str, **observations: Any) -> None:
        """Set the hooks' attributes. `unit` and `observations` are arguments of `Observations`."""
        rows, family = joint.rows, joint.structure.outcome.family
        self._joint, self._space, self._ratio = joint, space, family.ratio
        self._distinct = joint if self._frequencies is None else joint.distinct(self._frequencies)
        self._finest_level, self._coarsest_level = self._distinct.plan.finest_level, self._distinct.plan.coarsest_level
        labels, observed = rows.labels if rows.groups is None else rows.groups.labels, self._lay_out(joint.observed)
        self._observations = Observations(unit, labels, observed, **{"continuous": family.continuous, **observations})

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        """Name and shape real or simulated data as `Observations.observed` has them."""
        raise NotImplementedError

    def _complete(self, model: Specification) -> Specification:
        raise NotImplementedError

    def _blocks(self, level: int) -> Sequence[Block]:
        return self._distinct.log_likelihood(level)

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        structure = self._joint.structure
        if not structure.true_values and structure.outcome.measurement is None:
            raise ModelError(
                "Every covariate of this model is exact, so there are no true values to draw. See errors=."
            )
        true, labels = self._distinct.plan.draw(self._space.names, draws, level, seed), self._distinct.rows.labels
        if self._frequencies is None or self._distinct is not self._joint:
            return true, labels
        return {name: own[:, self._frequencies.first] for name, own in true.items()}, labels[self._frequencies.first]

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self._lay_out(self._joint.simulate(self._space.names, draws, rng))

    def _bayesme_likelihood(self) -> Likelihood:
        return replace(super()._bayesme_likelihood(), coarsest=self._coarsest_level)

    def _groups_under(self, method: str) -> GroupPlan:
        """Return the plan under which a method has its group effects."""
        return self._distinct.by_groups

    def _left_out(self, plain: LeftOut) -> LeftOut:
        if self._distinct.rows.factors:
            plan = self._distinct.by_groups

            def conditional(score: str, level: int) -> list[Block]:
                return plan.given_outer(LogLikelihood if score == "all" else LogOutcome, level)

            name, labels = plan.left_out
            return LeftOut(f"group of {name!r}", labels, None, True, conditional if plan.is_crossed else None)
        if self._frequencies is None:
            return plain
        return LeftOut(plain.unit, self._distinct.rows.labels, self._frequencies.counts.astype(int))

    def _bayesme_specify(self) -> Specification:
        # A subclass from outside may have other arguments than those that the design keeps.
        design = next(kind for kind in type(self).__mro__ if JointDesign in kind.__bases__)
        scored = [variable for variable in self._joint.structure.variables if variable.is_scored]
        model, joint = super()._bayesme_specify(), self._distinct
        terms = [] if model.formula is None else model.formula.groups
        grouped = [Feature("group effects", f" such as {term}") for term in terms[:1]]
        model = replace(
            model,
            features=(*requested_features(design, self._arguments), *grouped),
            left_out=self._left_out(model.left_out),
            groups=self._groups_under if joint.structure.effects_on(None) else None,
            outcome_blocks=partial(joint.by_units.blocks, LogOutcome) if scored else None,
            read_by_outcome=[own.name for own in scored if joint.rows.readings[own.name].by_outcome],
            true_value_models={own.name: (own.family, frozenset(joint.structure.parameters_of(own))) for own in scored},
        )
        if (sampling := self._sampling) is not None:
            fits: dict[str, Any] = {"bayes": fit_weighted_bayes, "mle": fit_weighted_mle}
            own = {
                k: replace(model.estimators[k], fit=partial(fit, model.likelihood, sampling)) for k, fit in fits.items()
            }
            model = replace(model, sampling=sampling, estimators=own)
        return self._complete(model)

    def _bayesme_generative(self) -> pm.Model:
        if self._joint.rows.weights is not None:
            raise ModelError(
                "The frequencies add up to too many units for each to be a variable. Leave out latent=True, which "
                "gives the likelihood of the distinct rows."
            )
        level = 0 if self._joint.structure.selection is None else self._bayesme_level()
        with explained("exported"):
            return generative_model(self._joint, self._space, level)
