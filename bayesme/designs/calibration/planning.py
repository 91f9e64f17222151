"""Lay people out by matched set, and choose the integration rules for a level of fineness."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.designs.calibration.integrand import Structure
from bayesme.designs.calibration.latent import TrueExposures
from bayesme.designs.calibration.likelihood import PersonLogLikelihood, SetLogLikelihood
from bayesme.designs.calibration.people import People
from bayesme.designs.calibration.terms import LINE, OutcomeTerms
from bayesme.integration.quadrature import interval_rule, line_rule

FINEST_LEVEL = 4
_NODES = (3, 5, 8, 13, 21, 34, 55)


def person_data(
    readings: Array, in_study: Array, covariates: Array, design: Array, embedded: Array
) -> dict[str, Array]:
    """What `Exposures` needs, with a row for each person."""
    read = ~np.isnan(readings)
    local, reference = np.nan_to_num(readings).T
    known = {"local": local, "reference": reference, "reassayed": read[:, 1], "lab": in_study * read[:, :1]}
    return known | {"covariates": covariates, "design": design, "embedded": embedded}


def by_member(data: Mapping[str, Array], members: Array) -> dict[str, Array]:
    """From (people, ...) to (sets, members, ...). Padding is all zeros, and the sets run fastest in memory."""
    present = members >= 0
    laid = {name: (array[members].T * present.T).T for name, array in data.items()}
    return {name: np.asfortranarray(array, dtype=float) for name, array in (laid | {"present": present}).items()}


def rules(structure: Structure, terms: OutcomeTerms, level: int) -> dict[str, Array]:
    return {
        "cuts": np.log(terms.cuts) if structure.logged else terms.cuts,
        "limits": terms.limits,
        "line": line_rule(_NODES[level + (structure.logged or structure.clipped)]),
        "interval": interval_rule(_NODES[level + 1]),
        "levels": line_rule(_NODES[level]),
    }


@dataclass(frozen=True)
class Group:
    """Units of about one size."""

    expression: PersonLogLikelihood | SetLogLikelihood
    units: Array
    members: Array
    data: dict[str, Array]
    terms: OutcomeTerms

    def _width(self, constants: Mapping[str, Array]) -> int:
        structure, width = self.expression.structure, self.members.shape[1]
        matched = isinstance(self.expression, SetLogLikelihood)
        if isinstance(self.expression, SetLogLikelihood) and not self.expression.common_slope:
            width *= constants["levels"].shape[1]
        if structure.categories:
            return width * (structure.categories * constants["interval"].shape[1] if structure.logged else 2)
        return width * (
            2 if matched and structure.features == LINE and not structure.logged else constants["line"].shape[1]
        )

    def block(self, level: int) -> Block:
        constants = rules(self.expression.structure, self.terms, level)
        return Block(self.expression, self.units, self.data, constants, self._width(constants))

    def latent_block(self, level: int) -> Block:
        steady = rules(self.expression.structure, self.terms, level)
        constants = steady | {"steady_line": steady["line"], "steady_interval": steady["interval"]}
        constants |= {"line": line_rule(max(12, _NODES[level + 1]), shifted=True), "levels": line_rule(9, shifted=True)}
        constants["interval"] = interval_rule(16, shifted=True)
        noise, own = 2 + 2 * self.members.shape[1], np.arange(len(self.units))
        return Block(TrueExposures(self.expression), own, self.data, constants, self._width(constants), noise)


def group_units(structure: Structure, people: People, terms: OutcomeTerms, data: Mapping[str, Array]) -> list[Group]:
    """Sets are padded to a few sizes, since each size is a graph for NUTS to compile."""
    groups, bands = [], np.digitize(people.size, [3, 7, 21, 81])
    for band in np.unique(bands):
        units = np.flatnonzero(bands == band)
        members = people.members(units)
        own = by_member({**data, "outcome": people.outcome}, members) | {"cases": people.cases[units].astype(float)}
        expression: PersonLogLikelihood | SetLogLikelihood = PersonLogLikelihood(structure)
        if terms.matched:
            most, common = max(1, int(people.cases[units].max())), terms.common_slope and not structure.logged
            expression = SetLogLikelihood(structure, most, most > 3, common)
        groups.append(Group(expression, units, members, own, terms))
    return groups
