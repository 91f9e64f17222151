"""Arrays as the labelled datasets that ArviZ takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesme.base.arrays import Array


def stored_name(name: str) -> str:
    """netCDF, and so PyMC and xarray, take a slash in a name for a path."""
    return name.replace("/", "÷")


def per_unit_name(name: str) -> str:
    """Nor can a variable share its name with one of its dimensions."""
    return stored_name(name) + "_" * (name in ("chain", "draw", "unit"))


def as_dataset(names: Sequence[str], values: Array) -> xr.Dataset:
    """An array of (chain, draw, name), with a variable for each name."""
    variables = {stored_name(name): (("chain", "draw"), values[:, :, i]) for i, name in enumerate(names)}
    return xr.Dataset(variables, {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])})


def flat_labels(labels: Any) -> Any:
    """Unit labels as one plain level."""
    return labels.map(str).to_numpy() if labels.nlevels > 1 else labels.to_numpy()


def per_unit_dataset(
    variables: Mapping[str, Array], labels: Any, leading: Sequence[str] = ("chain", "draw")
) -> xr.Dataset:
    """Arrays of (*leading, unit), or (*leading, unit, replicate)."""
    coords = {dim: np.arange(size) for dim, size in zip(leading, next(iter(variables.values())).shape, strict=False)}
    arrays = {}
    for name, array in variables.items():
        own = (*leading, "unit", f"{stored_name(name)}_replicate")
        arrays[per_unit_name(name)] = (own[: array.ndim], array)
    return xr.Dataset(arrays, {**coords, "unit": flat_labels(labels)})
