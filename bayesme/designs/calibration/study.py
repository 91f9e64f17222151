"""A calibration study, as its estimators and checks take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.base.parameters.space import ParameterSpace
from bayesme.build.survival import Survival
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.terms import LINE, ExposureTerms, OutcomeTerms
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure, Variable
from bayesme.formula.parsing import Formula
from bayesme.integration.nodes import Dependence
from bayesme.integration.schedules import Fibonacci
from bayesme.model.families.logistic import Bernoulli, Odds
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.measurement.lab_error import LabError
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Grouping
from bayesme.model.structure.selection import FixedCases
from bayesme.model.structure.terms import Terms
from bayesme.resolve.choosing.distributions import Settled


@dataclass(frozen=True)
class Study:
    formula: Formula
    columns: tuple[str, str, str | None]
    """The names of the outcome, the local readings and the reference readings."""
    people: People
    terms: OutcomeTerms
    exposure: ExposureTerms
    labs: LabError
    joint: JointModel
    space: ParameterSpace
    settled: Settled
    survival: Survival | None = None

    @property
    def logged(self) -> bool:
        return self.joint.structure.variables[0].family.on_log_scale

    def risks(
        self,
        readings: Array,
        study: Array,
        arrays: Sequence[Array],
        level: int,
        method: str,
        more: Mapping[str, Array] | None = None,
    ) -> list[Block]:
        """Return blocks for the probability of being a case, or in matched sets the odds against the average person's.

        They are for people in no set. `arrays` are the columns of the exposure's mean, those of `terms.arrays`, and
        those of its log SD. With `more`, the inputs of a survival family, they are for survival.
        """
        rows = _rows(pd.RangeIndex(len(readings)), self.terms, readings, study, len(self.people.studies), arrays)
        joint = self.joint if method in ("bayes", "mle") else self.settled.as_normal(self.joint, self.terms.exposure)
        return joint.mean_outcome(replace(rows, data={**rows.data, **(more or {})}), max(level, 2))


def _rows(
    labels: pd.Index, terms: OutcomeTerms, raw: Array, study: Array, studies: int, arrays: Sequence[Array]
) -> Rows:
    readings = Readings(terms.exposure, raw, {"lab": np.column_stack([study, np.full(len(study), studies)])})
    data = dict(zip(("covariates", "design", "embedded", "spread0"), arrays, strict=False))
    return Rows(labels, data, {"cuts": terms.cuts, "limits": terms.limits}, {terms.exposure: readings})


def describe(
    name: str,
    people: People,
    terms: OutcomeTerms,
    exposure: ExposureTerms,
    labs: LabError,
    survival: Survival | None,
    *,
    logged: bool,
) -> JointModel:
    """Describe the model of the outcome `name`."""
    family, dependence = LogNormal() if logged else Normal(), Dependence(terms.features == LINE)
    variable = Variable(terms.exposure, family, labs, 0, exposure.names, dependence, labelled=False)
    predictor = Terms((terms.names,), terms.features, terms.clipped, len(terms.cuts) + 1 if len(terms.cuts) else 0)
    structure = Structure(Outcome(name, Bernoulli(), predictor), (variable,), schedule=Fibonacci())
    arrays = exposure.columns, terms.design, terms.embedded
    rows = _rows(people.frame.index, terms, people.readings, people.study, len(people.studies), arrays)
    if survival is not None:
        rows = replace(rows, data={**rows.data, **survival.family.own_inputs()}, outcome=survival.follow_up.signed)
        return JointModel(replace(structure, outcome=Outcome(name, survival.family, predictor)), rows)
    if not terms.matched:
        return JointModel(structure, replace(rows, outcome=people.outcome))
    structure = replace(
        structure,
        outcome=Outcome(name, Odds(), predictor),
        grouping=Grouping("set", effect_sd="set_sd"),
        selection=FixedCases(terms.common_slope and not logged),
    )
    return JointModel(structure, replace(rows, outcome=people.outcome, groups=people.groups))
