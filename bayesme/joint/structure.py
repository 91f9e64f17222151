"""The shape of a regression, with none of its data. Models of one structure share their graphs."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from bayesme.designs.regression.families import Family
from bayesme.designs.regression.mechanisms import Mechanism
from bayesme.designs.regression.true_values import Normal, TrueValues


class Seen(IntEnum):
    """What a row shows of one true value."""

    READ = 0
    CENSORED = 1
    """A reading at the floor."""
    MISSING = 2
    EXACT = 3
    """A reading with no noise."""
    VALIDATED = 4
    """The true value and a reading."""
    KNOWN = 5
    """The true value alone."""

    @property
    def uncertain(self) -> bool:
        return self <= Seen.MISSING


@dataclass(frozen=True)
class Variable:
    """One error-prone covariate."""

    name: str
    index: int
    """Its number in the formula's features."""
    mechanism: Mechanism
    given: tuple[str, ...]
    learned: tuple[str, ...]
    true_values: TrueValues | None
    """None under Berkson error, which needs no model of them."""
    coefficients: tuple[str, ...]
    """Of its own model: the intercept, the exact covariates, then the variables before it."""
    linear: bool
    turns: bool
    """The predictor may take one value at two true values, so that a row's integrand has two peaks."""
    breaks: bool
    """A term jumps, or has a corner."""
    defined_above: float

    @property
    def law(self) -> TrueValues:
        """The distribution that is integrated over. Under Berkson error it is centred on the reading."""
        return self.true_values or Normal(self.defined_above, whole=False)

    def shape_parameter(self, key: str) -> str:
        return f"true_{key}[{self.name}]"


@dataclass(frozen=True)
class Structure:
    family: Family
    coefficients: tuple[tuple[str, ...], ...]
    """For each linear predictor."""
    features: tuple[str, ...]
    variables: tuple[Variable, ...]
    """Each is modelled given those before it."""


@dataclass(frozen=True)
class Step:
    """How one variable is dealt with in a block of rows.

    `method` is "value" where it is known; "normal" where it is integrated in closed form or along the linear
    predictor; "sum" or "strided" over whole numbers; "line" or "interval" by quadrature.
    """

    seen: Seen
    method: str


type Plan = Sequence[Step]
