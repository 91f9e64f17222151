"""What every distribution of a true value or of an outcome provides.

A family gives the distribution of a value, given a linear predictor. A new one subclasses `Family`, sets `label`, and
writes `log_kernel` and `draw` of `Density`. It writes the methods of `TrueValueRole` or `OutcomeRole` only if it serves
in that role; each says when it is needed. Its default priors go in `bayesme.building.rough.family_defaults`.

The methods take NumPy arrays or tensors alike, unless they say otherwise. `given` holds the shape parameters by key,
and any per-row columns such as "trials".
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.tensors import capped_exp, log_normal
from bayesme.integration.normal import NormalPredictor
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Rule

type Given = Mapping[str, Any]

# The longest safe Newton step, where any step is safe.
ANY_STEP = 1e300


@dataclass(frozen=True)
class Density:
    """The distribution itself, which both roles need."""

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
    """The predictor is a list, and so is the mean."""

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys of the shape parameters."""
        return ()

    @property
    def truncated(self) -> bool:
        is_never_negative = self.on_log_scale or not self.continuous
        return self.lower > (0 if is_never_negative else -np.inf)

    def log_kernel(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density before any truncation, without `log_constant`."""
        raise NotImplementedError

    def draw(self, predictor: Any, given: Given, rng: np.random.Generator) -> Array:
        """Draw one value for each element of the predictor, in NumPy."""
        raise NotImplementedError

    def log_constant(self, value: Tensor, given: Given) -> Tensor:
        """Return the part of the log density that no parameter touches, if that is worth keeping apart."""
        return 0.0

    def log_mass(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the log of the probability that the truncation leaves, as a tensor. Only truncation needs this."""
        raise NotImplementedError

    def log_density(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the whole log density, truncation included. It is symbolic for a truncated or rounded family."""
        total = self.log_kernel(value, predictor, given) + self.log_constant(value, given)
        if self.truncated:
            total = total - self.log_mass(predictor, given)
        return pt.switch(value >= self.lower, total, -np.inf) if np.isfinite(self.lower) else total

    def mean(self, predictor: Tensor, given: Given) -> Tensor:
        """Return the mean before any truncation."""
        return predictor

    def to_pymc(self, predictor: Tensor, given: Given) -> Tensor | None:
        """Return PyMC's own distribution before any truncation or rounding, if it has one."""
        return None


class TrueValueRole(Density):
    """What the engine asks of the distribution of a true value. Most families write only `roughly`."""

    classes: ClassVar[int] = 0
    """If it has only the values 0, 1, ..., how many."""
    components: ClassVar[int] = 1
    """The number of parts, if it is a mixture."""

    def roughly(self, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return the approximate mean and SD on the working scale, by which the nodes are placed."""
        raise NotImplementedError

    def quantile(self, probability: Array, predictor: Array, given: Given) -> Array:
        """Invert the distribution function before any truncation, in NumPy. Stratified draws need this."""
        raise NotImplementedError

    def points(self, given: Given) -> tuple[Tensor, Tensor]:
        """Return values and weights that average a smooth function, where the predictor is zero.

        Only a true value that is never read needs this.
        """
        raise NotImplementedError

    def working(self, value: Tensor) -> Tensor:
        """Return the value on the working scale."""
        xp = backend(value)
        return xp.log(xp.maximum(value, 1e-300)) if self.on_log_scale else value

    def natural(self, working: Tensor) -> Tensor:
        """Return the value that stands here on the working scale."""
        return capped_exp(working) if self.on_log_scale else working

    def log_working_density(self, working: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density of the working value, before any truncation."""
        value = self.natural(working)
        total = self.log_kernel(value, predictor, given) + self.log_constant(value, given)
        return total + working if self.on_log_scale else total

    def suffixes(self) -> list[str]:
        """Return what follows the true value's name, for each of its predictors and each of its `regressors`."""
        return [""]

    def regressors(self, value: Tensor) -> list[Tensor]:
        """Return the columns by which a later true value is regressed on this one."""
        return [self.working(value)]

    def split(self, predictor: Tensor, given: Given, depth: int) -> tuple["Family", Tensor, Given, Tensor]:
        """Return a mixture's parts along a new node axis: their family, predictor, shape and log weight."""
        return cast("Family", self), predictor, given, 0.0

    def widened(self, given: Given, sd: Tensor) -> Given:
        """Return the shape once an independent normal with this SD is added on the working scale."""
        return {**given, "sigma": (given["sigma"] ** 2 + sd**2) ** 0.5}


class OutcomeRole(Density):
    """What the engine asks of the distribution of an outcome. Most families write `derivatives` and `as_normal`."""

    link: ClassVar[str] = "identity"
    ratio: ClassVar[str | None] = None
    """What exp(coefficient) is called, where it means something."""
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    columns: ClassVar[tuple[str, ...]] = ()
    """The keys of the per-row columns in `given`."""
    can_be_precise: ClassVar[bool] = True
    """One outcome can say much about a true value, so that the nodes should follow it."""
    closed_form: ClassVar[bool] = False
    """`over_normal` needs no rule."""
    has_cells: ClassVar[bool] = False
    """A row's outcome has several cells, along the axis before the rows."""

    def derivatives(self, value: Tensor, predictor: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return the log density's gradient in the predictor, and a positive stand-in for minus its Hessian."""
        raise NotImplementedError

    def as_normal(self, value: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        """Return the predictor that the outcome alone suggests, and its precision."""
        raise NotImplementedError

    def summarise(self, value: Array, given: Given) -> dict[str, Array]:
        """Return the arrays over rows that the likelihood needs: "y", `columns`, and any "constant"."""
        arrays = {"y": value, **{key: given[key] for key in self.columns}}
        constant = self.log_constant(value, given)
        if np.any(constant):
            arrays["constant"] = constant
        return arrays

    def log_each(self, value: Tensor, predictor: Tensor, given: Given) -> Tensor:
        """Return the log density of any values, for an outcome that has no `to_pymc`."""
        return self.log_density(value, predictor, given)

    def newton_step(
        self, value: Tensor, given: Given, predictor: Tensor, gain: Tensor, first: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradient, minus the Hessian and the longest safe step, in what moves the predictor by `gain`."""
        if first or self.gaussian:
            # Newton's method creeps up an exponential; the outcome's own logarithm gets there at once.
            target, precision = self.as_normal(value, given)
            return gain * precision * (target - predictor), pt.sqr(gain) * precision, ANY_STEP
        gradient, information = self.derivatives(value, predictor, given)
        return gain * gradient, pt.sqr(gain) * information, 1.5 / (pt.abs(gain) + 1e-300)

    def over_normal(self, value: Tensor, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        """Integrate the kernel over a normal predictor.

        Returns nodes z and log weights whose sum is the integral. Under a rule with noise, a node that is drawn by
        weight is a draw of z given the outcome; under any other, z may be None.
        """
        if not self.can_be_precise:
            z, log_weights = rule.normal()
            return z, log_weights + self.log_kernel(value, predictor.at(z), given)

        def step(z: Tensor, first: bool) -> tuple[Tensor, Tensor, Tensor]:
            return self.newton_step(value, given, predictor.at(z), predictor.gain, first)

        z, log_weights = nodes_around_mode(rule, step, steps=4)
        return z, log_weights + self.log_kernel(value, predictor.at(z), given)

    def mean_over_normal(self, predictor: NormalPredictor, given: Given, rule: Rule) -> tuple[Tensor, Tensor]:
        """Return the mean at some nodes, and log weights under which it averages to the mean over the predictor."""
        z, log_weights = rule.normal()
        return self.mean(predictor.at(z), given), log_weights


def nodes_around_mode(
    rule: Rule, newton_step: Callable[[Tensor, bool], tuple[Tensor, Tensor, Tensor]], *, steps: int
) -> tuple[Tensor, Tensor]:
    """Return nodes and log weights for a standard normal z, around the mode of its product with an outcome's kernel."""
    mode, sd = find_peak(0.0, lambda z: (-z, 1.0), newton_step, steps=steps)
    z, log_weights = rule.around(mode, sd)
    return z, log_weights + log_normal(z, 0.0, 1.0)


class Family(TrueValueRole, OutcomeRole):
    """The base of every family."""


class Continuous(Family):
    """A family with a scale, `sigma`. These are the ones that can be pooled."""

    @property
    def keys(self) -> tuple[str, ...]:
        return ("sigma",)

    def scores(self, value: Array, predictor: Array, given: Given) -> list[Array]:
        """Return the log density's derivatives in the predictor and in each of `keys`, in NumPy."""
        raise NotImplementedError

    def log_overall(self, members: Array, predictor: Array, given: Given, axis: int) -> tuple[Array, Array]:
        """For positive values, return the log density of the members' common log factor, given their proportions.

        It comes in two parts: its highest value, and how far these members are below that.
        """
        raise NotImplementedError
