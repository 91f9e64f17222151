"""The description of a joint model, with none of its data. Models of one structure share their graphs.

    true value j ~ family(exact covariates and the true values before it)
    readings     ~ measurement(true value)
    outcome      ~ family(terms in the true values and the exact covariates)

Rows may be grouped into units, and the units selected by their outcomes. Or they may share group effects, and true
values of which each group has one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from bayesme.engine.integration.nodes import Dependence
from bayesme.engine.integration.schedules import Doubling, Schedule
from bayesme.model.families.family import Family
from bayesme.model.measurement.correlation import ErrorCorrelation, correlated_names
from bayesme.model.measurement.measurement import Measurement, Seen
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.structure.effects import Effects
from bayesme.model.structure.grouping import Grouping
from bayesme.model.structure.selection import Selection
from bayesme.model.structure.terms import Terms


@dataclass(frozen=True)
class Variable:
    """One error-prone covariate."""

    name: str
    family: Family
    measurement: Measurement
    index: int = 0
    """Its number in the outcome's features."""
    coefficients: tuple[str, ...] = ()
    """For each predictor in turn, the coefficients of the exact covariates and then of the variables before it.

    Without them its mean is its reading, or zero.
    """
    dependence: Dependence = field(default_factory=Dependence)
    labelled: bool = True
    """Whether the names of its shape parameters end in its name."""
    spread: tuple[str, ...] = ()
    """The coefficients of the log of its SD."""
    per: str | None = None
    """The factor of which each group has one such value, if each row does not have its own."""

    @property
    def row_prefix(self) -> str:
        """The start of the names of the inputs that hold its readings."""
        return f"u{self.index}_"

    @property
    def paired_prefix(self) -> str:
        """Likewise, of those that hold its readings one by one, if its errors are correlated with others."""
        return f"paired{self.index}_"

    @property
    def rule_prefix(self) -> str:
        """The start of the names of the inputs that hold its integration rule."""
        return f"rule{self.index}_"

    @property
    def shared_prefix(self) -> str:
        """The start of the names of the inputs that give a group's value."""
        return f"shared{self.index}_"

    @property
    def slot(self) -> str:
        """The name of the input by which a group's value varies."""
        return f"{self.shared_prefix}slot"

    @property
    def slot_kind(self) -> str:
        """What a group's value ranges over: a "lattice", the whole "line" or an "interval"."""
        if self.family.whole or self.measurement.discrete:
            return "lattice"
        return "line" if self.is_read_normally and not self.family.truncated else "interval"

    @property
    def is_read_normally(self) -> bool:
        return self.measurement.normal and not self.measurement.censors

    @property
    def slot_is_log(self) -> bool:
        return self.family.on_log_scale and self.slot_kind == "line"

    @property
    def shape_names(self) -> dict[str, str]:
        """The names of the family's shape parameters, by key."""
        if self.measurement.assigns:
            return {}
        suffix = f"[{self.name}]" if self.labelled else ""
        stem = "true" if self.measurement.reads else self.name
        return {key: f"{stem}_{'sd' if key == 'sigma' else key}{suffix}" for key in self.family.keys}

    @property
    def is_scored(self) -> bool:
        """Whether the likelihood includes its readings."""
        return self.measurement.reads and not self.measurement.assigns

    @property
    def parameters(self) -> list[str]:
        """The names of all the parameters of its own distribution."""
        return [*self.coefficients, *self.shape_names.values(), *self.spread]


@dataclass(frozen=True)
class Outcome:
    name: str = field(compare=False)
    family: Family
    terms: Terms
    measurement: PoolAssay | None = None
    """How it was read, if that was in pools."""
    spread: tuple[str, ...] = ()
    """The coefficients of the log of `sigma`."""
    variable: Variable | None = None
    """Its true value, if each row has readings of that. Its index follows those of the covariates."""
    exposure: str | None = None
    """Its name, if it is a pooled exposure on which the study's real outcome depends."""

    @property
    def is_pooled(self) -> bool:
        return self.measurement is not None

    @property
    def scale(self) -> str:
        """The name of the family's `sigma`."""
        return "sigma" if self.exposure is None else f"true_sd[{self.exposure}]"

    @property
    def shape_names(self) -> dict[str, str]:
        return {key: self.scale if key == "sigma" else key for key in self.family.keys}


@dataclass(frozen=True)
class Structure:
    outcome: Outcome
    variables: tuple[Variable, ...] = ()
    """The error-prone covariates, each of which is modelled given those before it."""
    grouping: Grouping | None = None
    selection: Selection | None = None
    schedule: Schedule = field(default_factory=Doubling)
    effects: tuple[Effects, ...] = ()
    correlations: tuple[ErrorCorrelation, ...] = ()

    @property
    def correlated(self) -> list[Variable]:
        """The covariates whose errors are correlated with others, in order, and then the outcome if its is."""
        names = correlated_names(self.correlations)
        return [each for each in (*self.variables, self.outcome.variable) if each is not None and each.name in names]

    def effects_on(self, true_value: str | None) -> list[Effects]:
        """Return the group effects on a true value's mean, or with None those on the outcome."""
        return [effects for effects in self.effects if effects.true_value == true_value]

    def parameters_of(self, variable: Variable) -> list[str]:
        """Return the names of all the parameters of a true value's distribution, with those of its group effects."""
        names = list(variable.parameters)
        for effects in self.effects_on(variable.name):
            names += effects.parameters
        return names

    @property
    def true_values(self) -> list[Variable]:
        """The covariates in the order of the features, and then the outcome if it is error-prone too."""
        variables = sorted(self.variables, key=lambda variable: variable.index)
        if self.outcome.variable is not None:
            variables.append(self.outcome.variable)
        return variables

    def variable(self, name: str) -> Variable:
        return next(variable for variable in self.variables if variable.name == name)

    def with_variable(self, variable: Variable) -> "Structure":
        """Return the structure with this variable in place of the one of its name."""
        variables = tuple(variable if other.name == variable.name else other for other in self.variables)
        selection = self.selection
        if selection is not None:
            selection = selection.for_families([member.family for member in variables])
        return replace(self, variables=variables, selection=selection)

    @property
    def effect_sd(self) -> str | None:
        return None if self.grouping is None else self.grouping.effect_sd


def regression_names(name: str, covariates: Sequence[str], suffixes: Sequence[str] = ("",)) -> tuple[str, ...]:
    """Name the coefficients of a true value's regressions on an intercept and these covariates."""
    names = []
    for suffix in suffixes:
        names.append(f"true_intercept[{name}{suffix}]")
        names += [f"true_slope[{name}{suffix}, {covariate}]" for covariate in covariates]
    return tuple(names)


def regressor_names(variables: Sequence[Variable]) -> list[str]:
    """Name the columns by which a later true value is regressed on these."""
    return [variable.name + suffix for variable in variables for suffix in variable.family.suffixes()]


@dataclass(frozen=True)
class Step:
    """How one variable is dealt with in a block of rows.

    `method` is "value" where it is known; "normal" where it is integrated in closed form or along the linear
    predictor, and "merged" where a mixture is taken for a normal there; "categories"; "classes", "sum" or "strided"
    over whole numbers; "line" or "interval" by quadrature; or "sampled".
    """

    seen: Seen
    method: str
    is_partly_known: bool = False
    """Some rows know the value, as the input "is_known" says, and the others lack it."""

    @property
    def is_in_normal_group(self) -> bool:
        return self.method in ("normal", "merged")

    @property
    def has_own_rule(self) -> bool:
        """Whether it is a number whose nodes multiply those of the other true values."""
        return self.method in ("sum", "strided", "line", "interval")


@dataclass(frozen=True)
class BlockPlan:
    """How a block of units is integrated."""

    steps: tuple[Step, ...] = ()
    selection: Selection | None = None
    selection_steps: tuple[Step, ...] = ()
    """The steps of the probability of selection, which is an integral without the readings."""
