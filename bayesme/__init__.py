"""Bayesian measurement-error models on PyMC.

Examples
--------
>>> import bayesme as bm
>>> adults = bm.datasets.load("nhanes")
>>> model = bm.ErrorRegression("weight ~ height_reported", adults, errors={"height_reported": bm.Classical(sd=3)})
>>> list(model.fit(seed=1).summary().index[:3])
['Intercept', 'height_reported', 'sigma']
"""

# ruff: noqa: F405

from typing import TYPE_CHECKING, Any

from bayesme.base.exceptions import (
    AssumptionWarning,
    BayesmeWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    IdentificationWarning,
    IntegrationWarning,
    ModelError,
    SeparationWarning,
)
from bayesme.base.version import __version__ as __version__

if TYPE_CHECKING:
    from bayesme import datasets, extending, studies
    from bayesme.data.readers.tables import read_table
    from bayesme.public import *  # noqa: F403

__all__ = [
    "Additive",
    "AssumptionWarning",
    "BayesmeWarning",
    "Berkson",
    "CaptureRecapture",
    "Captures",
    "Classical",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Detection",
    "ErrorRegression",
    "ExtrapolationWarning",
    "Fit",
    "IdentificationWarning",
    "IntegrationWarning",
    "LabCalibration",
    "Misclassified",
    "Model",
    "ModelError",
    "Overcount",
    "PooledExposure",
    "PooledRegression",
    "Prior",
    "SeparationWarning",
    "Survey",
    "Systematic",
    "TrueValue",
    "Undercount",
    "ValidationStudy",
    "Verdict",
    "compare",
    "compare_estimates",
    "datasets",
    "extending",
    "load",
    "read_table",
    "sensitivity",
    "simulate_captures",
    "simulate_group_testing",
    "simulate_labs",
    "simulate_matched_labs",
    "simulate_pooled",
    "simulate_pooled_exposure",
    "simulate_regression",
    "studies",
]


def __getattr__(name: str) -> Any:
    """Import a public name at its first use, since PyMC alone takes seconds."""
    if name not in __all__:
        raise AttributeError(f"module 'bayesme' has no attribute {name!r}")
    match name:
        case "datasets":
            import bayesme.datasets as found
        case "extending":
            import bayesme.extending as found  # type: ignore[no-redef]
        case "studies":
            import bayesme.studies as found  # type: ignore[no-redef]
        case "read_table":
            from bayesme.data.readers.tables import read_table

            return read_table
        case _:
            import bayesme.public as public

            return getattr(public, name)
    return found


def __dir__() -> list[str]:
    return list(__all__)
