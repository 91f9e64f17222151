"""Load a saved fit of any format. docs/files.md describes them."""

import hashlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayesme.api.designs.design import construct
from bayesme.api.fit import Fit
from bayesme.api.model import Model, fit_from, fittable, set_space
from bayesme.api.storage.codec import from_json
from bayesme.api.storage.migrations import migrate
from bayesme.api.storage.saving import FORMAT
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.files import as_path
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.version import __version__
from bayesme.building.model import BuiltModel
from bayesme.estimators.estimates import Estimates, Estimation
from bayesme.inference.convergence import Chains, Check
from bayesme.inference.posterior import Posterior
from bayesme.resolve.draft import Reader
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results


def _descendants(kind: type[Model]) -> Iterator[type[Model]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _design_named(name: str) -> type[Model]:
    for kind in _descendants(Model):
        if kind.__name__ == name:
            return kind
    raise DataError(
        f"This fit is of a {name}, which is not defined here. Import the module that defines it, then load again."
    )


def _model(record: Mapping[str, Any]) -> Model:
    """Return the saved model. A built-in design is built from its specification, and any other by its constructor."""

    def as_saved(read: Reader, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], BuiltModel]:
        return dict(arguments), BuiltModel(record["spec"], record["data"])

    model = construct(_design_named(record["design"]), record["arguments"], as_saved)
    if "parameters" in record:
        saved = {parameter.name: parameter for parameter in record["parameters"]}
        names = fittable(model).space.names
        if sorted(names) != sorted(saved):
            raise ValueError("its parameters are not those of its model")
        set_space(model, ParameterSpace([saved[name] for name in names]))
    return model


def _posterior(record: Mapping[str, Any], space: ParameterSpace) -> Posterior:
    sampler_checks = tuple(Check(**check) for check in record["sampler_checks"])
    integration_checks = tuple(Check(**check) for check in record["integration_checks"])
    draws = np.stack([record["draws"][name] for name in space.names], axis=-1)
    chains = Chains(record["sampler"], draws, space.positions(record["watched"]), sampler_checks, record["stats"])
    return Posterior(chains, record["reason"], record["level"], integration_checks)


def _results(record: Mapping[str, Any], model: Fittable) -> Results:
    results: Results
    if "estimates" in record:
        estimation = Estimation(Estimates(**record["estimates"]), record["notes"], extras=record["extras"])
        results = FrequentistResults(model, record["method"], record["seed"], estimation)
    else:
        results = BayesianResults(model, record["seed"], _posterior(record, model.space), record["totals"])
    results.date, results.version, results.warnings = record["date"], record["version"], record["warnings"]
    results.is_loaded = True
    return results


def _fit(record: Mapping[str, Any]) -> Fit:
    model = _model(record)
    results = _results(record["results"], fittable(model))
    results.report_per = record["report_per"]
    if "report_others" in record:
        others = record["report_others"].items()
        results.report_others = {name: _results(other, fittable(model)) for name, other in others}
    return fit_from(model, results)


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
        if (file_format := int(tree.attrs["bayesme_format"])) > FORMAT:
            raise DataError(
                f"{path.name} is in format {file_format}, from bayesme {tree.attrs.get('bayesme_version')}, which "
                f"is newer than this bayesme {__version__} can read. Upgrade it."
            )
        text = tree["bayesme"].to_dataset()["record"].values.tobytes()
        if hashlib.sha256(text).hexdigest() != tree["bayesme"].attrs["sha256"]:
            raise ValueError("its checksum is wrong")
        if file_format == FORMAT:
            return _fit(from_json(text))
        return _fit(migrate(text, str(tree.attrs.get("bayesme_version")), _design_named))
    except (DataError, ModelError, MemoryError):
        raise
    # HDF5 and the decoder fail in many ways on a damaged file.
    except Exception as error:
        raise DataError(
            f"{path.name} is damaged, or is no saved fit ({error}). Restore it from a copy, or fit again."
        ) from error
