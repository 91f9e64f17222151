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
        self.scale, self.follows_mean = scale, follows_mean

    def _frame(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return inputs[-2] if self.follows_mean else 0.0, inputs[-1] if self.scale is None else np.float64(self.scale)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        origin, scale = self._frame(inputs)
        return (value - origin) / scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        origin, scale = self._frame(inputs)
        return origin + scale * value

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value) + pt.log(self._frame(inputs)[1])


class Between(Transform):
    """For values of which each has two bounds, one or none. PyMC's own gives NaN gradients for such a mix."""

    name = "bounded"
    ndim_supp = 0

    def __init__(self, lower: Any, upper: Any, scale: float) -> None:
        below, above = np.isfinite(lower), np.isfinite(upper)
        self._two, self._one = below & above, below ^ above
        self._origin = np.where(below, lower, np.where(above, upper, 0.0))
        self._step = np.where(self._two, np.subtract(upper, lower), np.where(above, -scale, scale))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = (value - self._origin) / self._step
        return pt.switch(self._two, pt.log(steps / (1 - steps)), pt.switch(self._one, pt.log(steps), steps))

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        steps = pt.switch(self._two, pt.sigmoid(value), pt.switch(self._one, pt.exp(value * self._one), value))
        return self._origin + self._step * steps

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return np.log(np.abs(self._step)) + self._one * value - self._two * (pt.softplus(value) + pt.softplus(-value))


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
    name, dtype = re.sub(r"\W", "", label.title()), "int64" if whole else "float64"
    tensors = [pt.as_tensor(own) for own in (*inputs.values(), np.asarray(start).astype(dtype))]
    axes = [f"({','.join(f'n{i}x{k}' for k in range(own.ndim))})" for i, own in enumerate(tensors)]

    if whole and tensors[-1].ndim == 1:
        # Metropolis moves one element at a time only in a variable that is declared elementwise.
        axes[-1] = "()"

    def named(given: Sequence[Any]) -> Inputs:
        """PyMC gives the inputs of an elementwise variable a leading axis."""
        pairs = zip(inputs, given, tensors, strict=False)
        return {key: own[(0,) * (own.ndim - core.ndim)] if own.ndim > core.ndim else own for key, own, core in pairs}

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
        signature=f"{','.join(axes)}->{axes[-1]}",
        dtype=dtype,
        class_name=name,
    )


class Names:
    """Adds variables and dimensions to a model, under names that nothing else has."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model

    def free(self, name: str) -> str:
        name = stored_name(name)
        while name in self.model.named_vars or name in self.model.coords or name in ("chain", "draw"):
            name += "_"
        return name

    def dimension(self, name: str, labels: Any) -> str:
        # nutpie splits the names of dimensions at commas.
        self.model.add_coord(name := self.free(name.replace(",", ";")), flat_labels(pd.Index(labels)))
        return name

    def register(self, name: str, distribution: Tensor, dims: str | Sequence[str], **options: Any) -> Tensor:
        return self.model.register_rv(
            distribution, self.free(name), dims=tuple(np.atleast_1d(dims).tolist()), **options
        )
