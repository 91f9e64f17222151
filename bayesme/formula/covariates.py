"""Some of a design matrix's exact columns, for the model's own rows or for new ones."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import check_rank, chosen_columns
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula


def term_of(name: str) -> str:
    """Return a column's name without its category or its number, as "sex" for "sex[T.m]"."""
    return re.sub(r"(?<=.)\[[^]]*\](?=:|$)", "", name)


@dataclass(frozen=True)
class Covariates:
    """They include no intercept."""

    matrix: DesignMatrix
    names: tuple[str, ...]

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame) -> Self:
        """Return all the columns of a formula that has an intercept, having checked that they can be told apart."""
        matrix = DesignMatrix(formula, frame)
        found = cls(matrix, tuple(name for name in matrix.names if name != "Intercept"))
        check_rank(["Intercept", *found.names], found.with_intercept())
        return found

    @classmethod
    def spanning(cls, formula: Formula, frame: pd.DataFrame) -> Self:
        """Return them without any that the others span."""
        matrix = DesignMatrix(formula, frame)
        every = cls(matrix, tuple(name for name in matrix.names if name != "Intercept"))
        return every.only(
            [every.names[j - 1] for j in chosen_columns(f"terms of {every.names}", every.with_intercept())[1:]]
        )

    def using(self, columns: Collection[str]) -> list[str]:
        """Return the names of those that are made from any of these columns of the table."""
        patterns = [rf"(?<![\w.]){re.escape(column)}(?![\w.])" for column in columns]
        return [name for name in self.names if any(re.search(own, term_of(name)) for own in patterns)]

    def only(self, names: Sequence[str]) -> Self:
        return replace(self, names=tuple(names))

    @cached_property
    def values(self) -> Array:
        """(rows, columns), for the model's own rows."""
        return self._from(self.matrix.inputs)

    def _from(self, inputs: dict[str, Array]) -> Array:
        named = self.matrix.exact_covariates(inputs)
        return np.column_stack([np.empty((len(inputs["exact"]), 0)), *(named[name] for name in self.names)])

    def at(self, frame: pd.DataFrame | None) -> Array:
        return self.values if frame is None else self._from(self.matrix.inputs_for(frame))

    def with_intercept(self, frame: pd.DataFrame | None = None) -> Array:
        return np.column_stack([np.ones(len(values := self.at(frame))), values])

    def centred(self, frame: pd.DataFrame | None = None) -> Array:
        """Return them less their means in the model's own rows."""
        return self.at(frame) - self.values.mean(axis=0)
