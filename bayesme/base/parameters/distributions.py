"""PyMC's univariate distributions, reached by name and evaluated without a compile."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from functools import cache
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous, discrete, transforms
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean as exact_mean
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import node_rewriter, out2in
from pytensor.graph.rewriting.utils import rewrite_graph

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.evaluation import NumpyFunction

# The ones left out take arrays, or a linear predictor, as their parameters.
_NOT_SCALAR = {"Categorical", "Interpolated", "OrderedLogistic", "OrderedProbit"}
CONTINUOUS = sorted(set(continuous.__all__) - _NOT_SCALAR)
# Counts that are zero with probability 1 - psi, and otherwise follow another distribution. Under a hurdle, that one
# is truncated to exclude zero. PyMC builds them as mixtures, whose graphs take a compiler to evaluate.
_ZERO_MODIFIED = {
    "ZeroInflatedPoisson": "Poisson",
    "ZeroInflatedBinomial": "Binomial",
    "ZeroInflatedNegativeBinomial": "NegativeBinomial",
    "HurdlePoisson": "Poisson",
    "HurdleNegativeBinomial": "NegativeBinomial",
}
DISCRETE = sorted({*discrete.__all__, *_ZERO_MODIFIED} - _NOT_SCALAR)


class Distribution:
    """A distribution's name and its parameters' values."""

    def __init__(self, distribution: str, /, **parameters: float) -> None:
        self._name = distribution
        self._values = dict(parameters)

    @property
    def distribution(self) -> str:
        """The name of the PyMC distribution."""
        return self._name

    @property
    def parameters(self) -> Mapping[str, float]:
        """Its parameters, by PyMC's names."""
        return MappingProxyType(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Distribution) and (self._name, self._values) == (other._name, other._values)

    def __hash__(self) -> int:
        return hash((self._name, frozenset(self._values.items())))

    def __str__(self) -> str:
        return f"{self._name}({', '.join(f'{key}={value:.4g}' for key, value in self._values.items())})"


def variable(name: str, parameters: Mapping[str, Tensor], **options: Any) -> Tensor:
    """Return the random variable, outside any model."""
    return getattr(pm, name).dist(**parameters, **options)


def required(name: str) -> list[str]:
    """Return the names of a distribution's parameters that have no default."""
    arguments = inspect.signature(getattr(pm, name).dist).parameters.values()
    return [
        argument.name
        for argument in arguments
        if argument.default is argument.empty and argument.kind == argument.POSITIONAL_OR_KEYWORD
    ]


@node_rewriter([CheckParameterValue])
def _drop_check(fgraph: Any, node: Any) -> list[Tensor]:
    return [node.inputs[0]]


@node_rewriter([CheckParameterValue])
def _check_to_nan(fgraph: Any, node: Any) -> list[Tensor]:
    result, *conditions = node.inputs
    valid = pt.all(pt.stack([pt.as_tensor(condition) for condition in conditions]))
    return [pt.switch(valid, result, np.nan).astype(result.dtype)]


def _split_zeros(name: str, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return a zero-modified count's parent variable, and the factor on the parent's probabilities above zero."""
    parent = variable(_ZERO_MODIFIED[name], {key: value for key, value in parameters.items() if key != "psi"})
    psi = check_parameters(parameters["psi"], parameters["psi"] > 0, parameters["psi"] <= 1)
    if name.startswith("Hurdle"):
        return parent, psi / -pt.expm1(pm.logp(parent, 0))
    return parent, psi


def _log_density(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    if name not in _ZERO_MODIFIED:
        return pm.logp(variable(name, parameters), value)
    parent, factor = _split_zeros(name, parameters)
    above_zero = factor * -pt.expm1(pm.logp(parent, 0))
    at_zero = pt.log(pt.maximum(1 - above_zero, 1e-300))
    return pt.switch(pt.eq(value, 0), at_zero, pt.log(factor) + pm.logp(parent, value))


def _log_below(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    if name not in _ZERO_MODIFIED:
        return pm.logcdf(variable(name, parameters), value)
    parent, factor = _split_zeros(name, parameters)
    above = factor * -pt.expm1(pm.logcdf(parent, pt.maximum(value, 0)))
    return pt.switch(value < 0, -np.inf, pt.log1p(-pt.minimum(above, 1 - 1e-16)))


def _mean(name: str, parameters: Mapping[str, Tensor]) -> Tensor:
    if name not in _ZERO_MODIFIED:
        return exact_mean(variable(name, parameters))
    parent, factor = _split_zeros(name, parameters)
    return factor * exact_mean(parent)


def _unchecked(build: Any, name: str, parameters: Mapping[str, Tensor], *values: Tensor) -> Tensor:
    """Return the graph of `build` without PyMC's assertions, which do not vectorise. Validate parameters first."""
    given = [pt.as_tensor(argument) for argument in (*parameters.values(), *values)]
    stand_ins = [argument.type() for argument in given]
    keyed = dict(zip(parameters, stand_ins, strict=False))
    graph = build(name, keyed, *stand_ins[len(keyed) :])
    graph = rewrite_graph(graph, include=(), custom_rewrite=out2in(_drop_check), clone=False)
    return vectorize_graph(graph, dict(zip(stand_ins, given, strict=True)))


def log_density(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    """Return the log density, or log probability, of `value`."""
    return _unchecked(_log_density, name, parameters, value)


def log_below(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    """Return the log probability of not exceeding `value`."""
    return _unchecked(_log_below, name, parameters, value)


def has_distribution_function(name: str, keys: Iterable[str]) -> bool:
    try:
        log_below(name, {key: pt.dscalar() for key in keys}, pt.dvector())
    except (NotImplementedError, TypeError):
        # Some have none, and some take only one value at a time.
        return False
    return True


def log_survival(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    """Return the log probability of exceeding `value`."""
    # Held below zero, where a far tail would give an infinity and spoil the gradient.
    return pt.log1mexp(pt.minimum(log_below(name, parameters, value), -1e-300))


def _centre(name: str, parameters: Mapping[str, Tensor]) -> Tensor:
    if name in _ZERO_MODIFIED:
        return _mean(name, parameters)
    typical = support_point(variable(name, parameters)).astype("float64")
    try:
        mean = _mean(name, parameters)
    except (NotImplementedError, UndefinedMomentException):
        return typical
    return pt.switch(pt.isinf(mean) | pt.isnan(mean), typical, mean)


def centre(name: str, parameters: Mapping[str, Tensor]) -> Tensor:
    """Return the distribution's mean where it has one, and otherwise a typical value."""
    return _unchecked(_centre, name, parameters)


def bounds(name: str, parameters: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the ends of a continuous distribution's support."""
    if name == "LogitNormal":
        # PyMC samples it with no transform.
        return pt.as_tensor(np.float64(0)), pt.as_tensor(np.float64(1))
    random = variable(name, parameters)
    # The transform that PyMC would sample it under says where it ends.
    scratch = pm.Model(model=None)
    transform = scratch.rvs_to_transforms[scratch.register_rv(random, name)]
    if isinstance(transform, transforms.Interval):
        lower, upper = transform.args_fn(*random.owner.inputs)
    else:
        known = {"log": (0, None), "logodds": (0, 1), "circular": (-np.pi, np.pi)}
        lower, upper = known.get(getattr(transform, "name", ""), (None, None))
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    return pt.as_tensor(lower).astype("float64"), pt.as_tensor(upper).astype("float64")


def _checked_log_density(name: str, parameters: Mapping[str, Tensor], value: Tensor) -> Tensor:
    graph = _log_density(name, parameters, value)
    return rewrite_graph(graph, include=(), custom_rewrite=out2in(_check_to_nan), clone=False)


_QUANTITIES = {
    "log_density": _checked_log_density,
    "centre": lambda name, parameters, _: centre(name, parameters),
    "mean": lambda name, parameters, _: _unchecked(_mean, name, parameters),
    "lower": lambda name, parameters, _: bounds(name, parameters)[0],
    "upper": lambda name, parameters, _: bounds(name, parameters)[1],
}


@cache
def _numeric(quantity: str, name: str, keys: tuple[str, ...]) -> NumpyFunction:
    """Return a quantity as a function of a vector of values, and a vector for each of the parameters `keys`."""
    value = pt.dscalar()
    parameters = {key: pt.dscalar() for key in keys}
    graph = _QUANTITIES[quantity](name, parameters, value)
    vectors = {scalar: pt.dvector() for scalar in (value, *parameters.values())}
    return NumpyFunction(list(vectors.values()), [vectorize_graph(graph, vectors)])


def evaluate(quantity: str, name: str, parameters: Mapping[str, Any], value: Any = 0.0) -> Array:
    """Return one of `_QUANTITIES` in numbers, broadcast. Invalid parameters give a log density of NaN."""
    arrays = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in (value, *parameters.values())))
    function = _numeric(quantity, name, tuple(parameters))
    (result,) = function(*(array.ravel() for array in arrays))
    return np.broadcast_to(result, arrays[0].size).reshape(arrays[0].shape).astype(float)


def support_of(distribution: Distribution) -> tuple[float, float]:
    """Return the ends of a continuous distribution's support, in numbers."""
    lower = evaluate("lower", distribution.distribution, distribution.parameters)
    upper = evaluate("upper", distribution.distribution, distribution.parameters)
    return float(lower), float(upper)


def is_valid(name: str, parameters: Mapping[str, Any]) -> Array:
    """Return whether the parameters, which may be arrays, define a distribution."""
    typical = np.nan_to_num(evaluate("centre", name, parameters))
    if name in DISCRETE:
        typical = np.floor(typical)
    return ~np.isnan(evaluate("log_density", name, parameters, typical))


def _draw_by_inversion(
    name: str, parameters: Mapping[str, Any], size: tuple[int, ...], rng: np.random.Generator
) -> Array:
    """Draw counts by adding up their probabilities until a uniform number is passed."""
    flat = {key: np.broadcast_to(value, size).ravel() for key, value in parameters.items()}
    # Short of 1, which a rounded sum may never reach.
    remaining = rng.uniform(0, 1 - 1e-9, size).ravel()
    counts = np.zeros(remaining.size)
    pending = np.arange(remaining.size)
    while len(pending):
        given = {key: value[pending] for key, value in flat.items()}
        remaining[pending] -= np.exp(evaluate("log_density", name, given, counts[pending]))
        pending = pending[remaining[pending] > 0]
        counts[pending] += 1
    return counts.reshape(size)


def draw(name: str, parameters: Mapping[str, Any], size: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Return random values. An improper distribution raises NotImplementedError."""
    if name in _ZERO_MODIFIED:
        return _draw_by_inversion(name, parameters, size, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        random = variable(name, parameters, size=size)
        values = pm.draw(random, random_seed=int(rng.integers(2**62)), mode=Mode("py", None))
    return np.asarray(values, dtype=float)
