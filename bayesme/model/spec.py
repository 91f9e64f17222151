"""The specification of a model: all that was asked for or chosen, and none of the data.

Every design resolves its arguments into these records, and a saved fit stores them. Their fields are therefore part of
the file format, which docs/files.md describes. A field that is None is still open while a model is being resolved.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.parameters.space import Parameter
from bayesme.formula.parsing import Formula
from bayesme.model.error_models import Additive, Classical, Misclassified
from bayesme.model.error_models.base import ErrorModel, Setting
from bayesme.model.weighting.survey import Survey


@dataclass(frozen=True, kw_only=True)
class Regressors:
    """The exact columns on which the mean, or the log SD, of a true value depends."""

    formula: Formula | None = None
    """None stands for the default: the outcome's exact terms for a mean, and the mean's columns for an SD."""
    names: tuple[str, ...] | None = None
    """The columns of that formula that are used, without the intercept."""
    added: tuple[str, ...] = ()
    """Columns that come from no formula: means within matched sets, or the groups for which N is given."""
    is_given: bool = False
    """The user wrote the formula."""


@dataclass(frozen=True, kw_only=True)
class MeasurementSpec:
    """How one true value was read."""

    name: str
    error: ErrorModel
    chosen: tuple[str, ...] = ()
    """The arguments of `error` that the user left out, and that were filled in from the data."""
    is_imputed: bool = False
    """The user declared no error. The column has gaps, and `error` says only that its other cells are exact."""
    shifted_columns: tuple[str, ...] = ()
    """The replicate columns that have a shift, or an accuracy, of their own."""
    levels: Any = None
    """For a category, the values that its numbers stand for: an array, or a pandas categorical."""
    positive: int = 1
    """Of two categories, the number of the one whose accuracy is the sensitivity."""


@dataclass(frozen=True, kw_only=True)
class TrueValueSpec:
    """One error-prone covariate: how it was read, and the distribution of its true values."""

    measurement: MeasurementSpec
    family: str | None = None
    is_family_given: bool = False
    lower: float = -np.inf
    """The distribution is truncated below this."""
    whole: bool = False
    """Only whole numbers occur."""
    shape: str | None = None
    """The name of the mixture that the readings led to in place of the family, or else "normal"."""
    mean: Regressors | None = None
    """None stands for the model's `covariates`."""
    sd: Regressors = field(default_factory=Regressors)
    sd_by_study: bool = False
    """Each study has an SD of its own, and these are partially pooled."""

    @property
    def name(self) -> str:
        return self.measurement.name

    @property
    def has_chosen_shape(self) -> bool:
        return self.shape not in (None, "normal")


@dataclass(frozen=True, kw_only=True)
class CorrelationSpec:
    """The correlation between the errors of two things that were read together."""

    pair: tuple[str, str]
    given: Setting | None = None
    """A number, a column or a prior. None is for one that is learned because the data show it."""


@dataclass(frozen=True, kw_only=True)
class OutcomeSpec:
    name: str
    family: str
    measurement: MeasurementSpec | None = None
    """How it was read, if it has error too."""
    categories: tuple[object, ...] = ()
    """The labels of a multinomial or an ordinal outcome, in order."""
    is_log: bool = False
    """The formula has the log of the outcome."""
    remark: str = ""
    """A clause that says which label is the event, or the baseline."""
    baseline_terms: tuple[int, ...] | None = None
    """In a Cox model, the number of cosines in each stratum's baseline hazard."""


@dataclass(frozen=True, kw_only=True)
class CaptureSpec:
    """What an outcome adds that is a history of captures."""

    time: bool
    behaviour: bool
    heterogeneity: str | None
    totals_by: tuple[str, ...]
    """The exact covariates by whose groups N is given too."""
    totals_by_true: tuple[str, ...]
    """The misclassified covariates by whose true categories N is given too."""


@dataclass(frozen=True, kw_only=True)
class PoolingSpec:
    """A value that each person has, and that was assayed only in pools: the outcome, or else the exposure."""

    name: str
    is_exposure: bool
    family: str | None
    is_family_given: bool = True
    link: str | None = None
    mean: Regressors | None = None
    """The regression of an exposure. An outcome's is the model's formula."""
    sd: Regressors | None = None
    pool_column: str
    volume_column: str | None
    error: Classical | Additive | None
    processing_error: bool
    limit: float | str | None
    upper_limit: float | str | None = None
    """Either limit may be False, for none whatever the readings show."""
    chosen: tuple[str, ...] = ()
    """The limits that the user left out, and that were filled in from the data."""
    strata: tuple[str, ...] = ()
    """The covariates within whose categories the pools of cases and of controls were formed."""
    is_retrospective: bool = False
    """An exposure's distribution is that of the controls, and the cases' follows from it and the odds ratio."""


@dataclass(frozen=True, kw_only=True)
class TestingSpec:
    """A yes or no that each person has, and that was tested in pools."""

    pool_column: str
    error: Misclassified
    retest_column: str | None
    """The column of the members' own tests."""


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    formula: Formula
    columns: tuple[str, ...]
    """The names of all that the model reads, in any of its tables."""
    categorical: tuple[str, ...] = ()
    """The columns that are read as categories, whatever they hold."""
    ids: tuple[str, ...] = ()
    """The columns that only name groups, and are read as written."""
    outcome: OutcomeSpec
    true_values: tuple[TrueValueSpec, ...] = ()
    """In the order in which the outcome's terms number them."""
    error_correlations: tuple[CorrelationSpec, ...] = ()
    conditioning_order: tuple[str, ...] = ()
    """The names of the true values, each of which is modelled given those before it."""
    covariates: Regressors = field(default_factory=Regressors)
    """The columns on which the true values are regressed by default."""

    cuts: tuple[float, ...] = ()
    """The boundaries of the categories through which the one true value acts."""
    has_slope_within_cuts: bool = False
    study_column: str | None = None
    matched_set_column: str | None = None
    are_sets_read_exactly: bool | None = None
    """The readings in matched sets are all but exact, so that the likelihood can be the conditional logistic one."""
    capture: CaptureSpec | None = None
    pooling: PoolingSpec | None = None
    testing: TestingSpec | None = None
    frequency_column: str | None = None
    survey: Survey | None = None

    parameters: tuple[Parameter, ...] = ()
    """Each with its prior, whether that is the user's or a default."""
    screening: tuple[BayesmeWarning, ...] = ()
    """What looked wrong in the table, whatever the model."""
    warnings: tuple[BayesmeWarning, ...] = ()
    """What was left out of the data, and what they say against the model."""
    unidentified: str | None = None
    """A clause on any variances that only their priors identify. The Bayesian fit is then the only one."""

    def true_value(self, name: str) -> TrueValueSpec:
        return next(true_value for true_value in self.true_values if true_value.name == name)

    def with_true_value(self, name: str, **changes: Any) -> Self:
        """Return the specification with some fields of one true value replaced."""
        changed = replace(self.true_value(name), **changes)
        return replace(self, true_values=tuple(changed if other.name == name else other for other in self.true_values))

    @property
    def measurements(self) -> list[MeasurementSpec]:
        """Those of the covariates, and then any of the outcome."""
        of_outcome = [] if self.outcome.measurement is None else [self.outcome.measurement]
        return [*(true_value.measurement for true_value in self.true_values), *of_outcome]

    def with_measurement(self, measurement: MeasurementSpec) -> Self:
        """Return the specification with this measurement in place of the one of its name."""
        if self.outcome.measurement is not None and self.outcome.measurement.name == measurement.name:
            return replace(self, outcome=replace(self.outcome, measurement=measurement))
        return self.with_true_value(measurement.name, measurement=measurement)


def given_formulas(spec: ModelSpec) -> list[Formula]:
    """Return the formulas that the user wrote for the means and SDs of true values."""
    regressors: list[Regressors | None] = [spec.covariates]
    for true_value in spec.true_values:
        regressors += [true_value.mean, true_value.sd]
    if spec.pooling is not None:
        regressors += [spec.pooling.mean, spec.pooling.sd]
    return [entry.formula for entry in regressors if entry is not None and entry.is_given and entry.formula is not None]


def exact_columns(spec: ModelSpec) -> list[str]:
    """Return the names of the exactly measured covariates, in any of the model's formulas."""
    names = [name for formula in (spec.formula, *given_formulas(spec)) for name in formula.all_covariates]
    if spec.capture is not None:
        names += spec.capture.totals_by
    latent = [true_value.name for true_value in spec.true_values]
    if spec.pooling is not None:
        latent.append(spec.pooling.name)
    return [name for name in dict.fromkeys(names) if name not in latent]
