"""Functions of the true values, as a formula's terms use them.

formulaic evaluates numbers only, and a true value is a symbol. So each factor that holds one is translated into
*features*: short expressions in u0, u1, ... (true values) and c0, c1, ... (exact columns), built only from the
functions below, which NumPy and PyTensor both evaluate.
"""

import ast
import re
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
_OPERATORS = {
    ast.Add: "({} + {})",
    ast.Sub: "({} - {})",
    ast.Mult: "({} * {})",
    ast.Div: "({} / {})",
    ast.Pow: "power({}, {})",
    # These join comparisons, which are zero or one.
    ast.BitAnd: "({} * {})",
    ast.BitOr: "maximum({}, {})",
}
_COMPARISONS = {ast.Gt: "above", ast.GtE: "at_least", ast.Lt: "below", ast.LtE: "at_most", ast.Eq: "equal"}


@cache
def _namespace(xp: Any) -> dict[str, Any]:
    """Return the functions that a feature may call, for `xp`, which is NumPy or `pytensor.tensor`."""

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
    """Return a feature's value. `embedded` holds the exact columns, as (rows, columns)."""
    scope = {}
    for symbol in symbols(feature):
        index = int(symbol[1:])
        scope[symbol] = true_values[index] if symbol[0] == "u" else embedded[:, index]
    with np.errstate(all="ignore"):
        # The text is safe to run: `Translator` wrote every word.
        return eval(feature, _namespace(xp), scope)


@cache
def _parse(feature: str) -> ast.expr:
    return ast.parse(feature, mode="eval").body


@cache
def symbols(feature: str) -> frozenset[str]:
    """Return the true values (u0, u1, ...) and the exact columns (c0, c1, ...) that a feature holds."""
    names = (node.id for node in ast.walk(_parse(feature)) if isinstance(node, ast.Name))
    return frozenset(name for name in names if name[0] in "uc" and name[1:].isdigit())


def _degree(node: ast.AST, names: Collection[str]) -> float:
    """Return an expression's degree as a polynomial in `names`, or infinity if it may not be one."""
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
    """Return whether every feature is linear in these true values, jointly, when the others are held."""
    names = [f"u{variable}" for variable in variables]
    return all(_degree(_parse(feature), names) <= 1 for feature in features)


def in_terms_of_log(features: Sequence[str], variable: int) -> tuple[str, ...]:
    """Return features of the same degree in which a true value's symbol stands for its log."""
    symbol = f"u{variable}"
    pattern = re.compile(rf"\b(log(?:2|10)?\({symbol}\))|\b{symbol}\b")
    return tuple(pattern.sub(lambda match: symbol if match[1] else f"exp({symbol})", feature) for feature in features)


def switches(feature: str) -> list[str]:
    """Return the expressions at whose zeros the feature jumps or has a corner."""
    expressions = []
    for node in ast.walk(_parse(feature)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            first, *others = map(ast.unparse, node.args)
            if node.func.id == "abs":
                expressions.append(first)
            elif node.func.id in (*_COMPARISONS.values(), "maximum", "minimum", "clip"):
                expressions += [f"({first}) - ({other})" for other in others]
    return expressions


@dataclass(frozen=True)
class Basis:
    """A factor's columns, each a combination of features."""

    features: tuple[str, ...]
    mix: Array
    """The weight of each feature in each column, as (features, columns)."""
    suffixes: tuple[str, ...] = ("",)
    """What each column's name adds to the factor's, such as "[1]"."""


class Translator:
    """Turns factors into features. Knots, centres and scales are learned from `typical` true values.

    With none given, those transforms pass their argument through, which is enough to find where a term is defined.
    """

    def __init__(
        self, latent: Sequence[str], frame: pd.DataFrame, typical: Sequence[Array] | None, levels: Mapping[str, Any]
    ) -> None:
        self._levels = levels
        self._latent = list(latent)
        self._frame = frame
        self._typical = typical
        self.learns = False
        """Whether any factor has knots, a centre or a scale."""
        self.embedded: dict[str, Any] = {}
        """formulaic's spec for each exact expression inside a feature, in the order c0, c1, ..."""

    def embedded_values(self, frame: pd.DataFrame) -> Array:
        """Return the exact expressions c0, c1, ... in these rows, as (rows, expressions)."""
        columns = [finite(model_matrix(spec, frame), frame) for spec in self.embedded.values()]
        return np.hstack([np.empty((len(frame), 0)), *columns])

    def basis(self, code: Code, node: ast.AST | None = None) -> Basis:
        node = node or code.tree
        if isinstance(node, ast.Call) and _called(node) in _BASES and self._typical is not None:
            return self._piecewise(code, node)
        return Basis((self.source(code, node),), np.ones((1, 1)))

    def source(self, code: Code, node: ast.AST) -> str:
        """Translate an expression into the text of a single feature."""
        columns = code.columns(node)
        if not columns:
            return self._constant(code, node)
        if set(columns).isdisjoint(self._latent):
            return self._exact(code, node)
        name = code.column(node)
        if name is not None:
            return self._true_value(code, name)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign = "-" if isinstance(node.op, ast.USub) else ""
            return f"({sign}{self.source(code, node.operand)})"
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _OPERATORS[type(node.op)].format(self.source(code, node.left), self.source(code, node.right))
        if isinstance(node, ast.Compare) and len(node.ops) == 1 and type(node.ops[0]) in _COMPARISONS:
            left = self.source(code, node.left)
            right = self.source(code, node.comparators[0])
            return f"{_COMPARISONS[type(node.ops[0])]}({left}, {right})"
        if isinstance(node, ast.Call) and node.args:
            return self._call(code, node)
        raise _unsupported(code, node)

    def _call(self, code: Code, node: ast.Call) -> str:
        function = _called(node)
        if function in _RESCALERS + _BASES:
            self.learns = True
            if self._typical is None:
                return self.source(code, node.args[0])
        if function == "I":
            return self.source(code, node.args[0])
        if function in FUNCTIONS and not node.keywords:
            arguments = [self.source(code, argument) for argument in node.args]
            return f"{function}({', '.join(arguments)})"
        if function in _RESCALERS:
            line = self._piecewise(code, node)
            intercept, slope = line.mix[:2, 0]
            return f"({float(intercept)!r} + {float(slope)!r} * {line.features[1]})"
        if function == "C":
            raise ModelError(
                f"{code.text(node)} makes categories of an error-prone number. For a threshold on the true value, "
                "write I(x > 30). If the column holds categories, describe it by bm.Misclassified."
            )
        raise _unsupported(code, node)

    def _true_value(self, code: Code, name: str) -> str:
        """Translate a true value. A misclassified one is its category's number, which stands for one of its levels."""
        symbol = f"u{self._latent.index(name)}"
        levels = self._levels.get(name)
        if hasattr(levels, "categories"):
            raise ModelError(
                f"Cannot use the misclassified {name!r} with other columns inside {code.text(code.tree)}. Write an "
                f"interaction, as {name}:age."
            )
        if levels is None or (levels == np.arange(len(levels))).all():
            return symbol
        summands = [f"({float(level)!r}) * equal({symbol}, {float(k)})" for k, level in enumerate(levels)]
        return f"({' + '.join(summands)})"

    def _constant(self, code: Code, node: ast.AST) -> str:
        try:
            value = float(eval(code.text(node), {"__builtins__": {}, "np": np, **PLAIN}))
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
        """Return a spline, polynomial or rescaling as truncated powers, fitted exactly to formulaic's own values."""
        assert self._typical is not None
        argument = self.source(code, node.args[0])
        values = evaluate(argument, self._typical, self.embedded_values(self._frame))
        call = code.text(ast.Call(node.func, [ast.Name("x"), *node.args[1:]], node.keywords))
        matrix = model_matrix([as_term(call)], pd.DataFrame({"x": values}))
        state: dict[str, Any] = next(iter(matrix.model_spec.transform_state.values()), {})
        ends = [state.get("lower_bound", values.min()), state.get("upper_bound", values.max())]
        knots = np.unique([*ends, *state.get("knots", [])])
        extrapolation = _extrapolation(node)
        if extrapolation == "clip":
            argument = f"clip({argument}, {float(ends[0])!r}, {float(ends[1])!r})"
        middle = float(np.mean(ends))
        half_range = float(np.ptp(ends)) / 2 or 1.0
        standardised = f"(({argument} - {middle!r}) / {half_range!r})"

        probes = np.linspace(knots[:-1], knots[1:], 14)[1:-1].ravel()
        target = np.asarray(model_matrix(matrix.model_spec, pd.DataFrame({"x": probes})), dtype=float)
        standard_knots = (knots - middle) / half_range
        standard_probes = (probes - middle) / half_range
        fitted = None
        if _called(node) in ("ns", "cr", "cs"):
            fitted = _fit_natural_spline(standard_knots, standard_probes, target)
        elif extrapolation in ("extend", "clip", "raise"):
            fitted = _fit_piecewise_polynomial(standard_knots, standard_probes, target)
        if fitted is None:
            raise ModelError(
                f"Cannot extend {code.text(node)} to true values between and beyond the readings. "
                "Use a degree of at least 1, fewer knots, and the default extrapolation."
            )
        features = tuple(feature.replace("u0", standardised) for feature in fitted.features)
        return Basis(features, fitted.mix, tuple(name.removeprefix(call) for name in matrix.columns))


def _truncated_powers(knots: Array, degree: int) -> list[str]:
    return [f"power(maximum(u0 - {float(knot)!r}, 0.0), {float(degree)})" for knot in knots]


def _exact_mix(features: Sequence[str], probes: Array, target: Array) -> Array | None:
    """Return the (features, columns) weights that reproduce `target` where u0 is `probes`, or None if none do."""
    # Adding zeros makes a column of the constant feature.
    columns = np.column_stack([evaluate(feature, [probes], None) + 0 * probes for feature in features])
    mix = np.linalg.lstsq(columns, target)[0]
    is_exact = np.abs(columns @ mix - target).max() <= 1e-7 * np.abs(target).max()
    return mix if is_exact else None


def _fit_natural_spline(knots: Array, probes: Array, target: Array) -> Basis | None:
    """Write the columns of `target` as cubic splines in u0 that are lines beyond the outer knots."""
    features = ("1.0", "u0", *_truncated_powers(knots, 3))
    # The last cubic is zero at every probe. Its weight is the one that cancels the other cubics beyond its knot.
    mix = _exact_mix(features[:-1], probes, target)
    if mix is None:
        return None
    return Basis(features, np.vstack([mix, -mix[2:].sum(axis=0)]))


def _fit_piecewise_polynomial(knots: Array, probes: Array, target: Array) -> Basis | None:
    """Write the columns of `target` as splines in u0 of the least degree, whose outer polynomials continue."""
    for degree in range(1, 11):
        powers = [f"power(u0, {float(exponent)})" for exponent in range(2, degree + 1)]
        features = ("1.0", "u0", *powers, *_truncated_powers(knots[1:-1], degree))
        mix = _exact_mix(features, probes, target)
        if mix is not None:
            return Basis(features, mix)
    return None


def _extrapolation(node: ast.Call) -> Any:
    for keyword in node.keywords:
        if keyword.arg == "extrapolation":
            return ast.literal_eval(keyword.value)
    return "extend"


def _unsupported(code: Code, node: ast.AST) -> ModelError:
    return ModelError(
        f"Cannot apply {code.text(node)} to an error-prone covariate. Its terms may use arithmetic, <, >, ==, "
        f"{listing(FUNCTIONS + _RESCALERS, 40)}, and, as a whole factor, {listing(_BASES)}."
    )


def _called(node: ast.Call) -> str:
    """Return the name of the function that is called, without "np."."""
    return ast.unparse(node.func).removeprefix("np.")


def only_in(features: Sequence[str], variable: int) -> Mapping[str, bool]:
    """Return the features that hold this true value, and for each whether it holds nothing else."""
    return {feature: len(symbols(feature)) == 1 for feature in features if f"u{variable}" in symbols(feature)}
