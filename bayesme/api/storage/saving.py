"""Save a fit as one netCDF file. docs/files.md describes the format."""

import hashlib
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from bayesme.api.storage.codec import fields_of, to_json
from bayesme.api.storage.kept_columns import model_to_save
from bayesme.base.arrays import Array
from bayesme.base.files import refuse_to_replace, write_whole
from bayesme.base.version import __version__
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results

FORMAT = 3
# Draws times units: 200 MB. Beyond it the pointwise log-likelihood is left to be recomputed.
_MOST_POINTWISE = 25_000_000


def _record(fit: Results, keep: Any) -> dict[str, Any]:
    model = fit.model
    record = {"design": model.design, **model_to_save(model, keep), "results": _results(fit)}
    if model.built is None or model.space.parameters != model.built.spec.parameters:
        record["parameters"] = model.space.parameters
    if fit.report_others is not None:
        record["report_others"] = {name: _results(other) for name, other in fit.report_others.items()}
    return record | {"report_per": fit.report_per}


def _results(fit: Results) -> dict[str, Any]:
    record = {
        "date": fit.date,
        "version": fit.version,
        "method": fit.method,
        "seed": fit.seed,
        "warnings": fit.warnings,
    }
    if isinstance(fit, FrequentistResults):
        estimates = fields_of(fit.estimates)
        return record | {"estimates": estimates, "notes": list(fit.estimation.notes), "extras": fit.estimation.extras}
    assert isinstance(fit, BayesianResults)
    chains = fit.chains
    posterior = fit.posterior
    names = fit.space.names
    return record | {
        "sampler": chains.sampler,
        "reason": posterior.reason,
        "draws": {name: chains.values[:, :, j] for j, name in enumerate(names)},
        "watched": [names[j] for j in chains.watched],
        "stats": chains.stats,
        "totals": fit.totals,
        "sampler_checks": [*map(asdict, chains.own_checks)],
        "integration_checks": [*map(asdict, posterior.integration)],
        "level": posterior.level,
    }


def _rounded(pointwise: Array) -> Array:
    """Round to a thousandth of each unit's SD, and within 0.00004. The digits beyond are noise, and do not compress."""
    with np.errstate(all="ignore"):
        sd = np.nan_to_num(pointwise.std(axis=(0, 1)), posinf=0)
        step = 2 ** np.floor(np.log2(sd / 1000)).clip(-60, -14)
        return np.round(pointwise / step) * step


def _for_arviz(fit: Results, log_likelihood: bool) -> dict[str, xr.Dataset]:
    """Return the groups of the file that other programs read, by name."""
    if not isinstance(fit, BayesianResults):
        return {"summary": xr.Dataset.from_dataframe(fit.summary())}
    with_pointwise = log_likelihood and len(fit.chains.flat) * fit.model.left_out.size <= _MOST_POINTWISE
    tree = fit.idata if with_pointwise else fit.tree(pointwise=False)
    groups = {}
    for name, node in tree.children.items():
        group = node.to_dataset()
        if name == "log_likelihood":
            group = group.copy(data={key: _rounded(array.values) for key, array in group.items()})
        if "unit" in group.coords and group["unit"].dtype.kind not in "iuf":
            group = group.assign_coords(unit=np.array([str(label) for label in group["unit"].values], dtype=object))
        groups[name] = group
    return groups


def _encoding(group: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return the settings that give each of a group's arrays of numbers a checksum, and compress it."""
    encoding: dict[str, dict[str, Any]] = {}
    for name, array in group.data_vars.items():
        if array.dtype.kind not in "iuf" or not array.size:
            continue
        settings: dict[str, Any] = {"fletcher32": True, "zlib": True, "shuffle": True}
        if array.ndim == 3:
            # A chain's repeated draws lie close enough in chunks of this shape for the compression to find them.
            settings["chunksizes"] = (1, min(1000, array.shape[1]), min(128, array.shape[2]))
        encoding[str(name)] = settings
    return encoding


def _is_saved_fit(path: Path) -> bool:
    try:
        with h5netcdf.File(path, "r", phony_dims="sort") as file:
            return "bayesme_format" in file.attrs
    except OSError:
        return False


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a path that holds any file but an earlier saved fit."""
    refuse_to_replace(path, _is_saved_fit, "a saved fit", "fit.nc")


def save(fit: Results, path: str | os.PathLike[str], log_likelihood: bool, keep: Any) -> None:
    check_destination(path)
    text = to_json(_record(fit, keep))
    groups = _for_arviz(fit, log_likelihood)
    checksum = hashlib.sha256(text).hexdigest()
    groups["bayesme"] = xr.Dataset({"record": ("byte", np.frombuffer(text, np.uint8))}, attrs={"sha256": checksum})
    encoding = {f"/{name}": _encoding(group) for name, group in groups.items()}
    root = xr.Dataset(attrs={"bayesme_format": FORMAT, "bayesme_version": __version__})
    tree = xr.DataTree.from_dict({"/": root, **groups})
    # Made in memory, since HDF5 does not recover from a failed write.
    write_whole(path, bytes(tree.to_netcdf(engine="h5netcdf", encoding=encoding)))
