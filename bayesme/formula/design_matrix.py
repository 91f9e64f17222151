"""A formula's design matrix as a function of the true values."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded, since
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.data import table
from bayesme.formula import features
from bayesme.formula.domain import Domain, find_domain
from bayesme.formula.features import Basis, Translator
from bayesme.formula.parsing import Formula, factor_code, finite, model_matrix
from bayesme.formula.true_categories import combinations, factorise


def filled(readings: Array, domain: Domain) -> Array:
    """Readings with the missing or unusable ones replaced by quantiles of the rest, to place knots on."""
    usable = domain.contains(readings)
    found = readings.copy()
    count = int((~usable).sum())
    found[~usable] = np.quantile(readings[usable], (np.arange(count) + 0.5) / max(count, 1))
    return found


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
    ) -> None:
        if since(6):
            formula.refuse_lost_arithmetic()
        readings, self.levels = readings or {}, dict(levels or {})
        self.formula, self.latent = formula, list(readings)
        self._training = formula.covariate_frame(frame, self.latent)
        terms, offsets = [], []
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
        codes = {f.expr: factor_code(f) for term in terms for f in term.factors}
        codes = {expr: code for expr, code in codes.items() if set(code.columns()) & set(readings)}
        labelled = [name for name, own in self.levels.items() if hasattr(own, "categories") or name in formula.declared]
        self._coded = {e: code.columns()[0] for e, code in codes.items() if code.columns() in [[n] for n in labelled]}
        """The factors that formulaic codes itself, each with its true category."""
        codes = {expr: code for expr, code in codes.items() if expr not in self._coded}

        def translate(translator: Translator) -> tuple[dict[str, Basis], list[str]]:
            bases = {expr: translator.basis(code) for expr, code in codes.items()}
            return bases, [translator.source(code, (code.call("offset") or [])[0]) for code in offsets]

        draft = Translator(self.latent, self._training, None, self.levels)
        bases, shifts = translate(draft)
        drafted = [*shifts, *(feature for basis in bases.values() for feature in basis.features)]
        embedded = draft.embedded_values(self._training)
        self.domains = [
            Domain() if name in self.levels else find_domain(drafted, j, readings, embedded)
            for j, name in enumerate(readings)
        ]
        self.typical = [filled(x, domain) for x, domain in zip(readings.values(), self.domains, strict=True)]
        self.typical = [
            np.round(x) if name in self.levels else x for name, x in zip(readings, self.typical, strict=True)
        ]

        learned = self.typical
        if readings and draft.learns:
            learned = recorded("values that place the knots", lambda: self.typical)
        self._translator = Translator(self.latent, self._training, learned, self.levels)
        bases, shifts = translate(self._translator)
        self.factors = tuple(dict.fromkeys([*shifts, *(f for basis in bases.values() for f in basis.features)]))
        """The features before any interaction multiplies them."""
        self.has_offset = bool(shifts)
        self._assemble(terms, bases, shifts, learned)

    def _assemble(
        self, terms: Sequence[Term], bases: Mapping[str, Basis], shifts: Sequence[str], typical: Sequence[Array]
    ) -> None:
        """Let formulaic code the exact factors, with a column of ones standing for each error-prone one."""
        stand_ins = {expr: f"_true{i}_" for i, expr in enumerate(bases)}
        self._ones = dict.fromkeys(stand_ins.values(), 1.0)
        replaced = [
            Term([Factor(stand_ins[f.expr], eval_method="lookup") if f.expr in bases else f for f in term.factors])
            for term in terms
        ]
        true = {
            name: self.levels[name][values.astype(int)] if name in self.levels else values
            for name, values in zip(self.latent, typical, strict=True)
        }
        trained = self._training.assign(**true)
        exact = model_matrix(replaced, trained.assign(**self._ones))
        self._spec = exact.model_spec
        coded = {name: self.levels[name] for name in self._coded.values()}
        self._combinations = combinations(coded)
        every = [self._exact(self._training, k) for k in range(len(self._combinations))] if coded else []
        sizes, indices = [len(own) for own in coded.values()], [self.latent.index(name) for name in coded]
        for name, column in self._training.items():
            if table.is_text(column) and column.nunique() < 2:
                raise DataError(f"Column {name!r} is constant, {column.iloc[0]!r} in every row. Leave it out.")

        columns: dict[str, tuple[tuple[int, int], dict[str, float]]] = {}
        for source, pattern in enumerate(exact.columns):
            used = [expr for expr in bases if stand_ins[expr] in pattern]
            combination, first = (
                factorise(np.array([x[:, source] for x in every]), sizes, indices) if coded else (0, {"1.0": 1.0})
            )
            for choice in product(*(range(len(bases[expr].suffixes)) for expr in used)):
                name, mix = pattern, first
                for expr, k in zip(used, choice, strict=True):
                    name = name.replace(stand_ins[expr], expr + bases[expr].suffixes[k])
                    pairs = product(mix.items(), zip(bases[expr].features, bases[expr].mix[:, k], strict=True))
                    mix = {}
                    for (left, a), (right, b) in pairs:
                        feature = " * ".join(part for part in (left, right) if part != "1.0") or "1.0"
                        mix[feature] = mix.get(feature, 0.0) + a * b
                columns[name] = (combination, source), mix

        reference = model_matrix(terms, trained) if bases else exact
        self.names: list[str] = list(reference.columns)
        self.has_intercept = "Intercept" in self.names
        chosen = [columns.get(name, ((0, 0), {})) for name in self.names]
        mixes = [*(mix for _, mix in chosen), {shift: float(shifts.count(shift)) for shift in shifts}]
        self.features = tuple(dict.fromkeys(["1.0", *(feature for mix in mixes for feature in mix)]))
        self.mix = np.array([[mix.get(feature, 0.0) for mix in mixes] for feature in self.features])
        self._sources = [source for source, _ in chosen]
        latent_parts = (*self._ones, *self._coded), tuple(f"{expr}[" for expr in self._coded)
        labels = [
            ":".join(p for p in name.split(":") if not (p in latent_parts[0] or p.startswith(latent_parts[1])))
            for name in exact.columns
        ]
        self._labels = [labels[source] for _, source in self._sources]

        # The translation is held to formulaic's own matrix, so that an odd term is refused and never misread.
        self.inputs = self._inputs(self._training)
        expected = finite(reference, self._training)
        error = np.abs(self.matrix(self.inputs, typical)[:-1].T - expected).max(axis=0)
        if not (agrees := error <= 1e-6 * np.abs(expected).max(axis=0)).all():
            wrong = listing(np.array(self.names)[~agrees].tolist(), 3)
            raise ModelError(f"Cannot write {wrong} in terms of the true value. Use plainer arithmetic, inside I().")

    def _exact(self, frame: pd.DataFrame, combination: int) -> Array:
        """Return formulaic's matrix with the true categories at one of their combinations."""
        held = {name: self.levels[name][np.full(len(frame), k)] for name, k in self._combinations[combination].items()}
        return finite(model_matrix(self._spec, frame.assign(**self._ones, **held)), frame)

    def _inputs(self, frame: pd.DataFrame) -> dict[str, Array]:
        exact = {k: self._exact(frame, k) for k in {k for k, _ in self._sources}}
        columns = np.column_stack([*(exact[k][:, j] for k, j in self._sources), np.ones(len(frame))])
        return {"exact": columns, "embedded": self._translator.embedded_values(frame)}

    def inputs_for(self, frame: pd.DataFrame) -> dict[str, Array]:
        """The exact part of the matrix for new rows, coded as the model's own were."""
        table.require(frame, self._training.columns, "The formula")
        table.complete(frame, {name: frame[name].isna() for name in self._training.columns}, None)
        new = table.like(frame, {})
        for name, known in self._training.items():
            if not table.is_text(known):
                table.numbers(frame, name)
                new[name] = frame[name].to_numpy() if known.dtype != float else table.numbers(frame, name)
                continue
            levels = known.cat.categories
            given = frame[name].astype(str if pd.api.types.is_string_dtype(levels) else object)
            if (unseen := ~given.isin(levels)).any():
                raise DataError(
                    f"Column {name!r} has a category that the model has not seen, in "
                    f"{table.rows(frame, unseen, name)}. It knows {listing(levels)}."
                )
            new[name] = pd.Categorical(given, dtype=known.dtype)
        return self._inputs(new)

    def feature_values(self, inputs: Mapping[str, Array], true_values: Sequence[Array]) -> Array:
        """(..., features, rows), for true values of (..., rows)."""
        values = [features.evaluate(feature, true_values, inputs["embedded"]) for feature in self.features]
        return np.stack(np.broadcast_arrays(inputs["exact"][:, -1], *true_values, *values)[-len(values) :], axis=-2)

    def from_features(self, inputs: Mapping[str, Array], values: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.mix.T @ values * inputs["exact"].T

    def matrix(self, inputs: Mapping[str, Array], true_values: Sequence[Array] = ()) -> Array:
        """(..., columns and the offset, rows)."""
        return self.from_features(inputs, self.feature_values(inputs, true_values))

    @property
    def basis(self) -> tuple[str, ...]:
        """The features of `stacked`: one and each true value, if the terms are linear in them."""
        count = len(self.latent)
        linear = features.is_linear(self.features, range(count))
        return ("1.0", *(f"u{j}" for j in range(count))) if linear else self.features

    def stacked(self, inputs: Mapping[str, Array]) -> Array:
        """(basis, rows, columns and the offset): the matrix is the sum of these, each times its feature."""
        if not features.is_linear(self.features, range(len(self.latent))):
            return self.mix[:, None, :] * inputs["exact"]
        corners = np.eye(len(self.latent) + 1)[:, 1:, None] * np.ones(len(inputs["exact"]))
        origin, *others = (self.matrix(inputs, list(corner)).T for corner in corners)
        return np.array([origin, *(other - origin for other in others)])

    def exact_covariates(self, inputs: Mapping[str, Array]) -> dict[str, Array]:
        """Everything exactly measured that the formula uses, by name."""
        named = zip(self._labels, inputs["exact"].T, strict=False)
        found = {label: column for label, column in named if label not in ("", "Intercept")}
        return found | dict(zip(self._translator.embedded, inputs["embedded"].T, strict=True))
