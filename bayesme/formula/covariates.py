"""Some of a design matrix's exact columns, for the model's own rows or for new ones."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.linear import check_rank
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula


def term_of(name: str) -> str:
    """Return a column's name without its category or its number, as "sex" for "sex[T.m]"."""
    return re.sub(r"(?<=.)\[[^]]*\](?=:|$)", "", name)


@dataclass(frozen=True)
class Covariates:
    """The named columns of a design matrix, which never include its intercept."""

    matrix: DesignMatrix
    names: tuple[str, ...]

    @classmethod
    def _all_columns(cls, formula: Formula, frame: pd.DataFrame) -> Self:
        matrix = DesignMatrix(formula, frame)
        return cls(matrix, tuple(name for name in matrix.names if name != "Intercept"))

    @classmethod
    def of(cls, formula: Formula, frame: pd.DataFrame) -> Self:
        """Return all the columns of a formula that has an intercept, having checked that they can be told apart."""
        covariates = cls._all_columns(formula, frame)
        check_rank(["Intercept", *covariates.names], covariates.with_intercept())
        return covariates

    def using(self, columns: Collection[str]) -> list[str]:
        """Return the names of the covariates that are made from any of these columns of the table."""
        patterns = [rf"(?<![\w.]){re.escape(column)}(?![\w.])" for column in columns]
        return [name for name in self.names if any(re.search(pattern, term_of(name)) for pattern in patterns)]

    def only(self, names: Sequence[str]) -> Self:
        return replace(self, names=tuple(names))

    @cached_property
    def values(self) -> Array:
        """The covariates in the model's own rows, as (rows, columns)."""
        return self._from(self.matrix.inputs)

    def _from(self, inputs: dict[str, Array]) -> Array:
        by_name = self.matrix.exact_covariates(inputs)
        no_columns = np.empty((len(inputs["exact"]), 0))
        return np.column_stack([no_columns, *(by_name[name] for name in self.names)])

    def at(self, frame: pd.DataFrame | None) -> Array:
        """Return (rows, columns) for new rows, or for the model's own if `frame` is None."""
        return self.values if frame is None else self._from(self.matrix.inputs_for(frame))

    def with_intercept(self, frame: pd.DataFrame | None = None) -> Array:
        values = self.at(frame)
        return np.column_stack([np.ones(len(values)), values])

    def centred(self, frame: pd.DataFrame | None = None) -> Array:
        """Return the covariates minus their means in the model's own rows."""
        return self.at(frame) - self.values.mean(axis=0)
