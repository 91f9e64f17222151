"""Arrays as the labelled datasets that ArviZ takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesme.base.arrays import Array


def stored_name(name: str) -> str:
    """Return a name without slashes, which netCDF, and so PyMC and xarray, take for a path."""
    return name.replace("/", "÷")


def per_unit_name(name: str) -> str:
    """Return the stored name of a variable with a value for each unit. It cannot be the name of a dimension."""
    if name in ("chain", "draw", "unit"):
        return f"{name}_"
    return stored_name(name)


def as_dataset(names: Sequence[str], values: Array) -> xr.Dataset:
    """Return an array of (chain, draw, name) as a dataset with a variable for each name."""
    variables = {stored_name(name): (("chain", "draw"), values[:, :, i]) for i, name in enumerate(names)}
    return xr.Dataset(variables, {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])})


def flat_labels(labels: Any) -> Any:
    """Return the units' labels as a plain array, with those of a MultiIndex as text."""
    return labels.map(str).to_numpy() if labels.nlevels > 1 else labels.to_numpy()


def per_unit_dataset(
    variables: Mapping[str, Array], labels: Any, leading: Sequence[str] = ("chain", "draw")
) -> xr.Dataset:
    """Return arrays of (*leading, unit), or of (*leading, unit, replicate), as a dataset."""
    shape = next(iter(variables.values())).shape
    coords = {dim: np.arange(size) for dim, size in zip(leading, shape, strict=False)}
    arrays = {}
    for name, array in variables.items():
        dims = (*leading, "unit", f"{stored_name(name)}_replicate")
        arrays[per_unit_name(name)] = (dims[: array.ndim], array)
    return xr.Dataset(arrays, {**coords, "unit": flat_labels(labels)})
