"""What every distribution of a true value or of an outcome provides.

A family gives the distribution of a value, given a linear predictor. A new one subclasses `Family`, sets `label`, and
writes `log_kernel`, `draw`, and whichever of the methods that follow them it needs. Its default priors go in
`bayesme.building.rough.family_defaults`. How it is integrated is in `bayesme.engine.placing`, which has general rules.

The methods take NumPy arrays or tensors alike, unless they say otherwise. `given` holds the shape parameters by key,
and any per-row columns such as "trials".
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped_exp

type Given = Mapping[str, Any]


@dataclass(frozen=True)
class Family:
    lower: float = -np.inf
    """The distribution is truncated below this."""
    whole: bool = False
    """Only whole numbers occur, so that a continuous distribution is rounded."""

    label: ClassVar[str]
    continuous: ClassVar[bool] = True
    on_log_scale: ClassVar[bool] = False
    """The values are positive, and their log is the working scale, on which they are roughly normal."""
    gaussian: ClassVar[bool] = False
    """It is exactly normal on its working scale, or is a mixture of such, before any truncation or rounding."""
    several_predictors: ClassVar[bool] = False
    """The predictor is a list."""
    mean_by_category: ClassVar[bool] = False
    """The mean is a list, of each category's probability."""

    # As the distribution of a true value.
    classes: ClassVar[int] = 0
    """If it has only the values 0, 1, ..., how many."""
    components: ClassVar[int] = 1
    """The number of parts, if it is a mixture."""

    # As the distribution of an outcome.
    link: ClassVar[str] = "identity"
    ratio: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it means something."""
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    columns: ClassVar[tuple[str, ...]] = ()
    """The keys of the per-row columns in `given`."""
    can_be_precise: ClassVar[bool] = True
    """One outcome can say much about a true value."""
    has_cells: ClassVar[bool] = False
    """A row's outcome has several cells, along the axis before the rows."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys of the shape parameters."""
        return ()

    # Every family writes these.

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density before any truncation, without `log_constant`."""
        raise NotImplementedError

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        """Draw one value for each element of the predictor, in NumPy."""
        raise NotImplementedError

    # It writes these where they apply.

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        """Return the part of the log density that no parameter touches, if that is worth keeping apart."""
        return 0.0

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the log of the probability that the truncation leaves, as a tensor. Only truncation needs this."""
        raise NotImplementedError

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the mean before any truncation."""
        return predictor

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        """Invert the distribution function before any truncation, in NumPy. Stratified draws need this."""
        raise NotImplementedError

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return an outcome's gradient in the predictor, and a positive stand-in for minus its Hessian."""
        raise NotImplementedError

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        """Return PyMC's own distribution before any truncation or rounding, if it has one."""
        return None

    # The rest follow from those, for a value that is one number.

    @property
    def truncated(self) -> bool:
        is_never_negative = self.on_log_scale or not self.continuous
        return self.lower > (0 if is_never_negative else -np.inf)

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the whole log density, truncation included. It is symbolic for a truncated or rounded family."""
        total = self.log_kernel(value, predictor, given) + self.log_constant(value, given)
        if self.truncated:
            total = total - self.log_mass(predictor, given)
        return pt.switch(value >= self.lower, total, -np.inf) if np.isfinite(self.lower) else total

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density of any values, for an outcome that has no `to_pymc`."""
        return self.log_density(value, predictor, given)

    def summarise(self, value: Array, given: Given) -> dict[str, Array]:
        """Return the arrays over rows that an outcome's likelihood needs: "y", `columns`, and any "constant"."""
        arrays = {"y": value, **{key: given[key] for key in self.columns}}
        constant = self.log_constant(value, given)
        if np.any(constant):
            arrays["constant"] = constant
        return arrays

    def working(self, value: Tensor) -> Tensor:
        """Return the value on the working scale."""
        xp = backend(value)
        return xp.log(xp.maximum(value, 1e-300)) if self.on_log_scale else value

    def natural(self, working: Tensor) -> Tensor:
        """Return the value that stands here on the working scale."""
        return capped_exp(working) if self.on_log_scale else working

    def suffixes(self) -> list[str]:
        """Return what follows a true value's name, for each of its predictors and each of its `regressors`."""
        return [""]

    def regressors(self, value: Tensor) -> list[Tensor]:
        """Return the columns by which a later true value is regressed on this one."""
        return [self.working(value)]


class Continuous(Family):
    """A family with a scale, `sigma`. These are the ones that can be pooled."""

    @property
    def keys(self) -> tuple[str, ...]:
        return ("sigma",)

    def widened(self, given: Given, sd: Tensor) -> Given:
        """Return the shape once an independent normal with this SD is added on the working scale."""
        return {**given, "sigma": (given["sigma"] ** 2 + sd**2) ** 0.5}

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        """Return the log density's derivatives in the predictor and in each of `keys`, in NumPy."""
        raise NotImplementedError
