"""A formula's design matrix as a function of the true values."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.data import source, table
from bayesme.formula import features
from bayesme.formula.domain import Domain, find_domain
from bayesme.formula.features import Basis, Translator
from bayesme.formula.parsing import Code, Formula, factor_code, finite, model_matrix
from bayesme.formula.true_categories import combinations, factorise

type Mix = dict[str, float]
"""A weighted sum of features: each one's weight, under its text."""


class _Column(NamedTuple):
    """A column of the design matrix: a column of formulaic's exact matrix, times a mix of features."""

    combination: int
    """The combination of true categories at which the exact matrix is taken."""
    position: int
    mix: Mix


def filled(readings: Array, domain: Domain) -> Array:
    """Return the readings with the missing or unusable ones replaced by quantiles of the rest, to place knots on."""
    usable = domain.contains(readings)
    count = int((~usable).sum())
    result = readings.copy()
    result[~usable] = np.quantile(readings[usable], (np.arange(count) + 0.5) / max(count, 1))
    return result


def _split_offsets(formula: Formula) -> tuple[list[Term], list[Code]]:
    """Return the terms that have coefficients, and the calls of offset()."""
    terms = []
    offsets = []
    for term in formula.terms:
        arguments = [factor_code(factor).call("offset") for factor in term.factors]
        if not any(arguments):
            terms.append(term)
        elif len(arguments) > 1 or len(arguments[0] or []) > 1:
            raise ModelError(f"In {term}, write the offset as a term of its own: + offset(log(time)).")
        else:
            offsets.append(factor_code(term.factors[0]))
    if not terms:
        raise ModelError(f"The formula {formula.text!r} has no coefficient to estimate. Add a term.")
    return terms, offsets


def _translate(
    translator: Translator, factors: Mapping[str, Code], offsets: Sequence[Code]
) -> tuple[dict[str, Basis], list[str]]:
    """Return the basis of each error-prone factor, and the feature of each offset."""
    bases = {expr: translator.basis(code) for expr, code in factors.items()}
    offset_features = [translator.source(code, (code.call("offset") or [])[0]) for code in offsets]
    return bases, offset_features


def _all_features(bases: Mapping[str, Basis], offset_features: Sequence[str]) -> tuple[str, ...]:
    in_bases = [feature for basis in bases.values() for feature in basis.features]
    return tuple(dict.fromkeys([*offset_features, *in_bases]))


def _times_column(mix: Mix, basis: Basis, column: int) -> Mix:
    """Multiply out the product of a mix and one column of a basis."""
    result: Mix = {}
    for feature, weight in mix.items():
        for basis_feature, basis_weight in zip(basis.features, basis.mix[:, column], strict=True):
            joined = " * ".join(part for part in (feature, basis_feature) if part != "1.0") or "1.0"
            result[joined] = result.get(joined, 0.0) + weight * basis_weight
    return result


def _with_stand_ins(term: Term, stand_ins: Mapping[str, str]) -> Term:
    return Term(
        Factor(stand_ins[factor.expr], eval_method="lookup") if factor.expr in stand_ins else factor
        for factor in term.factors
    )


def _expand_stand_ins(
    exact_columns: Sequence[tuple[str, _Column]], stand_ins: Mapping[str, str], bases: Mapping[str, Basis]
) -> dict[str, _Column]:
    """Return the design's columns by name: an exact column gives one for each choice among its bases' columns."""
    columns = {}
    for exact_name, exact_column in exact_columns:
        factors = [expr for expr in bases if stand_ins[expr] in exact_name]
        for choice in product(*(range(len(bases[expr].suffixes)) for expr in factors)):
            name = exact_name
            mix = exact_column.mix
            for expr, position in zip(factors, choice, strict=True):
                name = name.replace(stand_ins[expr], expr + bases[expr].suffixes[position])
                mix = _times_column(mix, bases[expr], position)
            columns[name] = _Column(exact_column.combination, exact_column.position, mix)
    return columns


class DesignMatrix:
    """Column c of row i is exact[i, c] times the sum over features f of mix[f, c] * feature_f(true values).

    The last column is the sum of the offsets, whose coefficient is one. A true value that has `levels` is the number
    of one of them.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        readings: Mapping[str, Array] | None = None,
        levels: Mapping[str, Any] | None = None,
        knot_values: Sequence[Array] | None = None,
    ) -> None:
        if not source.takes_formulas_as_written(frame):
            formula.refuse_lost_arithmetic()
        readings = readings or {}
        self.formula = formula
        self.latent = list(readings)
        self.levels = dict(levels or {})
        self._training = formula.covariate_frame(frame, self.latent)
        terms, offsets = _split_offsets(formula)
        # The factors that formulaic codes itself, each with its true category; and those that become features.
        self._coded, translated = self._error_prone_factors(terms)

        # Knots are placed on values within the domains, so a draft that has no knots finds the domains first.
        draft = Translator(self.latent, self._training, None, self.levels)
        draft_features = _all_features(*_translate(draft, translated, offsets))
        embedded = draft.embedded_values(self._training)
        self.domains = [
            Domain() if name in self.levels else find_domain(draft_features, index, readings, embedded)
            for index, name in enumerate(readings)
        ]
        self.typical: list[Array] = []
        for name, domain in zip(readings, self.domains, strict=True):
            values = filled(readings[name], domain)
            self.typical.append(np.round(values) if name in self.levels else values)

        self.knot_values: Sequence[Array] | None = None
        """The true values on which any knots, centres and scales were placed: by default, the typical ones."""
        if readings and draft.learns:
            self.knot_values = self.typical if knot_values is None else knot_values
        learned = self.knot_values or self.typical
        self._translator = Translator(self.latent, self._training, learned, self.levels)
        bases, offset_features = _translate(self._translator, translated, offsets)
        self.factors = _all_features(bases, offset_features)
        """The features before any interaction multiplies them."""
        self.has_offset = bool(offset_features)
        self._assemble(terms, bases, offset_features, learned)

    def _error_prone_factors(self, terms: Sequence[Term]) -> tuple[dict[str, str], dict[str, Code]]:
        """Return the factors that hold one true category alone, each with its name; and the other error-prone ones."""
        categorical = [
            name
            for name, levels in self.levels.items()
            if hasattr(levels, "categories") or name in self.formula.declared
        ]
        codes = {factor.expr: factor_code(factor) for term in terms for factor in term.factors}
        coded = {}
        translated = {}
        for expr, code in codes.items():
            columns = code.columns()
            if set(columns).isdisjoint(self.latent):
                continue
            if len(columns) == 1 and columns[0] in categorical:
                coded[expr] = columns[0]
            else:
                translated[expr] = code
        return coded, translated

    def _assemble(
        self, terms: Sequence[Term], bases: Mapping[str, Basis], offsets: Sequence[str], typical: Sequence[Array]
    ) -> None:
        """Let formulaic code the exact factors, with a column of ones standing for each error-prone one."""
        stand_ins = {expr: f"_true{i}_" for i, expr in enumerate(bases)}
        self._ones = dict.fromkeys(stand_ins.values(), 1.0)
        true_columns = {
            name: self.levels[name][values.astype(int)] if name in self.levels else values
            for name, values in zip(self.latent, typical, strict=True)
        }
        frame = self._training.assign(**true_columns)
        exact = model_matrix([_with_stand_ins(term, stand_ins) for term in terms], frame.assign(**self._ones))
        self._spec = exact.model_spec
        self._combinations = combinations({name: self.levels[name] for name in self._coded.values()})
        exact_columns = self._exact_columns(exact.columns)
        for name, values in self._training.items():
            if table.is_text(values) and values.nunique() < 2:
                raise DataError(f"Column {name!r} is constant, {values.iloc[0]!r} in every row. Leave it out.")
        by_name = _expand_stand_ins(exact_columns, stand_ins, bases)

        reference = model_matrix(terms, frame) if bases else exact
        self.names: list[str] = list(reference.columns)
        self.has_intercept = "Intercept" in self.names
        # A column that the translation lacks is zero here, and is refused below.
        self._columns = [by_name.get(name, _Column(0, 0, {})) for name in self.names]
        self._labels = [self._exact_label(exact.columns[column.position]) for column in self._columns]
        offset_mix = {offset: float(offsets.count(offset)) for offset in offsets}
        mixes = [*(column.mix for column in self._columns), offset_mix]
        self.features = tuple(dict.fromkeys(["1.0", *(feature for mix in mixes for feature in mix)]))
        self.mix = np.array([[mix.get(feature, 0.0) for mix in mixes] for feature in self.features])
        self.inputs = self._inputs(self._training)
        self._check_translation(finite(reference, self._training), typical)

    def _exact_columns(self, names: Sequence[str]) -> list[tuple[str, _Column]]:
        """Return the columns of formulaic's exact matrix, with their names. Their mixes hold only true categories."""
        if not self._coded:
            return [(name, _Column(0, position, {"1.0": 1.0})) for position, name in enumerate(names)]
        categorical = list(dict.fromkeys(self._coded.values()))
        sizes = [len(self.levels[name]) for name in categorical]
        indices = [self.latent.index(name) for name in categorical]
        matrices = [self._exact(self._training, combination) for combination in range(len(self._combinations))]
        columns = []
        for position, name in enumerate(names):
            combination, mix = factorise(np.array([matrix[:, position] for matrix in matrices]), sizes, indices)
            columns.append((name, _Column(combination, position, mix)))
        return columns

    def _exact_label(self, name: str) -> str:
        """Return the name of a column of the exact matrix without its error-prone factors."""
        error_prone = (*self._ones, *self._coded)
        category_prefixes = tuple(f"{expr}[" for expr in self._coded)
        parts = [part for part in name.split(":") if part not in error_prone and not part.startswith(category_prefixes)]
        return ":".join(parts)

    def _check_translation(self, expected: Array, typical: Sequence[Array]) -> None:
        """Hold the translation to formulaic's own matrix, so that an odd term is refused and never misread."""
        error = np.abs(self.matrix(self.inputs, typical)[:-1].T - expected).max(axis=0)
        agrees = error <= 1e-6 * np.abs(expected).max(axis=0)
        if not agrees.all():
            wrong = listing(np.array(self.names)[~agrees].tolist(), 3)
            raise ModelError(f"Cannot write {wrong} in terms of the true value. Use plainer arithmetic, inside I().")

    def _exact(self, frame: pd.DataFrame, combination: int) -> Array:
        """Return formulaic's matrix with the true categories at one of their combinations."""
        held = {name: self.levels[name][np.full(len(frame), k)] for name, k in self._combinations[combination].items()}
        return finite(model_matrix(self._spec, frame.assign(**self._ones, **held)), frame)

    def _inputs(self, frame: pd.DataFrame) -> dict[str, Array]:
        needed = {column.combination for column in self._columns}
        matrices = {combination: self._exact(frame, combination) for combination in needed}
        columns = [matrices[column.combination][:, column.position] for column in self._columns]
        exact = np.column_stack([*columns, np.ones(len(frame))])
        return {"exact": exact, "embedded": self._translator.embedded_values(frame)}

    def inputs_for(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return the exact part of the matrix for new rows, coded as the model's own were."""
        table.require(frame, self._training.columns, "The formula")
        table.complete(frame, {name: frame[name].isna() for name in self._training.columns}, None)
        new = table.like(frame, {})
        for name, known in self._training.items():
            if not table.is_text(known):
                numbers = table.numbers(frame, name)
                new[name] = numbers if known.dtype == float else frame[name].to_numpy()
                continue
            levels = known.cat.categories
            given = frame[name].astype(str if pd.api.types.is_string_dtype(levels) else object)
            unseen = ~given.isin(levels)
            if unseen.any():
                raise DataError(
                    f"Column {name!r} has a category that the model has not seen, in "
                    f"{table.rows(frame, unseen, name)}. It knows {listing(levels)}."
                )
            new[name] = pd.Categorical(given, dtype=known.dtype)
        return self._inputs(new)

    def feature_values(self, inputs: Mapping[str, Array], true_values: Sequence[Array]) -> Array:
        """Return the features as (..., features, rows), for true values of (..., rows)."""
        values = [features.evaluate(feature, true_values, inputs["embedded"]) for feature in self.features]
        # The ones and the true values are there only to give their shape to the features, some of which are constants.
        broadcast = np.broadcast_arrays(inputs["exact"][:, -1], *true_values, *values)
        return np.stack(broadcast[-len(values) :], axis=-2)

    def from_features(self, inputs: Mapping[str, Array], values: Array) -> Array:
        """Turn features of (..., features, rows) into the matrix, as (..., columns and the offset, rows)."""
        with np.errstate(all="ignore"):
            return self.mix.T @ values * inputs["exact"].T

    def matrix(self, inputs: Mapping[str, Array], true_values: Sequence[Array] = ()) -> Array:
        """Return the matrix at these true values, as (..., columns and the offset, rows)."""
        return self.from_features(inputs, self.feature_values(inputs, true_values))

    @property
    def basis(self) -> tuple[str, ...]:
        """The features of `stacked`: one and each true value, if the terms are linear in them."""
        count = len(self.latent)
        linear = features.is_linear(self.features, range(count))
        return ("1.0", *(f"u{j}" for j in range(count))) if linear else self.features

    def stacked(self, inputs: Mapping[str, Array]) -> Array:
        """Return (basis, rows, columns and the offset). The matrix is the sum of these, each times its feature."""
        if not features.is_linear(self.features, range(len(self.latent))):
            return self.mix[:, None, :] * inputs["exact"]
        # A linear function is known from its values at zero and at a unit step in each true value.
        corners = np.eye(len(self.latent) + 1)[:, 1:, None] * np.ones(len(inputs["exact"]))
        origin, *others = (self.matrix(inputs, list(corner)).T for corner in corners)
        return np.array([origin, *(other - origin for other in others)])

    def exact_covariates(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        """Return everything exactly measured that the formula uses, by name."""
        labelled = zip(self._labels, inputs["exact"].T, strict=False)
        covariates = {label: column for label, column in labelled if label not in ("", "Intercept")}
        return covariates | dict(zip(self._translator.embedded, inputs["embedded"].T, strict=True))
