"""Save a fit as one netCDF file, and load it again. docs/files.md describes the format."""

import hashlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

import bayesme
from bayesme.api.codec import decode, encode
from bayesme.api.fit import Fit
from bayesme.api.model import Model
from bayesme.base import exceptions
from bayesme.base.arrays import Array
from bayesme.base.choices import Choices
from bayesme.base.exceptions import BayesmeWarning, DataError
from bayesme.base.files import as_path, write_whole
from bayesme.base.parameters.distributions import CONTINUOUS, Distribution
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.posterior import Posterior
from bayesme.workflow.fits.bayesian import BayesianFit
from bayesme.workflow.fits.frequentist import Estimates, FrequentistFit

FORMAT = 2
# Draws times units: 200 MB. Beyond it the pointwise log-likelihood is left to be recomputed.
_MOST_SCORES = 25_000_000
# What a parameter means. Its other fields only guide a search.
_MEANING = ("start", "lower", "upper", "role", "centring", "prior_only", "parents", "random")


def _descendants(kind: Any) -> Iterator[type]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _class(base: type, name: str) -> Any:
    if name in bayesme.__all__:
        getattr(bayesme, name)
    for kind in _descendants(base):
        if kind.__name__ == name:
            return kind
    raise DataError(
        f"This fit is of a {name}, which is not defined here. Import the module that defines it, then load again."
    )


def _parameter(parameter: Parameter) -> dict[str, Any]:
    """A user's own prior is among the model's arguments."""
    own, prior = {key: getattr(parameter, key) for key in _MEANING}, parameter.prior
    return own if parameter.from_user else own | {"prior": prior and [prior.distribution, dict(prior.parameters)]}


def _describe(fit: Fit) -> dict[str, Any]:
    model = fit.model
    others = fit._report_others
    return {
        "design": type(model).__name__,
        "arguments": model._arguments,
        "edition": model._choices.edition,
        "choices": model._choices.made,
        "parameters": {parameter.name: _parameter(parameter) for parameter in model._space.parameters},
        "report": {
            "per": fit._report_per,
            "others": None if others is None else {name: _results(own) for name, own in others.items()},
        },
        **_results(fit),
    }


def _results(fit: Fit) -> dict[str, Any]:
    record = {
        "date": fit._date,
        "version": fit._version,
        "method": fit.method,
        "seed": fit.seed,
        "warnings": [[type(caution).__name__, str(caution)] for caution in fit.warnings],
    }
    if isinstance(fit, FrequentistFit):
        extras = {name: getattr(fit, f"_{name}") for name in fit._extras}
        return record | {
            "class": type(fit).__name__,
            "estimates": vars(fit._estimates),
            "notes": fit._sentences,
            "extras": extras,
        }
    assert isinstance(fit, BayesianFit)
    chains, posterior = fit._chains, fit._posterior
    checks = {
        "sampler_checks": [*map(asdict, chains.own_checks)],
        "integration_checks": [*map(asdict, posterior.integration)],
    }
    draws = {
        "sampler": chains.sampler,
        "draws": chains.values,
        "watched": chains.watched,
        "stats": chains.stats,
        "totals": fit._totals,
    }
    return record | draws | checks | {"reason": posterior.reason, "level": posterior.level}


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    parameters: dict[str, Any] = {name: {} for name in record["parameters"]}
    for name, (law, own, centring) in record["default_priors"].items():
        parameters[name] = {"prior": [law, own], "centring": centring}
    return record | {"edition": 1, "choices": {}, "parameters": parameters}


def _rebuild_model(record: dict[str, Any]) -> Model:
    """With the choices and the priors under which it was fitted, whatever the defaults have since become."""
    kind = _class(Model, record["design"])
    model = kind.__new__(kind)
    model._choices = Choices(record["edition"], record["choices"])
    with exceptions.silenced():
        model.__init__(**record["arguments"])
    if sorted(model._space.names) != sorted(record["parameters"]):
        raise ValueError("its parameters are not those of its model")
    parameters = []
    for parameter in model._space.parameters:
        saved = dict(record["parameters"][parameter.name])
        if saved.get("prior"):
            exceptions.choose("distribution", saved["prior"][0], CONTINUOUS)
            saved["prior"] = Distribution(saved["prior"][0], **saved["prior"][1])
        parameters.append(replace(parameter, **saved))
    model._space = ParameterSpace(parameters)
    return model


def _rebuild(record: dict[str, Any]) -> Fit:
    model, names = _rebuild_model(record), list(record["parameters"])
    fit, report = _rebuild_fit(record, model, names), record.get("report", {})
    fit._report_per = report.get("per")
    if (others := report.get("others")) is not None:
        fit._report_others = {name: _rebuild_fit(own, model, names) for name, own in others.items()}
    return fit


def _rebuild_fit(record: dict[str, Any], model: Model, saved: list[str]) -> Fit:
    """`saved` names the parameters in the order of the file's draws."""
    fit: Fit
    if "estimates" in record:
        fit = _class(FrequentistFit, record["class"])(
            model, record["method"], record["seed"], Estimates(**record["estimates"]), record["notes"]
        )
        vars(fit).update({f"_{name}": record["extras"][name] for name in fit._extras})
    else:
        checks, integration = (
            tuple(Check(**check) for check in record[key]) for key in ("sampler_checks", "integration_checks")
        )
        draws = record["draws"][:, :, [saved.index(name) for name in model._space.names]]
        watched = model._space.positions([saved[i] for i in record["watched"]])
        chains = Chains(record["sampler"], np.ascontiguousarray(draws), watched, checks, record["stats"])
        fit = BayesianFit(
            model, record["seed"], Posterior(chains, record["reason"], record["level"], integration), record["totals"]
        )
    fit._date, fit._version = record.get("date"), record["version"]
    fit.warnings = tuple(_class(BayesmeWarning, kind)(text) for kind, text in record["warnings"])
    return fit


def _rounded(scores: Array) -> Array:
    """To a thousandth of each unit's SD, and within 0.00004. The digits beyond, which are noise, do not compress."""
    with np.errstate(all="ignore"):
        sd = np.nan_to_num(scores.std(axis=(0, 1)), posinf=0)
        step = 2 ** np.floor(np.log2(sd / 1000)).clip(-60, -14)
        return np.round(scores / step) * step


def _for_arviz(fit: Fit, log_likelihood: bool) -> dict[str, xr.Dataset]:
    if not isinstance(fit, BayesianFit):
        return {"summary": xr.Dataset.from_dataframe(fit.summary())}
    scores = log_likelihood and len(fit._chains.flat) * len(fit.model._observations.labels) <= _MOST_SCORES
    groups = {
        name: node.to_dataset() for name, node in (fit.idata if scores else fit._tree(scores=False)).children.items()
    }
    if "log_likelihood" in groups:
        group = groups["log_likelihood"]
        groups["log_likelihood"] = group.copy(data={key: _rounded(own.values) for key, own in group.items()})
    for name, group in groups.items():
        if "unit" in group.coords and group["unit"].dtype.kind not in "iuf":
            groups[name] = group.assign_coords(
                unit=np.array([str(label) for label in group["unit"].values], dtype=object)
            )
    return groups


def _encoding(array: xr.DataArray) -> dict[str, Any]:
    # A chain's repeated draws lie close enough in chunks of this shape for the compression to find them.
    chunks = {"chunksizes": (1, min(1000, array.shape[1]), min(128, array.shape[2]))} if array.ndim == 3 else {}
    return {"fletcher32": True, "zlib": True, "shuffle": True, **chunks}


def save(fit: Fit, path: str | os.PathLike[str], log_likelihood: bool) -> None:
    text = json.dumps(encode(_describe(fit)), allow_nan=False).encode()
    groups = {
        "/": xr.Dataset(attrs={"bayesme_format": FORMAT, "bayesme_version": bayesme.__version__}),
        **_for_arviz(fit, log_likelihood),
    }
    groups["bayesme"] = xr.Dataset(
        {"record": ("byte", np.frombuffer(text, np.uint8))}, attrs={"sha256": hashlib.sha256(text).hexdigest()}
    )
    encoding = {
        f"/{name}": {
            key: _encoding(own) for key, own in group.data_vars.items() if own.dtype.kind in "iuf" and own.size
        }
        for name, group in groups.items()
        if name != "/"
    }
    # Made in memory, since HDF5 does not recover from a failed write.
    write_whole(path, bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf", encoding=encoding)))


def load(path: str | os.PathLike[str]) -> Fit:
    """Load a fit that `Fit.save` wrote. It can do all that the original could, and no code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bm.load("fit.nc").summary().equals(fit.summary())
    True
    """
    path = as_path(path)
    try:
        path.open("rb").close()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    try:
        tree = xr.load_datatree(path, engine="h5netcdf", phony_dims="sort")
        if "bayesme_format" not in tree.attrs:
            raise DataError(f"{path.name} was not written by fit.save(). If it holds draws, open it with ArviZ.")
        if (found := int(tree.attrs["bayesme_format"])) > FORMAT:
            raise DataError(
                f"{path.name} is in format {found}, from bayesme {tree.attrs.get('bayesme_version')}, which is newer "
                f"than this bayesme {bayesme.__version__} can read. Upgrade it."
            )
        text = tree["bayesme"].to_dataset()["record"].values.tobytes()
        if hashlib.sha256(text).hexdigest() != tree["bayesme"].attrs["sha256"]:
            raise ValueError("its checksum is wrong")
        record = {"version": str(tree.attrs.get("bayesme_version"))} | decode(json.loads(text))
        return _rebuild(_from_format_1(record) if found == 1 else record)
    except (DataError, exceptions.ModelError, MemoryError):
        raise
    # HDF5 and the decoder fail in many ways on a damaged file.
    except Exception as error:
        raise DataError(
            f"{path.name} is damaged, or is no saved fit ({error}). Restore it from a copy, or fit again."
        ) from error
