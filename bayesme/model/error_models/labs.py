"""The error of labs that disagree. Users do not write it: a calibration study's arguments become one."""

from dataclasses import dataclass

from bayesme.model.error_models.base import ErrorModel

REFERENCE, LOCAL = "reference", "local"
"""The name of the reference lab, and that of the local one where there is just one study."""


@dataclass(frozen=True, repr=False)
class ByLab(ErrorModel):
    """Normal error whose SD goes by lab, as its shift and slope do under `bias`. Each study has a lab of its own."""

    reference: str | None = None
    """The column of the reference lab's readings."""
    bias: bool = False
    per: str | None = None
