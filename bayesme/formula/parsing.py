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

from bayesme.base.exceptions import DataError, ModelError
from bayesme.data import source, table
from bayesme.formula import arithmetic, safety
from bayesme.formula.group_terms import QUOTED, split_groups, split_strata, strata_name
from bayesme.formula.natural_spline import natural_spline


def _learned_once(statistic: Callable[[Any], Any]) -> Any:
    """Return a transform that gives new rows the statistic of the model's own rows."""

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
        """Return the column that `node` names, or None if it is not a name."""
        return self._quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def columns(self, node: ast.AST | None = None) -> list[str]:
        """Return the columns that `node` uses, or by default the whole factor, each once."""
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
        """Return the arguments if the whole factor is a call of one of these functions, and otherwise None."""
        if isinstance(self.tree, ast.Call) and getattr(self.tree.func, "id", "") in names:
            return self.tree.args
        return None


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
    """The columns that hold the groups' ids."""
    correlated: bool

    @property
    def factor(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        terms = self.terms.text.lstrip("~").strip()
        bar = "|" if self.correlated else "||"
        return f"({terms} {bar} {self.factor})"


def _example(outcome: bool) -> str:
    return "'y ~ x + z'" if outcome else "'~ x + z'"


def _refuse_foreign_syntax(text: str) -> None:
    """Refuse what other packages write in a formula, and say how it is written here."""
    unquoted = re.sub(QUOTED, "_", text)
    for pattern, reason in _REFUSED.items():
        if re.search(pattern, unquoted):
            raise ModelError(f"Cannot use the formula {text!r}. {reason}")


def _parse_sides(fixed: str, text: str, outcome: bool) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Return the terms on the left and on the right of `fixed`, which is the user's `text` without its groups."""
    example = _example(outcome)
    try:
        parsed = formulaic.Formula(fixed)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        cause = str(error).splitlines()[0].split(". ")[0].rstrip(".")
        raise ModelError(
            f"Cannot read the formula {text!r}: {cause}. Write it as {example}, naming every covariate, "
            "with backticks around a name that has spaces."
        ) from error
    left = getattr(parsed, "lhs", SimpleFormula([]))
    right = getattr(parsed, "rhs", parsed)
    if not isinstance(left, SimpleFormula) or not isinstance(right, SimpleFormula) or bool(len(left)) != outcome:
        raise ModelError(f"The formula {text!r} does not have the form {example}.")
    if any(len(term.factors) > 1 for term in left):
        raise ModelError(f"In the formula {text!r}, put arithmetic on the outcome inside I(), as I(a * b).")
    return tuple(left), tuple(right)


def check_factor(factor: Factor) -> None:
    """Refuse a factor that cannot be read, or that is not safe to run."""
    try:
        code = factor_code(factor)
    except (SyntaxError, RecursionError) as error:
        raise ModelError(f"Cannot read {factor.expr} in the formula. Check its quotation marks.") from error
    if factor.eval_method != Factor.EvalMethod.LOOKUP:
        safety.check_code(code.tree, code._quoted.values(), code.columns, factor.expr)
    elif code.column(code.tree) != factor.expr:
        raise ModelError(f"Cannot use {factor.expr} in a formula: a name cannot hold a backtick. Rename it.")


def _column_term(name: str) -> Term:
    return Term([Factor(name, eval_method="lookup")])


def _columns_of(term: Term) -> list[str]:
    return columns_in(_codes([term]))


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
        """Parse and check a formula. Group effects are refused unless the caller can take `groups`."""
        if not isinstance(text, str):
            raise ModelError(f"The formula must be text such as {_example(outcome)}, not a {type(text).__name__}.")
        _refuse_foreign_syntax(text)
        safety.check_width(text)
        fixed, group_texts = split_groups(text)
        grouped = tuple(
            GroupTerm(cls.parse(f"~{group.terms}", outcome=False), group.columns, group.correlated)
            for group in group_texts
        )
        if grouped and not groups:
            raise ModelError(
                f"Cannot use {grouped[0]} in {text!r}: group effects are for the formulas of ErrorRegression and "
                f"PooledRegression. C({grouped[0].columns[-1]}) gives fixed ones."
            )
        fixed, strata = split_strata(fixed)
        if strata and not text.lstrip().startswith("Surv("):
            raise ModelError(
                f"In {text!r}, strata() needs an outcome such as Surv(time, event). For matched sets, use "
                f"matched_set={strata[0]!r}, with one column of ids. For a few "
                f"large strata write C({strata[0]}); with small ones that inflates odds ratios."
            )
        left, right = _parse_sides(fixed, text, outcome)
        for term in (*left, *right):
            for factor in term.factors:
                check_factor(factor)
        return cls(text, left, right, grouped, strata)

    def refuse_lost_arithmetic(self) -> None:
        """Refuse a power, a product or a difference that stands outside I(), and so would vanish."""
        fixed, _ = split_groups(self.text)
        fixed, _ = split_strata(fixed)
        arithmetic.refuse_lost_arithmetic(fixed, self.text)

    @property
    def is_survival(self) -> bool:
        return bool(self.left) and self.outcomes[0].call("Surv") is not None

    @property
    def strata_term(self) -> str:
        return strata_name(self.strata)

    def plus(self, name: str) -> "Formula":
        """Return the formula with one more column as a term."""
        return replace(self, terms=(*self.terms, _column_term(name)))

    @property
    def outcomes(self) -> list[Code]:
        return _codes(self.left)

    @property
    def covariates(self) -> list[str]:
        return columns_in(_codes(self.terms))

    @property
    def ids(self) -> list[str]:
        """The columns that name groups."""
        return list(dict.fromkeys(name for group in self.groups for name in group.columns))

    @property
    def all_covariates(self) -> list[str]:
        """The covariates, together with those whose slopes differ by group."""
        in_groups = [name for group in self.groups for name in group.terms.covariates]
        return list(dict.fromkeys([*self.covariates, *in_groups]))

    @property
    def columns(self) -> list[str]:
        """Every column that the formula names: the outcome's, the covariates, the ids and the strata."""
        return [*columns_in(self.outcomes), *self.all_covariates, *self.ids, *self.strata]

    def without(self, names: Collection[str]) -> "Formula":
        """Return a formula with no outcome, and with none of `names` or of the offsets' columns.

        It has an intercept, the terms that hold none of those, and any covariate that appears only beside them.
        """
        offsets = columns_in(code for code in _codes(self.terms) if code.call("offset"))
        excluded = {*names, *offsets}
        kept = [term for term in self.terms if excluded.isdisjoint(_columns_of(term))]
        accounted_for = excluded.union(columns_in(_codes(kept)))
        main_effects = [_column_term(name) for name in self.covariates if name not in accounted_for]
        intercept = Term([Factor("1", eval_method="literal")])
        return Formula(self.text, (), tuple(dict.fromkeys([intercept, *kept, *main_effects])))

    def partners(self, name: str) -> set[str]:
        """Return the other columns of every term that holds this column."""
        partners: set[str] = set()
        for term in self.terms:
            columns = _columns_of(term)
            if name in columns:
                partners.update(columns)
        return partners - {name}

    @property
    def declared(self) -> set[str]:
        """The columns inside C(), which are categories whatever they hold."""
        names: set[str] = set()
        for code in _codes(self.terms):
            for node in ast.walk(code.tree):
                if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C":
                    names.update(code.columns(node))
        return names

    def covariate_frame(self, frame: pd.DataFrame, latent: Collection[str] = ()) -> pd.DataFrame:
        """Return the exactly measured covariates, each checked, under the frame's own index."""
        declared = self.declared
        names = [name for name in self.covariates if name not in latent]
        columns = {name: table.covariate(frame, name, categorical=name in declared) for name in names}
        covariates = table.like(frame, columns)
        levels: dict[str, int] = {}
        sizes = []
        for term in self.terms:
            size = 1
            # A comparison, as in I(site == 'a'), is one column however many categories there are.
            for code in _codes([term]):
                categorised = code.call("C")
                inner = categorised[0] if categorised else code.tree
                name = code.column(inner)
                if name in columns:
                    if name in declared or hasattr(columns[name], "categories"):
                        levels[name] = pd.Series(columns[name]).nunique()
                elif categorised and set(code.columns(inner)) <= set(columns):
                    name = code.text(inner)
                    levels[name] = _count_values(name, covariates)
                smooth = None if source.takes_formulas_as_written(frame) else safety.smoother_columns(code.tree)
                size *= smooth or max(1, levels.get(name or "", 2) - 1)
            sizes.append(size)
        safety.check_coefficients(sizes, levels)
        return covariates


def _count_values(expression: str, frame: pd.DataFrame) -> int:
    """Return how many distinct values an expression takes, without making a column for each."""
    functions = {"_numbered_": lambda values: pd.factorize(np.asarray(values))[0]}
    matrix = model_matrix([as_term(f"_numbered_({expression})")], frame, functions)
    return int(matrix.iloc[:, 0].nunique())


def _counting_truth_values(terms: Sequence[Term], frame: pd.DataFrame) -> tuple[list[Term], dict[str, str]]:
    """Return the terms with truth values made numbers before any sum, and each rewritten factor's own spelling."""
    spellings: dict[str, str] = {}

    def rewritten(factor: Factor) -> Factor:
        if factor.eval_method != Factor.EvalMethod.PYTHON:
            return factor
        code = factor_code(factor)
        truth_columns = [name for name in code.columns() if name in frame and frame[name].dtype == bool]
        name_nodes = [node for node in ast.walk(code.tree) if isinstance(node, ast.Name)]
        names = [node.id for node in name_nodes if code.column(node) in truth_columns]
        if not arithmetic.count_truth_values(code.tree, names):
            return factor
        spellings[code.text(code.tree)] = factor.expr
        return Factor(code.text(code.tree), eval_method="python")

    return [Term(map(rewritten, term.factors)) for term in terms], spellings


def model_matrix(spec: Any, frame: pd.DataFrame, functions: Mapping[str, Any] | None = None) -> Any:
    """Return formulaic's matrix for a list of terms or for an earlier matrix's spec, with no row dropped."""
    spellings: dict[str, str] = {}
    if isinstance(spec, Sequence):
        if not source.takes_formulas_as_written(frame):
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
    """Return a model matrix as floats, refusing a term that cannot be computed for some row."""
    values = np.asarray(matrix, dtype=float).reshape(len(frame), -1)
    for name, column in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(column).all():
            raise DataError(
                f"{name} is not finite in {table.rows(frame, ~np.isfinite(column))}, as with the log of zero or of "
                "a negative number. Correct those rows, or use another transform."
            )
    return values


def outcome_numbers(code: Code, node: ast.AST, frame: pd.DataFrame) -> Any:
    """Return the values of a numeric outcome, or of a part of one, such as y or log(y)."""
    column = code.column(node)
    if column is not None:
        return table.numbers(frame, column)
    compares = any(isinstance(child, ast.Compare) or getattr(child, "id", "") == "isin" for child in ast.walk(node))
    columns = {
        name: pd.Categorical(frame[name]) if compares and table.is_text(frame[name]) else table.numbers(frame, name)
        for name in code.columns(node)
    }
    matrix = model_matrix([as_term(code.text(node))], table.like(frame, columns))
    if matrix.shape[1] != 1:
        raise ModelError(f"The outcome {code.text(node)} is not one number for each row. Make it a column first.")
    return finite(matrix, frame)[:, 0]
