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
    """It names the category that the predictor is for."""
    true_value: str | None = None

    @property
    def slots(self) -> list[str]:
        return [f"slot{self.first + k}" for k in range(len(self.terms))]

    def _name(self, kind: str, terms: Sequence[str]) -> str:
        if self.true_value is None:
            return f"{kind}[{', '.join(terms)}|{self.factor}]{self.suffix}"
        own = [self.true_value + self.suffix, *([] if [*terms] == ["1"] else terms)]
        return f"true_{kind}[{', '.join(own)}|{self.factor}]"

    def names(self, kind: str) -> list[str]:
        """Return a name for each term, such as "sd[x|site]"."""
        return [self._name(kind, [term]) for term in self.terms]

    @property
    def correlations(self) -> dict[tuple[int, int], str]:
        """By later term and earlier one. Each is given the terms before both, so that any values are possible."""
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
            row, left = [], 1.0
            for j in range(i):
                row.append(left * (partial := values[self.correlations[i, j]]))
                left = left * (1 - partial**2) ** 0.5
            rows.append([*row, left])
        return rows

    def of(self, values: Values, slots: Sequence[Tensor]) -> list[Tensor]:
        """Return each term's effect at these values of the slots."""
        pairs = zip(self.names("sd"), self.root(values), strict=True)
        return [dot([values[sd] * entry for entry in row], slots[: len(row)]) for sd, row in pairs]


def shifts(effects: Sequence[Effects], values: Values, inputs: Mapping[str, Tensor]) -> Iterator[tuple[int, Tensor]]:
    """Yield what these effects add in each row to the coefficient of a feature, with that feature's number."""
    for own in (own for own in effects if own.slots[0] in inputs):
        for k, effect in enumerate(own.of(values, [inputs[name] for name in own.slots])):
            effect = effect if own.terms[k] == "1" else effect * inputs["effect_columns"][:, own.first + k]
            yield from ((feature, effect if weight == 1 else weight * effect) for feature, weight in own.weights[k])
