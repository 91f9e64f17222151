"""The base of the built-in designs, whose hooks are all derived from one specification."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from bayesme.api.model import Model
from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError, silenced, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.numerical import explained
from bayesme.building.model import BuiltModel
from bayesme.building.rough.attenuation import attenuations
from bayesme.engine.export.generative import generative_model
from bayesme.estimators.estimator import Feature, requested_features
from bayesme.inference.refinement import Likelihood
from bayesme.resolve.draft import Reader
from bayesme.resolve.resolving import resolve
from bayesme.workflow.fits.fittable import Fittable

type Resolver = Callable[[Reader, Mapping[str, Any]], tuple[dict[str, Any], BuiltModel]]


class Design(Model):
    """A subclass's constructor only calls `_resolve`."""

    _bayesme_built: BuiltModel

    def _resolve(self, read: Reader, **arguments: Any) -> None:
        """Resolve the constructor's arguments, and set the hooks' attributes."""
        resolver = vars(self).pop("_bayesme_resolver", resolve)
        self._arguments, built = resolver(read, arguments)
        self._bayesme_built, self._bayesme_design_arguments = built, self._arguments
        self._space, self._observations, self._ratio = built.space, built.observations, built.ratio
        self._finest_level = built.distinct.plan.finest_level
        warn(*built.spec.warnings, *built.spec.screening)

    def _blocks(self, level: int) -> Sequence[Block]:
        return self._bayesme_built.distinct.log_likelihood(level)

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        return self._bayesme_built.with_space(self._space).draw_true_values(draws, level, seed)

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self._bayesme_built.with_space(self._space).simulate(draws, rng)

    def _bayesme_screen(self) -> None:
        """Do nothing, since resolving has screened the table."""

    def _bayesme_likelihood(self) -> Likelihood:
        built, joint = self._bayesme_built.with_space(self._space), self._bayesme_built.distinct
        likelihood = super()._bayesme_likelihood()
        likelihood = replace(
            likelihood, coarsest=joint.plan.coarsest_level, has_many_integrals=joint.has_many_integrals
        )
        if Design not in type(self).__bases__:
            # A subclass from outside may have other blocks and other parameters than the specification's.
            return likelihood
        if joint.randomised is not None:
            randomised = Likelihood(self._space, joint.randomised_log_likelihood, joint.randomised.finest_level)
            likelihood = replace(likelihood, randomised=randomised)
        return replace(likelihood, attenuations=attenuations(built))

    def _bayesme_features(self) -> list[Feature]:
        # A subclass from outside may have other arguments than those of its parent design.
        design = next(kind for kind in type(self).__mro__ if Design in kind.__bases__)
        spec = self._bayesme_built.spec
        features = list(requested_features(design, self._bayesme_design_arguments))
        if spec.formula.groups:
            features.append(Feature("group effects", f" such as {spec.formula.groups[0]}"))
        if spec.formula.is_survival and not self._bayesme_built.is_plain_regression:
            features.append(Feature("a survival outcome"))
        return features

    def _bayesme_fittable(self) -> Fittable:
        built = self._bayesme_built.with_space(self._space)
        # A subclass from outside may read columns that its parent design does not.
        is_ours = Design in type(self).__bases__
        return replace(
            super()._bayesme_fittable(),
            formula=built.spec.formula,
            built=built,
            features=self._bayesme_features(),
            columns=built.spec.columns if is_ours else None,
            screening=built.spec.screening,
        )

    def _bayesme_generative(self) -> pm.Model:
        joint = self._bayesme_built.joint
        if joint.rows.weights is not None:
            raise ModelError(
                "The frequencies add up to too many units for each to be a variable. Leave out latent=True, which "
                "gives the likelihood of the distinct rows."
            )
        level = 0 if joint.structure.selection is None else self._bayesme_level()
        with explained("exported"):
            return generative_model(joint, self._space, level)


def construct(kind: type[Model], arguments: Mapping[str, Any], resolver: Resolver) -> Model:
    """Run a model's constructor in silence. A built-in design then takes its specification from `resolver`."""
    model = kind.__new__(kind)
    if isinstance(model, Design):
        vars(model)["_bayesme_resolver"] = resolver
    with silenced():
        model.__init__(**arguments)  # type: ignore[misc]
    return model
