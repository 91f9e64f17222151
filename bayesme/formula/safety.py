"""A formula is code. Only arithmetic and the listed transforms may run, and only at a bounded size."""

import ast
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

from bayesme.base.exceptions import ModelError, listing, suggestion
from bayesme.formula.group_terms import QUOTED

# NumPy and PyTensor both have these, so they can take a true value.
FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square", "power", "abs"),
    *("sin", "cos", "tanh", "maximum", "minimum", "clip", "where"),
)
EXACT_FUNCTIONS = ("floor", "ceil", "round", "sign", "digitize", "isin", "mean", "median", "std")
_SMOOTHERS = ("poly", "bs", "ns", "cr", "cs", "cc")
_TRANSFORMS = ("I", "C", "Q", "offset", "center", "scale", "standardize", *_SMOOTHERS, "proportion", "cbind", "Surv")
# NumPy would take one more argument as the place for its result.
_ARGUMENTS = dict.fromkeys([*FUNCTIONS, *EXACT_FUNCTIONS, "I", "offset"], (1,)) | {
    **dict.fromkeys(["power", "maximum", "minimum", "isin", "digitize"], (2,)),
    **{"clip": (3,), "where": (3,), "round": (1, 2)},
}
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
_ATTRIBUTES = {f"np.{name}" for name in (*FUNCTIONS, *EXACT_FUNCTIONS, "pi", "e", "inf")} | {
    f"contr.{name.lower()}" for name in _CONTRASTS
}
_CALLABLE = {*FUNCTIONS, *EXACT_FUNCTIONS, *_TRANSFORMS, *_CONTRASTS, *_ATTRIBUTES}
_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name, ast.Constant, ast.List, ast.Tuple),
    *(ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)
_FROM_R = {
    "factor": "C(x)",
    "relevel": "C(x, Treatment('baseline'))",
    "c": "as a list, such as [30, 50]",
    "ifelse": "where(test, yes, no)",
    "pmax": "maximum(x, y)",
    "pmin": "minimum(x, y)",
}
LONGEST = 10_000
MOST_TERMS = 500
MOST_COEFFICIENTS = 500
_LARGEST_DEGREE = 50
_DEEPEST = 20


def _count_power(expression: str, bracket_counts: Sequence[float]) -> float:
    """Return an upper bound on the terms of a name or a bracket, with any powers of it."""
    base, *exponents = (part.strip() for part in re.split(r"\*\*|\^", expression))
    count = bracket_counts[int(base[1:])] if re.fullmatch(r"#\d+", base) else 1.0
    for exponent in exponents:
        degree = int(exponent[:4]) if exponent.isdecimal() else 100
        # The parser tries every ordering before it drops the repeats.
        if degree > 20 or count**degree > 1e5:
            count = math.inf
        else:
            count = sum(math.comb(int(count), k) for k in range(1, degree + 1))
    return count


def _count_terms(expression: str, bracket_counts: Sequence[float]) -> float:
    """Return an upper bound on the terms of an expression, in which #k is a bracket of `bracket_counts[k]` terms."""
    total = 0.0
    for summand in re.split(r"[-+~|]", expression):
        crossed = 0.0
        for factor in re.split(r"(?<!\*)\*(?!\*)|/|%in%", summand):
            size = math.prod((_count_power(part, bracket_counts) for part in factor.split(":")), start=1.0)
            # a * b is a + b + a:b.
            crossed = crossed + size + crossed * size
        total += crossed
    return total


def check_width(text: str) -> None:
    """Refuse too large a formula before it is parsed, which would expand (a + b + ...)**9 in full."""
    if len(text) > LONGEST:
        raise ModelError(f"The formula has {len(text):,} characters, and may have at most {LONGEST:,}.")
    bracket_counts: list[float] = []

    def collapse(match: re.Match[str]) -> str:
        function, inside = match.groups()
        bracket_counts.append(1.0 if function else _count_terms(inside, bracket_counts))
        return f" #{len(bracket_counts) - 1} "

    expression = re.sub(QUOTED + r"|\{[^{}]*\}", "x", text).replace("#", "x")
    depth = 0
    # Each pass counts the innermost brackets, and puts their numbers in their place.
    while True:
        expression, collapsed = re.subn(r"([\w.]*)\(([^()]*)\)", collapse, expression)
        if not collapsed or depth > _DEEPEST:
            break
        depth += 1
    # Zero times an infinite count is NaN, which must be refused too.
    if depth > _DEEPEST or not _count_terms(expression, bracket_counts) <= MOST_TERMS:
        raise ModelError(
            f"The formula expands to more than {MOST_TERMS} terms, or nests more than {_DEEPEST} deep. Use fewer "
            "interactions; a power of a number goes inside I()."
        )


def check_code(tree: ast.AST, quoted: Iterable[str], columns: Callable[[ast.AST], list[str]], shown: str) -> None:
    """Refuse a factor that holds anything but arithmetic, comparisons and the listed functions.

    `quoted` are the names that stood in backticks or in Q(), `columns` finds the columns of a node, and `shown` is the
    factor as the user wrote it.
    """

    def refuse(cause: str) -> ModelError:
        return ModelError(f"Cannot use {shown} in a formula: {cause}")

    if any(re.search(r"['\"`\\\n\r]", name) for name in quoted):
        raise refuse("inside a call, a column's name cannot hold quotation marks or a backslash. Rename it.")
    namespaces = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            _check_call(node, refuse)
        if not _is_allowed(node):
            raise refuse("only arithmetic, comparisons and the listed functions may run. Compute it as a column first.")
        if isinstance(node, ast.Name) and node.id in ("np", "contr") and id(node) not in namespaces:
            raise refuse(f"{node.id} is not a value.")
        if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes) and "_quoted" in str(node.value):
            raise refuse("text cannot hold backticks.")
        if isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_") or node.arg == "out"):
            raise refuse("that argument is not allowed.")
        if isinstance(node, ast.BinOp):
            _check_arithmetic(node, columns, refuse)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in _ATTRIBUTES
    return isinstance(node, _NODES)


def _size_arguments(call: ast.Call, keywords: Sequence[str]) -> list[ast.expr]:
    """Return the arguments that may set a smoother's size: all positional ones but the first, and these keywords."""
    return [*call.args[1:], *(keyword.value for keyword in call.keywords if keyword.arg in keywords)]


def _check_call(node: ast.Call, refuse: Callable[[str], ModelError]) -> None:
    name = ast.unparse(node.func)
    if name in _FROM_R:
        raise refuse(f"R's {name}() is written {_FROM_R[name]}.")
    if name not in _CALLABLE:
        allowed = listing([*FUNCTIONS, *EXACT_FUNCTIONS, *_TRANSFORMS], 60).replace("'", "")
        raise refuse(
            f"{name} is not one of the functions that may run.{suggestion(name, _CALLABLE)} They are {allowed}. "
            "Compute anything else as a column first."
        )
    if name == "Q":
        raise refuse("Q takes only a column's name, in quotation marks.")
    counts = _ARGUMENTS.get(name.removeprefix("np."))
    if counts and not (node.args and counts[0] - len(node.keywords) <= len(node.args) <= counts[-1]):
        noun = "arguments" if counts[-1] > 1 else "argument"
        raise refuse(f"{name} takes {counts[-1]} {noun}, not {len(node.args)}.")
    if name in _SMOOTHERS:
        for size in _size_arguments(node, ("df", "degree")):
            is_small = isinstance(size, ast.Constant) and isinstance(size.value, int) and size.value <= _LARGEST_DEGREE
            if not (is_small or isinstance(size, ast.List | ast.Tuple)):
                raise refuse(f"a degree or df must be a whole number of at most {_LARGEST_DEGREE}.")


def _is_numeric(node: ast.AST) -> bool:
    """Return whether no text or list can come out of an expression.

    Any function may hand back its first argument, and `where` its others.
    """
    if isinstance(node, ast.Call):
        passed = node.args if ast.unparse(node.func).endswith("where") else node.args[:1]
        return bool(passed) and all(map(_is_numeric, passed))
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float)
    return not isinstance(node, ast.List | ast.Tuple)


def _check_arithmetic(
    node: ast.BinOp, columns: Callable[[ast.AST], list[str]], refuse: Callable[[str], ModelError]
) -> None:
    """Refuse arithmetic on Python's own integers and sequences that could grow without end, as floats cannot."""
    if not (_is_numeric(node.left) and _is_numeric(node.right)):
        raise refuse("arithmetic is for numbers.")
    # Between whole numbers Python's ^ would run, and give their bitwise exclusive or.
    if isinstance(node.op, ast.BitXor):
        raise refuse("inside a call, a power is written with **, as in I(x**2).")
    if isinstance(node.op, ast.LShift | ast.MatMult):
        raise refuse("that operator is not allowed.")
    if isinstance(node.op, ast.Pow) and not columns(node):
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        small = isinstance(exponent, ast.Constant) and isinstance(exponent.value, int | float) and exponent.value <= 300
        if not small or any(isinstance(child, ast.Pow) for child in ast.walk(node.left)):
            raise refuse("write that power of a number out, as in 1e6.")


def smoother_columns(node: ast.AST) -> int | None:
    """Return about how many columns a spline or polynomial has, or None if `node` is neither."""
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in _SMOOTHERS):
        return None
    sizes = [1]
    for argument in _size_arguments(node, ("df", "degree", "knots")):
        if isinstance(argument, ast.List | ast.Tuple):
            sizes.append(len(argument.elts) + 1)
        elif isinstance(argument, ast.Constant) and isinstance(argument.value, int):
            sizes.append(argument.value)
    return max(sizes)


def check_coefficients(sizes: Sequence[int], levels: Mapping[str, int]) -> None:
    """Refuse too many coefficients, before the matrix is made.

    `sizes` holds each term's number of columns, and `levels` each categorical column's number of categories.
    """
    if sum(sizes) <= MOST_COEFFICIENTS:
        return
    message = f"The formula has about {sum(sizes):,} coefficients, and may have at most {MOST_COEFFICIENTS}."
    if levels:
        widest = max(levels, key=lambda name: levels[name])
        message += f" {widest!r} has {levels[widest]:,} categories: is it an id, or a number stored as text?"
    raise ModelError(message)
