"""A trapping study, as its estimators and checks take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.terms import CaptureTerms
from bayesme.engine.model import JointModel
from bayesme.formula.parsing import Formula
from bayesme.resolve.choosing.distributions import Settled


@dataclass(frozen=True)
class Study:
    formula: Formula
    exact: Sequence[str]
    """The formula's exact covariates of the animal."""
    animals: Animals
    terms: CaptureTerms
    groups: Mapping[str, Array]
    """Which animals each total counts."""
    joint: JointModel
    space: ParameterSpace
    settled: Mapping[str, Settled]
    heterogeneity: str | None
    true_groups: Sequence[str] = ()
    """The misclassified covariates by whose true categories N is given too."""

    @property
    def covariates(self) -> Array:
        """The columns on which the true covariates are regressed."""
        return self.joint.rows.data["covariates"]
