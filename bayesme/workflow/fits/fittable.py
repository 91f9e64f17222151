"""All that fitting and the workflow know of a model, whether it is one of ours or a design from outside."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import check_keywords, choose
from bayesme.base.arrays import Array
from bayesme.base.display import Page
from bayesme.base.exceptions import (
    BayesmeWarning,
    DataError,
    DataWarning,
    ModelError,
    NotForThisMethod,
    listing,
    notices,
)
from bayesme.base.graphs.blocks import Block
from bayesme.base.parameters.priors import prior_table
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.observed import recorded_variables
from bayesme.data.source import notices_about
from bayesme.engine.groups.planning import GroupPlan
from bayesme.estimators.capture.size import draw_sizes
from bayesme.estimators.catalogue import estimators_for, likelihood_estimators
from bayesme.estimators.estimates import Estimates
from bayesme.estimators.estimator import Estimator, Feature
from bayesme.formula.parsing import WHICH_WEIGHTS, Formula, columns_in
from bayesme.inference.refinement import Likelihood
from bayesme.model.observations import LeftOut, Observations
from bayesme.model.weighting.survey import Sampling
from bayesme.resolve.checks.errors import ErrorChecks
from bayesme.resolve.resolving import main_table
from bayesme.workflow.fits import prevalence
from bayesme.workflow.fits.scoring import left_out_of, scored_true_values
from bayesme.workflow.prose.description import describe_model

_FEWEST_FOR_MODEL_FREE = 30


@dataclass(frozen=True, kw_only=True)
class Fittable:
    """A `draws` array has a row for each draw and a column for each parameter. `level` is the integration rule's."""

    design: str
    """The name of the model's class."""
    arguments: Mapping[str, Any]
    formula: Formula | None
    """None if a design from outside has a syntax of its own."""
    likelihood: Likelihood
    observations: Observations
    ratio: str | None
    """What exp(coefficient) is called, where it means something."""
    draw_true_values: Callable[[Array, int, int], tuple[dict[str, Array], pd.Index]]
    """From draws, a level and a seed to true values by name, as arrays of (draws, rows), and the rows' labels."""
    simulate: Callable[[Array, np.random.Generator], dict[str, Array]]
    """From draws to a new `observations.observed` for each."""
    screening: Sequence[BayesmeWarning] = ()
    """What was found in the columns that are used."""

    built: BuiltModel | None = None
    """What the rest is derived from. A design from outside has no specification, and so has only the fields above."""
    features: Sequence[Feature] = ()
    columns: Collection[str] | None = None
    """The names of all that the model reads, in any of its tables. None for a design that does not declare them."""

    @property
    def space(self) -> ParameterSpace:
        return self.likelihood.space

    @property
    def table(self) -> pd.DataFrame:
        """The main table, as it was given."""
        return main_table(self.arguments)

    @property
    def variables(self) -> dict[str, pd.Series]:
        """The columns that the model uses, ids aside, with a value for each time that one was recorded."""
        if self.built is not None:
            return recorded_variables(self.built.spec, self.built.data)
        if self.formula is None:
            return {}
        names = [*columns_in(self.formula.outcomes), *self.formula.covariates]
        return {name: self.table[name] for name in names if name in self.table}

    @property
    def sampling(self) -> Sampling | None:
        """A survey's design. The likelihood is then weighted, and is no model of the sample."""
        return None if self.built is None else self.built.data.sampling

    @property
    def warnings(self) -> Sequence[BayesmeWarning]:
        """What was found as the model was resolved."""
        return () if self.built is None else self.built.spec.warnings

    @cached_property
    def data_warnings(self) -> list[BayesmeWarning]:
        """What was said when the data were read from their files, and screened."""
        texts = [text for table in self.arguments.values() for text in notices_about(table, self.columns)]
        return [*map(DataWarning, texts), *self.screening]

    @cached_property
    def left_out(self) -> LeftOut:
        if self.built is None:
            return LeftOut(self.observations.unit, self.observations.labels)
        return left_out_of(self.built, self.observations)

    @property
    def title(self) -> str:
        unit = self.observations.unit
        count = len(self.observations.labels) if self.left_out.are_groups else self.left_out.size
        units = "people" if unit == "person" else f"{unit}s"
        return f"{self.design}: {self.arguments['formula']}, {count:,} {units}"

    def page(self) -> Page:
        sections = [*describe_model(self.built), ("Priors", prior_table(self.space))]
        return Page(self.title, [*self.screening, *self.warnings], sections)

    @cached_property
    def scored_true_values(self) -> dict[str, Hashable]:
        """By name, something that is equal for two models if and only if they model that true value alike."""
        return {} if self.built is None else scored_true_values(self.built)

    @property
    def outcome_blocks(self) -> Callable[[int], Sequence[Block]] | None:
        """A function from a level to each unit's log-likelihood given its readings. None if no reading is scored."""
        return self.built.distinct.outcome_log_likelihood if self.built and self.scored_true_values else None

    @property
    def read_by_outcome(self) -> list[str]:
        """The covariates whose error depends on the outcome, so that their readings have no density without it."""
        covariates = [] if self.built is None else self.built.readings
        return [readings.name for readings in covariates if readings.by_outcome is not None]

    @cached_property
    def error_remarks(self) -> list[str]:
        """What any validated rows say of the error models, where that is no reason to doubt them."""
        return ErrorChecks(self.built).remarks() if self.built is not None and self.built.is_plain_regression else []

    # The methods of fitting.

    @cached_property
    def estimators(self) -> dict[str, Estimator]:
        if self.built is None:
            return likelihood_estimators(self.likelihood)
        return estimators_for(self.built, self.likelihood)

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(method for method in self.estimators if self._refusal(method) is None)

    @cached_property
    def model_free(self) -> Estimates | None:
        """What validated rows give with no model of the error, if there are enough of them to be trusted."""
        if "ppi" not in self.estimators or self._refusal("ppi") is not None:
            return None
        try:
            estimation = self.estimators["ppi"].fit(0)
        except DataError:
            return None
        is_sound = not estimation.warnings and estimation.estimates.degrees_of_freedom >= _FEWEST_FOR_MODEL_FREE
        return estimation.estimates if is_sound else None

    def _refusal(self, method: str) -> str | None:
        return self.estimators[method].refusal(self.features, self.space)

    def check_request(self, method: str, options: Mapping[str, Any]) -> None:
        if not (isinstance(method, str) and method in self.estimators):
            choose("method", method, self.methods)
        reason = self._refusal(method)
        if reason is not None:
            raise ModelError(f"{method!r} does not apply: {reason}. This model's methods are {listing(self.methods)}.")
        if "weights" in options:
            raise ModelError(WHICH_WEIGHTS)
        check_keywords(f"fit({method!r})", options, self.estimators[method].fit)

    def refuse_under_survey(self, what: str) -> None:
        if self.sampling is not None:
            raise NotForThisMethod(
                f"{what} has no meaning under a survey design: the weighted likelihood describes the population, and "
                "is no model of how this sample arose. Judge terms by their intervals, and vary priors with "
                "bm.sensitivity; or explore the sample itself with model.update(survey=None)."
            )

    def warnings_before(self, method: str) -> list[BayesmeWarning]:
        """Return the reasons to doubt a method's fit that are known beforehand."""
        estimator = self.estimators[method]
        of_model = notices(self.warnings) if estimator.ignores_error_model else self.warnings
        return [*self.data_warnings, *of_model, *estimator.cautions()]

    def stand_ins(self, method: str) -> tuple[Array, int]:
        """Return all parameters' values and a level, to stand in for those that a method does not estimate."""
        stand_ins = self.estimators[method].stand_ins
        return (self.space.starts, 0) if stand_ins is None else stand_ins()

    @property
    def has_group_effects(self) -> bool:
        return self.built is not None and bool(self.built.structure.effects_on(None))

    def group_plan(self, method: str) -> GroupPlan:
        """Return the plan under which a method has its group effects."""
        assert self.built is not None
        plan = self.estimators[method].group_plan
        return self.built.distinct.by_groups if plan is None else plan()

    def totals(self, draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Return, for each draw, the reported quantities that are not parameters, such as a population's size."""
        if self.built is not None and self.built.spec.testing is not None:
            return {prevalence.NAME: prevalence.prevalence(self.built, level, np.median(draws, axis=0))(draws)}
        return draw_sizes(self.built, draws, level, seed) if self.built is not None and self.built.totals else {}
