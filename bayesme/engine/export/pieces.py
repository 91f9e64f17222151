"""Pieces of PyMC models: custom distributions, transforms and names."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayesme.base.arrays import Array, Tensor
from bayesme.base.labelled import flat_labels, stored_name

type Inputs = Mapping[str, Any]


class Rescaled(Transform):
    """Samples in steps of a variable's own size, so that PyMC's starting jitter suits any units.

    With no `scale`, the steps are the SD of the normal itself, which is its non-centred form.
    """

    name = "rescaled"
    ndim_supp = 0

    def __init__(self, scale: float | None, *, follows_mean: bool = False) -> None:
        self.scale = scale
        self.follows_mean = follows_mean

    def _frame(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the origin and the step. A normal's last two `inputs` are its mean and SD."""
        origin = inputs[-2] if self.follows_mean else 0.0
        scale = inputs[-1] if self.scale is None else np.float64(self.scale)
        return origin, scale

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        origin, scale = self._frame(inputs)
        return (value - origin) / scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        origin, scale = self._frame(inputs)
        return origin + scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        _, scale = self._frame(inputs)
        return pt.zeros_like(value) + pt.log(scale)


class Between(Transform):
    """For values of which each has two bounds, one or none. PyMC's own gives NaN gradients for such a mix."""

    name = "bounded"
    ndim_supp = 0

    def __init__(self, lower: Any, upper: Any, scale: float) -> None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        self._two_sided = has_lower & has_upper
        self._one_sided = has_lower ^ has_upper
        self._origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        self._step = np.where(self._two_sided, np.subtract(upper, lower), np.where(has_upper, -scale, scale))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = (value - self._origin) / self._step
        unless_two_sided = pt.switch(self._one_sided, pt.log(steps), steps)
        return pt.switch(self._two_sided, pt.log(steps / (1 - steps)), unless_two_sided)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        # The mask inside the exponential keeps it from overflowing where it is not used.
        unless_two_sided = pt.switch(self._one_sided, pt.exp(value * self._one_sided), value)
        steps = pt.switch(self._two_sided, pt.sigmoid(value), unless_two_sided)
        return self._origin + self._step * steps

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        unless_two_sided = np.log(np.abs(self._step)) + self._one_sided * value
        return unless_two_sided - self._two_sided * (pt.softplus(value) + pt.softplus(-value))


def _core_axes(number: int, tensor: Tensor) -> str:
    """Return one input's part of a gufunc signature, such as "(n2x0,n2x1)"."""
    axes = ",".join(f"n{number}x{axis}" for axis in range(tensor.ndim))
    return f"({axes})"


def custom(
    label: str,
    inputs: Inputs,
    log_density: Callable[[Tensor, Inputs], Tensor],
    draw: Callable[[Inputs, np.random.Generator], Array],
    start: Array,
    *,
    whole: bool = False,
) -> Tensor:
    """Return a distribution with a symbolic density and a simulator in NumPy. Samplers begin at `start`.

    An `initval` would do for that, but `pm.do` refuses a model that has one.
    """
    name = re.sub(r"\W", "", label.title())
    dtype = "int64" if whole else "float64"
    # The start is the last input, and has the shape of the variable itself.
    tensors = [pt.as_tensor(value) for value in (*inputs.values(), np.asarray(start).astype(dtype))]
    core_axes = [_core_axes(number, tensor) for number, tensor in enumerate(tensors)]
    if whole and tensors[-1].ndim == 1:
        # Metropolis moves one element at a time only in a variable that is declared elementwise.
        core_axes[-1] = "()"

    def named(given: Sequence[Any]) -> Inputs:
        """Return the inputs by name, without the leading axis that PyMC gives those of an elementwise variable."""
        by_name = {}
        for key, value, tensor in zip(inputs, given, tensors, strict=False):
            added_axes = value.ndim - tensor.ndim
            by_name[key] = value[(0,) * added_axes] if added_axes > 0 else value
        return by_name

    def random(*given: Array, rng: np.random.Generator, size: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(draw(named(given), rng)).astype(dtype)

    # The simulator is meant to run in Python.
    warnings.filterwarnings("ignore", f"Numba will use object mode to run {name}_rv")
    return pm.CustomDist.dist(
        *tensors,
        logp=lambda value, *given: log_density(value.astype("float64"), named(given)),
        random=random,
        support_point=lambda variable, size, *given: given[-1],
        signature=f"{','.join(core_axes)}->{core_axes[-1]}",
        dtype=dtype,
        class_name=name,
    )


class Names:
    """Adds variables and dimensions to a model, under names that nothing else has."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model

    def free(self, name: str) -> str:
        """Return the name as it is stored, with underscores added until it is unused."""
        name = stored_name(name)
        while name in self.model.named_vars or name in self.model.coords or name in ("chain", "draw"):
            name += "_"
        return name

    def dimension(self, name: str, labels: Any) -> str:
        # nutpie splits the names of dimensions at commas.
        name = self.free(name.replace(",", ";"))
        self.model.add_coord(name, flat_labels(pd.Index(labels)))
        return name

    def register(self, name: str, distribution: Tensor, dims: str | Sequence[str], **options: Any) -> Tensor:
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        return self.model.register_rv(distribution, self.free(name), dims=dims, **options)
