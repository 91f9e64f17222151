"""Load a saved fit of any format. docs/files.md describes them."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesme.api.codec import decode
from bayesme.api.fit import Fit
from bayesme.api.model import Model, fit_from, rebuild, specification_of
from bayesme.api.saving import FORMAT
from bayesme.base.arguments import choose
from bayesme.base.choices import Choices
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError
from bayesme.base.files import as_path
from bayesme.base.parameters.distributions import CONTINUOUS, Distribution
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.version import __version__
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.posterior import Posterior
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification


def _descendants(kind: Any) -> Iterator[type]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _class(base: type, name: str) -> Any:
    for kind in _descendants(base):
        if kind.__name__ == name:
            return kind
    raise DataError(
        f"This fit is of a {name}, which is not defined here. Import the module that defines it, then load again."
    )


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    parameters: dict[str, Any] = {name: {} for name in record["parameters"]}
    for name, (distribution, own, centring) in record["default_priors"].items():
        parameters[name] = {"prior": [distribution, own], "centring": centring}
    return record | {"edition": 1, "choices": {}, "parameters": parameters}


def _as_saved(saved: Mapping[str, Any], space: ParameterSpace) -> ParameterSpace:
    """Return the parameters with the priors under which they were fitted, whatever the defaults have since become."""
    if sorted(space.names) != sorted(saved):
        raise ValueError("its parameters are not those of its model")
    parameters = []
    for parameter in space.parameters:
        own = dict(saved[parameter.name])
        if own.get("prior"):
            choose("distribution", own["prior"][0], CONTINUOUS)
            own["prior"] = Distribution(own["prior"][0], **own["prior"][1])
        parameters.append(replace(parameter, **own))
    return ParameterSpace(parameters)


def _fit(record: dict[str, Any]) -> Fit:
    made, adjust = Choices(record["edition"], record["choices"]), partial(_as_saved, record["parameters"])
    model = rebuild(_class(Model, record["design"]), record["arguments"], made, adjust)
    read = partial(_results, model=specification_of(model), saved=list(record["parameters"]))
    results, report = read(record), record.get("report", {})
    results.report_per = report.get("per")
    if (others := report.get("others")) is not None:
        results.report_others = {name: read(own) for name, own in others.items()}
    return fit_from(model, results)


def _results(record: dict[str, Any], model: Specification, saved: list[str]) -> Results:
    """`saved` names the parameters in the order of the file's draws."""
    results: Results
    if "estimates" in record:
        estimates = {"factor" if key == "root" else key: value for key, value in record["estimates"].items()}
        estimation = Estimation(Estimates(**estimates), record["notes"], extras=record["extras"])
        results = FrequentistResults(model, record["method"], record["seed"], estimation)
    else:
        checks, integration = (
            tuple(Check(**check) for check in record[key]) for key in ("sampler_checks", "integration_checks")
        )
        draws = record["draws"][:, :, [saved.index(name) for name in model.space.names]]
        watched = model.space.positions([saved[i] for i in record["watched"]])
        chains = Chains(record["sampler"], np.ascontiguousarray(draws), watched, checks, record["stats"])
        posterior = Posterior(chains, record["reason"], record["level"], integration)
        results = BayesianResults(model, record["seed"], posterior, record["totals"])
    results.date, results.version = record.get("date"), record["version"]
    results.warnings = tuple(_class(BayesmeWarning, kind)(text) for kind, text in record["warnings"])
    return results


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
                f"than this bayesme {__version__} can read. Upgrade it."
            )
        text = tree["bayesme"].to_dataset()["record"].values.tobytes()
        if hashlib.sha256(text).hexdigest() != tree["bayesme"].attrs["sha256"]:
            raise ValueError("its checksum is wrong")
        record = {"version": str(tree.attrs.get("bayesme_version"))} | decode(json.loads(text))
        return _fit(_from_format_1(record) if found == 1 else record)
    except (DataError, ModelError, MemoryError):
        raise
    # HDF5 and the decoder fail in many ways on a damaged file.
    except Exception as error:
        raise DataError(
            f"{path.name} is damaged, or is no saved fit ({error}). Restore it from a copy, or fit again."
        ) from error
