"""Normal effects that the rows of a group share.

Each is a weighted sum of standard normal *slots*, the inputs "slot0", "slot1" and so on, and multiplies the column of
the same number in the input "effect_columns". A slot that is not among the inputs is zero.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import dot

type Weights = tuple[tuple[int, float], ...]
"""The features of the true values by which a column is multiplied, by number, each with its weight."""
EXACT: Weights = ((0, 1.0),)


@dataclass(frozen=True)
class Effects:
    """The correlated effects of one term such as (1 + x | site), on a predictor of the outcome or on a true value."""

    factor: str
    terms: tuple[str, ...] = ("1",)
    weights: tuple[Weights, ...] = (EXACT,)
    first: int = 0
    """The number of its first slot."""
    predictor: int = 0
    suffix: str = ""
    """The end of its parameters' names, which says the category that the linear predictor is for."""
    true_value: str | None = None

    @property
    def slots(self) -> list[str]:
        return [f"slot{self.first + k}" for k in range(len(self.terms))]

    def _name(self, kind: str, terms: Sequence[str]) -> str:
        if self.true_value is None:
            return f"{kind}[{', '.join(terms)}|{self.factor}]{self.suffix}"
        labels = [self.true_value + self.suffix]
        if list(terms) != ["1"]:
            labels += terms
        return f"true_{kind}[{', '.join(labels)}|{self.factor}]"

    def names(self, kind: str) -> list[str]:
        """Return a name for each term, such as "sd[x|site]"."""
        return [self._name(kind, [term]) for term in self.terms]

    @property
    def correlations(self) -> dict[tuple[int, int], str]:
        """The name of each correlation, under the positions of its later term and its earlier one.

        Each is a partial correlation given the terms before both, so that any values are possible together.
        """
        return {
            (i, j): self._name("partial_corr" if j else "corr", [self.terms[j], self.terms[i]])
            for j in range(len(self.terms))
            for i in range(j + 1, len(self.terms))
        }

    @property
    def parameters(self) -> list[str]:
        return [*self.names("sd"), *self.correlations.values()]

    def root(self, values: Values) -> list[list[Tensor]]:
        """Return the rows of the Cholesky factor of the correlations, as far as the diagonal."""
        rows = []
        for i in range(len(self.terms)):
            row = []
            residual_sd = 1.0
            for j in range(i):
                partial_correlation = values[self.correlations[i, j]]
                row.append(residual_sd * partial_correlation)
                residual_sd = residual_sd * (1 - partial_correlation**2) ** 0.5
            rows.append([*row, residual_sd])
        return rows

    def of(self, values: Values, slots: Sequence[Tensor]) -> list[Tensor]:
        """Return each term's effect at these values of the slots."""
        pairs = zip(self.names("sd"), self.root(values), strict=True)
        return [dot([values[sd] * entry for entry in row], slots[: len(row)]) for sd, row in pairs]


def shifts(effects: Sequence[Effects], values: Values, inputs: Mapping[str, Tensor]) -> Iterator[tuple[int, Tensor]]:
    """Yield a feature's number, and what one of these effects adds to that feature's coefficient in each row."""
    for group_term in effects:
        if group_term.slots[0] not in inputs:
            continue
        slots = [inputs[name] for name in group_term.slots]
        for k, effect in enumerate(group_term.of(values, slots)):
            if group_term.terms[k] != "1":
                effect = effect * inputs["effect_columns"][:, group_term.first + k]
            for feature, weight in group_term.weights[k]:
                yield feature, effect if weight == 1 else weight * effect
