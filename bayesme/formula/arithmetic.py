"""Arithmetic that a formula would misread.

Outside a call, the operators act on terms, so that `z**2` is just `z`. Inside one, NumPy adds truth values as a
logical or, where R counts them.
"""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bayesme.base.exceptions import ModelError
from bayesme.formula.safety import FUNCTIONS

AS_NUMBER = "_as_number_"
# Any other function would compute on a truth value in half precision.
_EXACT_ON_TRUTH_VALUES = ("where", "maximum", "minimum", "clip", "abs")
_TIGHT_OPERATORS = ("**", "^", ":")


def as_number(values: Any) -> Any:
    """Return truth values as 0 and 1, and anything else as it is."""
    return values * 1 if np.asarray(values).dtype == bool else values


def count_truth_values(tree: ast.expr, truth_names: Collection[str]) -> bool:
    """Pass through `AS_NUMBER`, in place, each operand that may hold truth values. Return whether there was any."""
    wrapped = []

    def may_be_truth_value(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func).endswith("isin")
        return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and node.id in truth_names)

    def wrap(operand: ast.expr) -> ast.expr:
        if not any(map(may_be_truth_value, ast.walk(operand))):
            return operand
        wrapped.append(operand)
        return ast.Call(ast.Name(AS_NUMBER, ast.Load()), [operand], [])

    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            node.left = wrap(node.left)
            node.right = wrap(node.right)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            node.operand = wrap(node.operand)
        elif isinstance(node, ast.Call):
            function = ast.unparse(node.func).removeprefix("np.")
            if function in FUNCTIONS and function not in _EXACT_ON_TRUTH_VALUES:
                node.args = [wrap(argument) for argument in node.args]
    return bool(wrapped)


def _written(node: Any, *, bracketed: bool = False) -> str:
    """Return part of a parsed formula as text."""
    if not isinstance(node, ASTNode):
        needs_backticks = node.kind.value == "name" and not node.token.isidentifier()
        return f"`{node.token}`" if needs_backticks else node.token
    symbol = node.operator.symbol
    operands = [_written(operand, bracketed=symbol not in "+-") for operand in node.args]
    if symbol in _TIGHT_OPERATORS:
        return symbol.join(operands)
    text = f" {symbol} ".join(operands)
    return f"({text})" if bracketed else text


def _lost_arithmetic(node: ASTNode) -> str | None:
    """Return the arithmetic that was probably meant, if this operation leaves its left side's terms as they were."""
    symbol = node.operator.symbol
    if symbol not in ("**", "^", "*", ":", "/", "-") or len(node.args) != 2:
        return None
    left, right = node.args
    terms = set(left.to_terms())
    if _written(right) == "1" or set(node.to_terms()) != terms:
        return None
    if symbol in ("**", "^"):
        return f"{_written(left, bracketed=True)}**{_written(right)}"
    if symbol == "-":
        # The parser has joined everything before the minus sign into one sum.
        last = left.args[-1] if isinstance(left, ASTNode) and left.operator.symbol == "+" else left
        return f"{_written(last)} - {_written(right, bracketed=True)}"
    if len(terms) > 1:
        return None
    operator = "/" if symbol == "/" else "*"
    return f"{_written(left)} {operator} {_written(right)}".replace(":", " * ")


def refuse_lost_arithmetic(text: str, shown: str) -> None:
    """Refuse an operator that has no effect on the terms, as in `z**2`, `z:z` or `after - before`.

    `text` is the formula without its group terms, and `shown` is what the user wrote.
    """
    pending = [DefaultFormulaParser(include_intercept=False).get_ast(text)]
    while pending:
        node = pending.pop()
        if not isinstance(node, ASTNode):
            continue
        pending += node.args
        meant = _lost_arithmetic(node)
        if meant is not None:
            raise ModelError(
                f"In the formula {shown!r}, {node.operator.symbol} acts on terms and not on numbers, so it would have "
                f"no effect here. For arithmetic, write I({meant}); otherwise take it out."
            )
