"""The arrays that the likelihood takes, and its integration rules for a level of fineness."""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.graphs.blocks import Block
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.likelihood import AnimalLogLikelihood, LogSeen, Structure, TrueCovariates
from bayesme.designs.capture.terms import CaptureTerms
from bayesme.integration.quadrature import line_rule

FINEST_LEVEL = 4
_NODES = (3, 5, 8, 13, 21, 34, 55, 89, 144)
_FEW_KINDS = 32


def _cells(animals: Animals, terms: CaptureTerms) -> dict[str, Array]:
    """(animals, cells): captures, occasions, and whether the animal was marked by then."""
    ones = np.ones((len(animals.counts), 1))
    if animals.histories is None or not (terms.varying or terms.behaviour):
        return {"caught": animals.counts[:, None], "trials": terms.occasions * ones, "marked": 0 * ones}
    marked = (animals.histories.cumsum(axis=1) > animals.histories).astype(float)
    if terms.varying:
        return {"caught": animals.histories, "trials": np.ones_like(marked), "marked": marked}
    later = marked.sum(axis=1, keepdims=True)
    caught, trials = [ones, animals.counts[:, None] - 1], [terms.occasions - later, later]
    return {"caught": np.hstack(caught), "trials": np.hstack(trials), "marked": ones * [0, 1]}


class Plan:
    def __init__(self, structure: Structure, animals: Animals, terms: CaptureTerms, covariates: Array) -> None:
        self.structure, self._terms = structure, terms
        own = {"design": terms.design, "embedded": terms.embedded, "covariates": covariates}
        flat = np.hstack([array.reshape(len(covariates), -1) for array in own.values()])
        _, first, self.kind = np.unique(flat, axis=0, return_index=True, return_inverse=True)
        self._kinds = {key: array[first] for key, array in own.items()}
        self._few = len(first) <= _FEW_KINDS
        data = own | _cells(animals, terms) | ({"kind": np.eye(len(first))[self.kind]} if self._few else {})
        for j, readings in enumerate(animals.readings):
            data |= {f"{key}{j}": array for key, array in readings.summary.items()}
        self.data = {key: np.asfortranarray(array, dtype=float) for key, array in data.items()}

    def constants(self, level: int) -> dict[str, Array]:
        terms = self._terms
        fixed = {
            "time": terms.time,
            "limits": terms.limits,
            "repeats": np.array(1.0 if terms.varying else terms.occasions),
        }
        return fixed | {"line": line_rule(_NODES[level + 2 * (not terms.linear)]), "wide": line_rule(_NODES[level + 3])}

    def _width(self, constants: Mapping[str, Array], rule: str) -> int:
        nodes = constants[rule].shape[1] * (1 + self.structure.mixed) if self.structure.latent else 1
        return nodes * self.data["caught"].shape[1]

    def likelihood(self, level: int) -> Block:
        constants = self.constants(level) | {f"kind_{key}": array for key, array in self._kinds.items() if self._few}
        width = self._width(constants, "line" if self._few else "wide")
        return Block(
            AnimalLogLikelihood(self.structure, self._few), np.arange(len(self.kind)), self.data, constants, width
        )

    def seen(self, level: int) -> Block:
        """Its units are the kinds of animal."""
        constants, kinds = self.constants(level), np.arange(self.kind.max() + 1)
        return Block(LogSeen(self.structure), kinds, self._kinds, constants, self._width(constants, "wide"))

    def latent(self, level: int) -> Block:
        constants = self.constants(level) | {
            "shifted": line_rule(max(12, _NODES[level + 2 * (not self._terms.linear)]), shifted=True)
        }
        units, noise = np.arange(len(self.kind)), 2 + 2 * len(self.structure.latent)
        return Block(
            TrueCovariates(self.structure), units, self.data, constants, self._width(constants, "shifted"), noise
        )
