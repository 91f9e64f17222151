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
from bayesme.inference.refinement import Likelihood
from bayesme.joint.export.generative import generative_model
from bayesme.joint.expressions import LogOutcome
from bayesme.joint.model import JointModel
from bayesme.joint.rows import Sample
from bayesme.workflow.fits.estimator import requested_features
from bayesme.workflow.fits.observations import Observations
from bayesme.workflow.fits.specification import Specification


class JointDesign(Model):
    """A subclass reads its data, calls `_describe`, and adds its own estimators and words in `_complete`."""

    _joint: JointModel

    def _describe(self, joint: JointModel, space: ParameterSpace, unit: str, **observations: Any) -> None:
        """Set the hooks' attributes. `unit` and `observations` are arguments of `Observations`."""
        rows, family = joint.rows, joint.structure.outcome.family
        self._joint, self._space, self._ratio = joint, space, family.ratio
        self._finest_level, self._coarsest_level = joint.plan.finest_level, joint.plan.coarsest_level
        labels, observed = rows.labels if rows.groups is None else rows.groups.labels, self._lay_out(joint.observed)
        self._observations = Observations(unit, labels, observed, continuous=family.continuous, **observations)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        """Name and shape real or simulated data as `Observations.observed` has them."""
        raise NotImplementedError

    def _complete(self, model: Specification) -> Specification:
        raise NotImplementedError

    def _blocks(self, level: int) -> Sequence[Block]:
        return self._joint.plan.log_likelihood(level)

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        structure = self._joint.structure
        if not structure.variables and structure.outcome.measurement is None:
            raise ModelError(
                "Every covariate of this model is exact, so there are no true values to draw. See errors=."
            )
        return self._joint.plan.draw(self._space.names, draws, level, seed), self._joint.rows.labels

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self._lay_out(self._joint.simulate(self._space.names, draws, rng))

    def _bayesme_likelihood(self) -> Likelihood:
        return replace(super()._bayesme_likelihood(), coarsest=self._coarsest_level)

    def _bayesme_specify(self) -> Specification:
        # A subclass from outside may have other arguments than those that the design keeps.
        design = next(kind for kind in type(self).__mro__ if JointDesign in kind.__bases__)
        scored = [variable for variable in self._joint.structure.variables if variable.is_scored]
        model = replace(
            super()._bayesme_specify(),
            features=requested_features(design, self._arguments),
            outcome_blocks=partial(self._joint.by_rows.blocks, LogOutcome) if scored else None,
            true_value_models={own.name: (own.family, frozenset(own.parameters)) for own in scored},
        )
        return self._complete(model)

    def _bayesme_generative(self) -> pm.Model:
        level = 0 if self._joint.structure.selection is None else self._bayesme_level()
        with explained("exported"):
            return generative_model(self._joint, self._space, level)
