"""Functions of the true values, as a formula's terms use them.

formulaic evaluates numbers only, and a true value is a symbol. So each factor that holds one is translated into
*features*: short expressions in u0, u1, ... (true values) and c0, c1, ... (exact columns), built only from the
functions below, which NumPy and PyTensor both evaluate.
"""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import ModelError, listing
from bayesme.formula.parsing import PLAIN, Code, as_term, finite, model_matrix
from bayesme.formula.safety import FUNCTIONS

_RESCALERS = ("center", "scale", "standardize")
_BASES = ("bs", "ns", "cr", "cs", "poly")
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.BitAnd: "*"}
_COMPARISONS = {ast.Gt: "above", ast.GtE: "at_least", ast.Lt: "below", ast.LtE: "at_most", ast.Eq: "equal"}


@cache
def _namespace(xp: Any) -> dict[str, Any]:
    def flag(test: Any) -> Any:
        return lambda left, right: xp.where(test(left, right), np.float64(1), np.float64(0))

    def power(base: Tensor, exponent: Tensor) -> Tensor:
        if isinstance(exponent, float) and exponent in (2, 3):
            return base * base if exponent == 2 else base * base * base
        return base**exponent

    return {name: getattr(xp, name) for name in FUNCTIONS} | {
        "__builtins__": {},
        "power": power,
        "above": flag(lambda left, right: left > right),
        "at_least": flag(lambda left, right: left >= right),
        "below": flag(lambda left, right: left < right),
        "at_most": flag(lambda left, right: left <= right),
        "equal": flag(np.equal if xp is np else xp.eq),
    }


def evaluate(feature: str, true_values: Sequence[Tensor], embedded: Tensor, xp: Any = np) -> Tensor:
    """A feature's value. `embedded` is (rows, columns). The text is ours: `Translator` wrote every word."""
    scope = {
        name: true_values[int(name[1:])] if name[0] == "u" else embedded[:, int(name[1:])] for name in symbols(feature)
    }
    with np.errstate(all="ignore"):
        return eval(feature, _namespace(xp), scope)


@cache
def _parse(feature: str) -> ast.expr:
    return ast.parse(feature, mode="eval").body


@cache
def symbols(feature: str) -> frozenset[str]:
    names = (node.id for node in ast.walk(_parse(feature)) if isinstance(node, ast.Name))
    return frozenset(name for name in names if name[0] in "uc" and name[1:].isdigit())


def _degree(node: ast.AST, names: Collection[str]) -> float:
    if isinstance(node, ast.Name):
        return float(node.id in names)
    degrees = [_degree(child, names) for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    if isinstance(node, ast.UnaryOp) or not any(degrees):
        return max(degrees, default=0.0)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return max(degrees)
    if isinstance(node, ast.BinOp) and (isinstance(node.op, ast.Mult) or not degrees[1]):
        return sum(degrees)
    return np.inf


def is_linear(features: Sequence[str], variables: Collection[int]) -> bool:
    """Whether every feature is linear in these true values, jointly, when the others are held."""
    return all(_degree(_parse(feature), [f"u{j}" for j in variables]) <= 1 for feature in features)


def switches(feature: str) -> list[str]:
    """Expressions at whose zeros the feature jumps or has a corner."""
    found = []
    for node in ast.walk(_parse(feature)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            first, *others = map(ast.unparse, node.args)
            if node.func.id == "abs":
                found.append(first)
            elif node.func.id in (*_COMPARISONS.values(), "maximum", "minimum", "clip"):
                found += [f"({first}) - ({other})" for other in others]
    return found


@dataclass(frozen=True)
class Basis:
    """A factor's columns, each a combination of features."""

    features: tuple[str, ...]
    mix: Array
    """(features, columns)."""
    suffixes: tuple[str, ...] = ("",)


class Translator:
    """Turns factors into features. Knots, centres and scales are learned from `typical` true values.

    With none given, those transforms pass their argument through, which is enough to find where a term is defined.
    """

    def __init__(
        self, latent: Sequence[str], frame: pd.DataFrame, typical: Sequence[Array] | None, levels: Mapping[str, Any]
    ) -> None:
        self._levels = levels
        self._latent, self._frame, self._typical = list(latent), frame, typical
        self.learns = False
        """Whether any factor has knots, a centre or a scale."""
        self.embedded: dict[str, Any] = {}
        """formulaic's spec for each exact expression inside a feature, in the order c0, c1, ..."""

    def embedded_values(self, frame: pd.DataFrame) -> Array:
        columns = [finite(model_matrix(spec, frame), frame) for spec in self.embedded.values()]
        return np.hstack([np.empty((len(frame), 0)), *columns])

    def basis(self, code: Code, node: ast.AST | None = None) -> Basis:
        node = node or code.tree
        if isinstance(node, ast.Call) and _called(node) in _BASES and self._typical is not None:
            return self._piecewise(code, node)
        return Basis((self.source(code, node),), np.ones((1, 1)))

    def source(self, code: Code, node: ast.AST) -> str:
        """A single feature."""
        used = code.columns(node)
        if not set(used) & set(self._latent):
            return self._exact(code, node) if used else self._constant(code, node)
        if (name := code.column(node)) is not None:
            return self._true_value(code, name)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return f"({'-' * isinstance(node.op, ast.USub)}{self.source(code, node.operand)})"
        if isinstance(node, ast.BinOp) and type(node.op) in (*_OPERATORS, ast.BitOr):
            left, right = self.source(code, node.left), self.source(code, node.right)
            if isinstance(node.op, ast.Pow | ast.BitOr):
                return f"{'power' if isinstance(node.op, ast.Pow) else 'maximum'}({left}, {right})"
            return f"({left} {_OPERATORS[type(node.op)]} {right})"
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
            left, right = self.source(code, node.left), self.source(code, node.comparators[0])
            return f"{_COMPARISONS[type(node.ops[0])]}({left}, {right})"
        if isinstance(node, ast.Call) and node.args:
            function = _called(node)
            self.learns |= function in _RESCALERS + _BASES
            if function == "I" or (self._typical is None and function in _RESCALERS + _BASES):
                return self.source(code, node.args[0])
            if function in FUNCTIONS and not node.keywords:
                return f"{function}({', '.join(self.source(code, argument) for argument in node.args)})"
            if function in _RESCALERS:
                line = self._piecewise(code, node)
                return f"({float(line.mix[0, 0])!r} + {float(line.mix[1, 0])!r} * {line.features[1]})"
            if function == "C":
                raise ModelError(
                    f"{code.text(node)} makes categories of an error-prone number. For a threshold on the true value, "
                    "write I(x > 30). If the column holds categories, describe it by bm.Misclassified."
                )
        raise ModelError(
            f"Cannot apply {code.text(node)} to an error-prone covariate. Its terms may use arithmetic, <, >, ==, "
            f"{listing(FUNCTIONS + _RESCALERS, 40)}, and, as a whole factor, {listing(_BASES)}."
        )

    def _true_value(self, code: Code, name: str) -> str:
        """A misclassified one is its category's number, which stands for one of its `levels`."""
        symbol, levels = f"u{self._latent.index(name)}", self._levels.get(name)
        if hasattr(levels, "categories"):
            raise ModelError(
                f"Cannot use the misclassified {name!r} with other columns inside {code.text(code.tree)}. Write an "
                f"interaction, as {name}:age."
            )
        if levels is None or (levels == np.arange(len(levels))).all():
            return symbol
        return f"({' + '.join(f'({float(level)!r}) * equal({symbol}, {float(k)})' for k, level in enumerate(levels))})"

    def _constant(self, code: Code, node: ast.AST) -> str:
        try:
            value = float(eval(code.text(node), {"__builtins__": {}, "np": np, "log": np.log, "exp": np.exp, **PLAIN}))
        except (ValueError, TypeError, NameError, AttributeError, ArithmeticError) as error:
            raise ModelError(f"In {code.text(code.tree)}, {code.text(node)} is not a number.") from error
        return f"({value!r})" if np.isfinite(value) else f"({np.sign(value) * 1e300})"

    def _exact(self, code: Code, node: ast.AST) -> str:
        text = code.text(node)
        if text not in self.embedded:
            matrix = model_matrix([as_term(text)], self._frame)
            if matrix.shape[1] != 1:
                raise ModelError(f"In {code.text(code.tree)}, {text} is not one number for each row.")
            self.embedded[text] = matrix.model_spec
        return f"c{list(self.embedded).index(text)}"

    def _piecewise(self, code: Code, node: ast.Call) -> Basis:
        """A spline, polynomial or rescaling, recovered exactly from formulaic's own values."""
        assert self._typical is not None
        inner = self.source(code, node.args[0])
        values = evaluate(inner, self._typical, self.embedded_values(self._frame))
        call = code.text(ast.Call(node.func, [ast.Name("x"), *node.args[1:]], node.keywords))
        matrix = model_matrix([as_term(call)], pd.DataFrame({"x": values}))
        state: dict[str, Any] = next(iter(matrix.model_spec.transform_state.values()), {})
        ends = state.get("lower_bound", values.min()), state.get("upper_bound", values.max())
        knots = np.unique([*ends, *state.get("knots", [])])
        beyond = next((ast.literal_eval(k.value) for k in node.keywords if k.arg == "extrapolation"), "extend")
        if beyond == "clip":
            inner = f"clip({inner}, {float(ends[0])!r}, {float(ends[1])!r})"
        middle, half = float(np.mean(ends)), float(np.ptp(ends)) / 2 or 1.0
        standard = f"(({inner} - {middle!r}) / {half!r})"
        probes = np.linspace(knots[:-1], knots[1:], 14)[1:-1].ravel()
        target = np.asarray(model_matrix(matrix.model_spec, pd.DataFrame({"x": probes})), dtype=float)
        # A natural spline is a line beyond its outer knots; a B-spline continues its last polynomial.
        natural = _called(node) in ("ns", "cr", "cs")
        corners = ((knots if natural else knots[1:-1]) - middle) / half
        for degree in [3] if natural else range(1, 11 * (beyond in ("extend", "clip", "raise"))):
            shapes = ["1.0", "u0", *(f"power(u0, {float(d)})" for d in range(2, 1 + degree * (not natural)))]
            shapes += [f"power(maximum(u0 - {float(corner)!r}, 0.0), {float(degree)})" for corner in corners]
            at = (probes - middle) / half
            columns = np.column_stack(
                [evaluate(shape, [at], None) + 0 * at for shape in shapes[: len(shapes) - natural]]
            )
            mix = np.linalg.lstsq(columns, target)[0]
            if np.abs(columns @ mix - target).max() <= 1e-7 * np.abs(target).max():
                if natural:
                    mix = np.vstack([mix, -mix[2:].sum(axis=0)])
                suffixes = tuple(name.removeprefix(call) for name in matrix.columns)
                return Basis(tuple(shape.replace("u0", standard) for shape in shapes), mix, suffixes)
        raise ModelError(
            f"Cannot extend {code.text(node)} to true values between and beyond the readings. "
            "Use a degree of at least 1, fewer knots, and the default extrapolation."
        )


def _called(node: ast.Call) -> str:
    """The function's name, without np."""
    return ast.unparse(node.func).removeprefix("np.")


def only_in(features: Sequence[str], variable: int) -> Mapping[str, bool]:
    """The features that hold this true value, and for each whether it holds nothing else."""
    return {feature: len(symbols(feature)) == 1 for feature in features if f"u{variable}" in symbols(feature)}
