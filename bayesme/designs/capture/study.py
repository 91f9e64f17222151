"""A trapping study, as its estimators and checks take it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.components.families.history import CaptureHistory
from bayesme.components.families.mixture import Mixture
from bayesme.components.families.normal import Normal
from bayesme.components.structure.selection import CaughtOnce
from bayesme.components.structure.terms import Terms
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.terms import CaptureTerms
from bayesme.formula.parsing import Formula
from bayesme.integration.nodes import Dependence
from bayesme.integration.schedules import Fibonacci
from bayesme.joint.model import JointModel
from bayesme.joint.rows import Rows
from bayesme.joint.structure import Outcome, Structure, Variable, regression_names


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

    @property
    def covariates(self) -> Array:
        """The columns on which the true covariates are regressed."""
        return self.joint.rows.data["covariates"]


def describe(
    animals: Animals, terms: CaptureTerms, mixed: Collection[str], names: Sequence[str], columns: Array
) -> JointModel:
    """Describe the model. The true covariates regress on `columns`, which have these `names` after an intercept."""
    variables = [
        Variable(
            own.name,
            Mixture() if own.name in mixed else Normal(),
            own.measurement,
            j,
            regression_names(own.name, [*names, *terms.latent[:j]]),
            Dependence(terms.linear),
        )
        for j, own in enumerate(animals.readings)
    ]
    ordered = animals.histories is not None
    history = CaptureHistory(
        occasions=terms.occasions, varying=terms.varying, behaviour=terms.behaviour, ordered=ordered
    )
    predictor = Terms((terms.names,), terms.features, clipped=not terms.linear, occasion_effects=terms.time_names)
    structure = Structure(
        Outcome("captures", history, predictor),
        tuple(variables),
        selection=CaughtOnce(),
        schedule=Fibonacci(line=2, selection=3),
    )
    rows = Rows(
        animals.frame.index,
        terms.inputs(terms.design, terms.embedded) | {"covariates": columns},
        {"occasions": terms.time.T, "limits": terms.limits},
        {own.name: own.readings for own in animals.readings},
        animals.histories if ordered else animals.counts,
        cell_labels=animals.occasions,
    )
    return JointModel(structure, rows)
