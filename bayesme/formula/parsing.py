"""Parse a formula, and find and evaluate the columns that it names."""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.utils.stateful_transforms import stateful_transform

from bayesme.base.choices import since
from bayesme.base.exceptions import DataError, ModelError
from bayesme.data import table
from bayesme.formula import arithmetic, safety
from bayesme.formula.group_terms import split_groups, split_strata, strata_name
from bayesme.formula.natural_spline import natural_spline


def _learned_once(statistic: Callable[[Any], Any]) -> Any:
    """New rows get the value that the model's own rows gave."""

    def transform(values: Any, _state: Any = None) -> Any:
        if "value" not in _state:
            _state["value"] = statistic(values)
        return _state["value"]

    return stateful_transform(transform)


_learned = {name: _learned_once(getattr(np, name)) for name in ("mean", "median", "std")}
_learned_set = _learned_once(np.array)


@stateful_transform
def _isin(values: Any, among: Any, _state: Any = None) -> Any:
    return np.isin(values, _learned_set(among, _state=_state))


@stateful_transform
def _digitize(values: Any, edges: Any, _state: Any = None) -> Any:
    return np.digitize(values, _learned_set(edges, _state=_state))


PLAIN = {name: getattr(np, name) for name in (*safety.FUNCTIONS, *safety.EXACT_FUNCTIONS)}
_FUNCTIONS = PLAIN | _learned | {"isin": _isin, "digitize": _digitize}
_CONTEXT = _FUNCTIONS | {
    "np": SimpleNamespace(**_FUNCTIONS, pi=np.pi, e=np.e, inf=np.inf),
    "ns": natural_spline,
    arithmetic.AS_NUMBER: arithmetic.as_number,
}
_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
WHICH_WEIGHTS = (
    "Weights are of two kinds. If a row stands for several identical units, pass frequency='n' to ErrorRegression. If "
    "they are a survey's sampling weights, pass survey=bm.Survey(weights='w') to it or to PooledRegression."
)
_REFUSED = {
    r"\b(cens|censored)\(": "Write a censored time to an event as Surv(time, event).",
    r"~.*\bSurv\(|[^\s].*\bSurv\(": "Surv() is the whole of the outcome, as in 'Surv(time, event) ~ x'.",
    r"\b(frailty|cluster)\(": "Write a frailty as (1 | site). For clustered errors, pass survey=bm.Survey(psu='site').",
    r"\b(weights|weighted)\(": WHICH_WEIGHTS,
    r"\b(me|mi)\(": "Write the covariate by its plain name, and describe its error in errors=.",
    r"\bBoundary\.knots\b": "R's Boundary.knots = c(a, b) is written boundary_knots=[a, b].",
    r"\btrials\(": "Write a binomial outcome as proportion(successes, trials).",
}


class Code:
    """One factor of a formula as a syntax tree, in which any column is a plain name."""

    def __init__(self, text: str) -> None:
        self._quoted: dict[str, str] = {}

        def alias(column: str) -> str:
            name = f"_quoted{len(self._quoted)}_"
            self._quoted[name] = column
            return name

        class Unquote(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                match node:
                    case ast.Call(ast.Name("Q"), [ast.Constant(str(column))], []) if "_quoted" not in column:
                        return ast.Name(alias(column), ast.Load())
                return self.generic_visit(node)

        bare = re.sub(r"`([^`]+)`", lambda match: alias(match[1]), text)
        self.tree: ast.expr = Unquote().visit(ast.parse(bare, mode="eval").body)

    def column(self, node: ast.AST) -> str | None:
        """The column that `node` names, if it is a name."""
        return self._quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def columns(self, node: ast.AST | None = None) -> list[str]:
        nodes = list(ast.walk(node or self.tree))
        called = [child.func for child in nodes if isinstance(child, ast.Call)]
        names = (self.column(child) for child in nodes if child not in called)
        return list(dict.fromkeys(name for name in names if name and name not in _NOT_COLUMNS))

    def text(self, node: ast.AST) -> str:
        return re.sub(r"_quoted\d+_", lambda match: f"`{self._quoted[match[0]]}`", ast.unparse(node))

    @property
    def label(self) -> str:
        """The column's plain name, or else the expression."""
        return self.column(self.tree) or self.text(self.tree)

    def call(self, *names: str) -> list[ast.expr] | None:
        """The arguments, if the whole is a call of one of these functions."""
        tree = self.tree
        return tree.args if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") in names else None


def factor_code(factor: Factor) -> Code:
    return Code(f"`{factor.expr}`" if factor.eval_method == Factor.EvalMethod.LOOKUP else factor.expr)


def _codes(terms: Iterable[Term]) -> list[Code]:
    return [factor_code(factor) for term in terms for factor in term.factors]


def columns_in(codes: Iterable[Code]) -> list[str]:
    return list(dict.fromkeys(name for code in codes for name in code.columns()))


@dataclass(frozen=True)
class GroupTerm:
    """A term such as (1 + x | site)."""

    terms: "Formula"
    columns: tuple[str, ...]
    """Those of its ids."""
    correlated: bool

    @property
    def factor(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        return f"({self.terms.text.lstrip('~').strip()} {'|' if self.correlated else '||'} {self.factor})"


@dataclass(frozen=True)
class Formula:
    """A parsed `outcome ~ terms`."""

    text: str
    left: tuple[Term, ...]
    terms: tuple[Term, ...]
    groups: tuple[GroupTerm, ...] = ()
    strata: tuple[str, ...] = ()
    """The columns of strata(), which stands among the terms as one column named `strata_term`."""

    @classmethod
    def parse(cls, text: Any, *, outcome: bool = True, groups: bool = False) -> "Formula":
        """Group effects are refused unless the caller can take `groups`."""
        example = "'y ~ x + z'" if outcome else "'~ x + z'"
        if not isinstance(text, str):
            raise ModelError(f"The formula must be text such as {example}, not a {type(text).__name__}.")
        bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "_", text)
        for pattern, reason in _REFUSED.items():
            if re.search(pattern, bare):
                raise ModelError(f"Cannot use the formula {text!r}. {reason}")
        safety.check_width(text)
        fixed, found = split_groups(text)
        grouped = tuple(GroupTerm(cls.parse(f"~{own}", outcome=False), *rest) for own, *rest in found)  # type: ignore[arg-type]
        if grouped and not groups:
            raise ModelError(
                f"Cannot use {grouped[0]} in {text!r}: group effects are for the formulas of ErrorRegression and "
                f"PooledRegression. C({grouped[0].columns[-1]}) gives fixed ones."
            )
        fixed, strata = split_strata(fixed)
        if strata and not text.lstrip().startswith("Surv("):
            raise ModelError(
                f"In {text!r}, strata() needs an outcome such as Surv(time, event). For matched sets, use "
                f"bm.LabCalibration(matched_set={strata[0]!r}), which is conditional logistic regression. For a few "
                f"large strata write C({strata[0]}); with small ones that inflates odds ratios."
            )
        try:
            parsed = formulaic.Formula(fixed)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
            raise ModelError(
                f"Cannot read the formula {text!r}: {cause}. Write it as {example}, naming every covariate, "
                "with backticks around a name that has spaces."
            ) from error
        left, right = getattr(parsed, "lhs", SimpleFormula([])), getattr(parsed, "rhs", parsed)
        if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula) or bool(len(left)) != outcome:
            raise ModelError(f"The formula {text!r} does not have the form {example}.")
        if any(len(term.factors) > 1 for term in left):
            raise ModelError(f"In the formula {text!r}, put arithmetic on the outcome inside I(), as I(a * b).")
        for factor in (factor for term in (*left, *right) for factor in term.factors):
            try:
                code = factor_code(factor)
            except (SyntaxError, RecursionError) as error:
                raise ModelError(f"Cannot read {factor.expr} in the formula. Check its quotation marks.") from error
            if factor.eval_method != Factor.EvalMethod.LOOKUP:
                safety.check_code(code.tree, code._quoted.values(), code.columns, factor.expr)
            elif code.column(code.tree) != factor.expr:
                raise ModelError(f"Cannot use {factor.expr} in a formula: a name cannot hold a backtick. Rename it.")
        return cls(text, tuple(left), tuple(right), grouped, strata)

    def refuse_lost_arithmetic(self) -> None:
        """Refuse a power, a product or a difference that stands outside I(), and so would vanish."""
        arithmetic.refuse_lost_arithmetic(split_strata(split_groups(self.text)[0])[0], self.text)

    @property
    def is_survival(self) -> bool:
        return bool(self.left) and self.outcomes[0].call("Surv") is not None

    @property
    def strata_term(self) -> str:
        return strata_name(self.strata)

    def plus(self, name: str) -> "Formula":
        """Return it with one more column as a term."""
        return replace(self, terms=(*self.terms, Term([Factor(name, eval_method="lookup")])))

    @property
    def outcomes(self) -> list[Code]:
        return _codes(self.left)

    @property
    def covariates(self) -> list[str]:
        return columns_in(_codes(self.terms))

    @property
    def ids(self) -> list[str]:
        """The columns that name groups."""
        return list(dict.fromkeys(name for own in self.groups for name in own.columns))

    @property
    def all_covariates(self) -> list[str]:
        """With those whose slopes differ by group."""
        return list(dict.fromkeys([*self.covariates, *(name for own in self.groups for name in own.terms.covariates)]))

    @property
    def columns(self) -> list[str]:
        """Every column that it names: the outcome's, the covariates, the ids and the strata."""
        return [*columns_in(self.outcomes), *self.all_covariates, *self.ids, *self.strata]

    def without(self, names: Collection[str]) -> "Formula":
        """An intercept, the terms that hold none of `names`, and any covariate that appears only beside them."""
        codes = {term: _codes([term]) for term in self.terms}
        offsets = columns_in(code for own in codes.values() for code in own if code.call("offset"))
        terms = [term for term, own in codes.items() if not {*names, *offsets} & set(columns_in(own))]
        rest = [name for name in self.covariates if name not in [*names, *offsets, *columns_in(_codes(terms))]]
        terms += [Term([Factor(name, eval_method="lookup")]) for name in rest]
        return Formula(self.text, (), tuple(dict.fromkeys([Term([Factor("1", eval_method="literal")]), *terms])))

    def partners(self, name: str) -> set[str]:
        """The other columns of every term that holds this one."""
        return {other for term in self.terms if name in (own := columns_in(_codes([term]))) for other in own} - {name}

    @property
    def declared(self) -> set[str]:
        """The columns inside C(), which are categories whatever they hold."""
        calls = [
            (code, node) for code in _codes(self.terms) for node in ast.walk(code.tree) if isinstance(node, ast.Call)
        ]
        return {name for code, call in calls if getattr(call.func, "id", "") == "C" for name in code.columns(call)}

    def covariate_frame(self, frame: pd.DataFrame, latent: Collection[str] = ()) -> pd.DataFrame:
        """The exactly measured covariates, each checked, under the frame's own index."""
        declared = self.declared
        names = [name for name in self.covariates if name not in latent]
        columns = {name: table.covariate(frame, name, categorical=name in declared) for name in names}
        plain, levels, sizes = table.like(frame, columns), dict[str, int](), list[int]()
        for term in self.terms:
            size = 1
            # A comparison, as in I(site == 'a'), is one column however many categories there are.
            for code in _codes([term]):
                inner = call[0] if (call := code.call("C")) else code.tree
                if (name := code.column(inner)) in columns:
                    if name in declared or hasattr(columns[name], "categories"):
                        levels[name] = pd.Series(columns[name]).nunique()
                elif call and set(code.columns(inner)) <= set(columns):
                    name = code.text(inner)
                    levels[name] = _count_values(name, plain)
                smooth = safety.smoother_columns(code.tree) if since(6) else None
                size *= smooth or max(1, levels.get(name or "", 2) - 1)
            sizes.append(size)
        safety.check_coefficients(sizes, levels)
        return plain


def _count_values(expression: str, frame: pd.DataFrame) -> int:
    """Return how many values it takes, without making a column for each."""
    numbered = {"_numbered_": lambda values: pd.factorize(np.asarray(values))[0]}
    return int(model_matrix([as_term(f"_numbered_({expression})")], frame, numbered).iloc[:, 0].nunique())


def _counting_truth_values(terms: Sequence[Term], frame: pd.DataFrame) -> tuple[list[Term], dict[str, str]]:
    """Return the terms with truth values made numbers before any sum, and each rewritten factor's own spelling."""
    spellings: dict[str, str] = {}

    def rewritten(factor: Factor) -> Factor:
        if factor.eval_method != Factor.EvalMethod.PYTHON:
            return factor
        code = factor_code(factor)
        truth_columns = [name for name in code.columns() if name in frame and frame[name].dtype == bool]
        names = [node.id for node in ast.walk(code.tree) if code.column(node) in truth_columns]  # type: ignore[attr-defined]
        if not arithmetic.count_truth_values(code.tree, names):
            return factor
        spellings[code.text(code.tree)] = factor.expr
        return Factor(code.text(code.tree), eval_method="python")

    return [Term(map(rewritten, term.factors)) for term in terms], spellings


def model_matrix(spec: Any, frame: pd.DataFrame, functions: Mapping[str, Any] | None = None) -> Any:
    """formulaic's matrix for a list of terms or for an earlier matrix's spec, with no row dropped."""
    spellings: dict[str, str] = {}
    if isinstance(spec, Sequence):
        if since(6):
            spec, spellings = _counting_truth_values(spec, frame)
        spec = formulaic.ModelSpec(formula=SimpleFormula(spec, _ordering="none"), na_action="ignore")
    # formulaic aligns on the index, which may repeat; and it counts rows only by the columns that it is given.
    plain = frame.reset_index(drop=True).assign(_row_=0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = spec.get_model_matrix(plain, context={**_CONTEXT, **(functions or {})})
        except DataMismatchWarning as error:
            raise DataError(f"{str(error).split('. ')[0]}. Use only categories that the model has seen.") from error
        except (FormulaicError, ValueError, TypeError, AttributeError) as error:
            raise ModelError(f"Cannot evaluate the formula. {str(error).splitlines()[0]}") from error
    for rewritten, spelling in spellings.items():
        matrix.columns = [name.replace(rewritten, spelling) for name in matrix.columns]
    return matrix


def as_term(text: str) -> Term:
    return Term([Factor(text, eval_method="python")])


def finite(matrix: Any, frame: pd.DataFrame) -> Any:
    """A model matrix as floats, refusing a term that cannot be computed for some row."""
    values = np.asarray(matrix, dtype=float).reshape(len(frame), -1)
    for name, column in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(column).all():
            raise DataError(
                f"{name} is not finite in {table.rows(frame, ~np.isfinite(column))}, as with the log of zero or of "
                "a negative number. Correct those rows, or use another transform."
            )
    return values


def outcome_numbers(code: Code, node: ast.AST, frame: pd.DataFrame) -> Any:
    """A numeric outcome, or a part of one, such as y or log(y)."""
    if (name := code.column(node)) is not None:
        return table.numbers(frame, name)
    compares = any(isinstance(child, ast.Compare) or getattr(child, "id", "") == "isin" for child in ast.walk(node))
    columns = {
        name: pd.Categorical(frame[name]) if compares and table.is_text(frame[name]) else table.numbers(frame, name)
        for name in code.columns(node)
    }
    matrix = model_matrix([as_term(code.text(node))], table.like(frame, columns))
    if matrix.shape[1] != 1:
        raise ModelError(f"The outcome {code.text(node)} is not one number for each row. Make it a column first.")
    return finite(matrix, frame)[:, 0]
