"""A calibration study, in the terms of the papers."""

from dataclasses import dataclass
from typing import Self

from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.model import BuiltModel
from bayesme.building.regressors import MeanColumns
from bayesme.building.terms.studies import StudyTerms
from bayesme.building.units.people import People
from bayesme.engine.structure import Variable
from bayesme.model.measurement.lab_error import LabError


@dataclass(frozen=True)
class LabStudy:
    people: People
    terms: StudyTerms
    exposure: MeanColumns
    """The columns of the true exposure's mean."""
    variable: Variable
    labs: LabError
    space: ParameterSpace

    @classmethod
    def of(cls, model: BuiltModel) -> Self:
        (variable,) = model.structure.variables
        assert isinstance(variable.measurement, LabError)
        return cls(model.people, model.study_terms, model.covariates, variable, variable.measurement, model.space)

    @property
    def logged(self) -> bool:
        return self.variable.family.on_log_scale
