"""All that fitting and the workflow know of a model."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arguments import check_keywords, choose
from bayesme.base.arrays import Array
from bayesme.base.choices import Choices
from bayesme.base.display import Page
from bayesme.base.exceptions import BayesmeWarning, DataWarning, ModelError, NotForThisMethod, listing
from bayesme.base.graphs.blocks import Block
from bayesme.base.parameters.priors import prior_table
from bayesme.base.parameters.space import ParameterSpace
from bayesme.data.source import notices_about
from bayesme.engine.groups.planning import GroupPlan
from bayesme.estimators.estimator import Estimator, Feature
from bayesme.formula.parsing import WHICH_WEIGHTS, Formula
from bayesme.inference.refinement import Likelihood
from bayesme.model.weighting.survey import Sampling
from bayesme.workflow.fits.observations import LeftOut, Observations
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks


def _no_totals(draws: Array, level: int, seed: int) -> dict[str, Array]:
    return {}


def _no_warnings(given: Any) -> list[BayesmeWarning]:
    return []


def _no_remarks(method: str) -> list[str]:
    return []


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A `draws` array has a row for each draw and a column for each parameter. `level` is the integration rule's."""

    design: str
    """The name of the model's class."""
    arguments: Mapping[str, Any]
    choices: Choices
    formula: Formula | None
    """None if a design from outside has a syntax of its own."""
    table: pd.DataFrame
    """The main table, as it was given."""
    columns: Collection[str] | None
    """The names of all that the model reads, in any of its tables. None for a design that does not declare them."""
    variables: Mapping[str, pd.Series]
    """The columns that the model uses, ids aside, with a value for each time that one was recorded."""
    likelihood: Likelihood
    observations: Observations
    left_out: LeftOut
    estimators: Mapping[str, Estimator]
    features: Sequence[Feature] = ()
    ratio: str | None = None
    """What exp(coefficient) is called, where it means something."""
    categorised: Collection[str] = ()
    """Numeric columns whose coefficients are for categories."""
    sampling: Sampling | None = None
    """A survey's design. The likelihood is then weighted, and is no model of the sample."""
    groups: Callable[[str], GroupPlan] | None = None
    """Takes a method, and gives the plan under which it has its group effects."""

    draw_true_values: Callable[[Array, int, int], tuple[dict[str, Array], pd.Index]]
    """Takes draws, a level and a seed. Gives arrays of (draws, rows) by name, and the rows' labels."""
    summarise_true_values: Callable[[xr.Dataset], xr.Dataset] | None = None
    """Adds to what `Fit.latent` returns."""
    simulate: Callable[[Array, np.random.Generator], dict[str, Array]]
    """Gives new `observations.observed` for each draw."""
    totals: Callable[[Array, int, int], dict[str, Array]] = _no_totals
    """Gives, for each draw, the reported quantities that are not parameters, such as a population's size."""
    prediction: Callable[..., Prediction] | None = None
    """Takes new data, a method and a level. Its keyword-only arguments are the options of `Fit.predict`."""
    unestimated: Callable[[str], tuple[Array, int]] | None = None
    """Gives all parameters' values and a level, to stand in for those that a method does not estimate."""

    screening: Sequence[BayesmeWarning] = ()
    """What was found in the columns that are used."""
    warnings: Sequence[BayesmeWarning] = ()
    """What the design found as it was built."""
    warnings_before: Callable[[str], list[BayesmeWarning]] = _no_warnings
    """Gives the reasons to doubt a method's fit that are known beforehand."""
    warnings_after: Callable[[pd.DataFrame], list[BayesmeWarning]] = _no_warnings
    """Gives those that a fit's summary shows."""
    check_fit: Callable[[str, Mapping[str, Any], Array], list[BayesmeWarning]] | None = None
    """Takes a method, its options, and its draws or its one estimate. Gives those that take a simulation to find."""
    remarks: Callable[[str], list[str]] = _no_remarks
    """Gives sentences on a method's fit that are no reason to doubt it."""
    kept_assumptions: Mapping[str, str] = field(default_factory=dict)
    """By method, a sentence on a default from the data that it does not follow."""

    outcome_blocks: Callable[[int], Sequence[Block]] | None = None
    """Takes a level. Gives each unit's log-likelihood given its readings, if it has any that are scored."""
    read_by_outcome: Sequence[str] = ()
    """The covariates whose error depends on the outcome, so that their readings have no density without it."""
    true_value_models: Mapping[str, Hashable] = field(default_factory=dict)
    """By name, something that is equal for two models if and only if they model that true value alike."""

    description: Callable[[], list[tuple[str, list[str]]]] = list
    """Gives headed lines on the outcome, the measurement and the true values."""
    predictive_checks: Callable[[], PredictiveChecks] = PredictiveChecks
    methods_text: Callable[[], MethodsText] = MethodsText

    @property
    def space(self) -> ParameterSpace:
        return self.likelihood.space

    @property
    def title(self) -> str:
        count, unit = len(self.observations.labels), self.observations.unit
        count = count if self.left_out.are_groups else self.left_out.size
        return f"{self.design}: {self.arguments['formula']}, {count:,} {'people' if unit == 'person' else f'{unit}s'}"

    def page(self) -> Page:
        sections = [*self.description(), ("Priors", prior_table(self.space))]
        return Page(self.title, [*self.screening, *self.warnings], sections)

    @cached_property
    def data_warnings(self) -> list[BayesmeWarning]:
        """What was said when the data were read from their files, and screened."""
        notices = [text for table in self.arguments.values() for text in notices_about(table, self.columns)]
        return [*map(DataWarning, notices), *self.screening]

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(name for name, own in self.estimators.items() if own.refusal(self.features, self.space) is None)

    def check_request(self, method: str, options: Mapping[str, Any]) -> None:
        if not (isinstance(method, str) and method in self.estimators):
            choose("method", method, self.methods)
        if (reason := self.estimators[method].refusal(self.features, self.space)) is not None:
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

    def stand_ins(self, method: str) -> tuple[Array, int]:
        return (self.space.starts, 0) if self.unestimated is None else self.unestimated(method)
