"""Read and check the outcome."""

import ast
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.build.survival import Survival
from bayesme.data import table
from bayesme.formula.binary import binary_outcome
from bayesme.formula.follow_up import read_follow_up
from bayesme.formula.parsing import Formula, outcome_numbers
from bayesme.formula.safety import MOST_COEFFICIENTS
from bayesme.model.families.catalogue import FAMILIES

_MOST_CATEGORIES = 50


@dataclass(frozen=True)
class OutcomeColumn:
    name: str
    data: dict[str, Array]
    """Each row's "y" and "trials"."""
    remark: str = ""
    categories: tuple[object, ...] = ()
    is_log: bool = False
    survival: Survival | None = None

    @property
    def observed(self) -> Array:
        """As the family takes it."""
        return self.data["y"] if self.survival is None else self.survival.follow_up.signed


def _refuse(frame: pd.DataFrame, name: str, wrong: Array, family: str, rule: str, remedy: str) -> None:
    if wrong.any():
        where = table.rows(frame, wrong, name if name in frame else None)
        raise DataError(f"A {family} outcome must be {rule}, and {name!r} is not, in {where}. {remedy}")


def _counts(frame: pd.DataFrame, name: str, values: Array, family: str) -> Array:
    remedy = "Correct those rows, or choose another family. For a rate, give the count and + offset(log(time))."
    _refuse(frame, name, (values < 0) | ~table.is_whole(values), family, "a whole number, 0 or more", remedy)
    return np.round(values)


def _binomial(formula: Formula, frame: pd.DataFrame) -> tuple[str, Array, Array]:
    code = formula.outcomes[0]
    of_total = code.call("proportion", "prop", "p")
    parts = [(code, node) for node in of_total or code.call("cbind") or []] or [(c, c.tree) for c in formula.outcomes]
    if len(parts) != 2:
        raise ModelError(
            "A binomial outcome needs its number of trials: write 'proportion(successes, trials) ~ ...'. "
            "For a column of 0 and 1, use family='bernoulli'."
        )
    names = [part.column(node) or part.text(node) for part, node in parts]
    y, other = (
        _counts(frame, name, np.full(len(frame), float(node.value)), "binomial")  # type: ignore[arg-type]
        if isinstance(node, ast.Constant)
        else _counts(frame, name, outcome_numbers(part, node, frame), "binomial")
        for name, (part, node) in zip(names, parts, strict=True)
    )
    trials = other if of_total else y + other
    _refuse(frame, names[0], y > trials, "binomial", f"at most its trials, {names[1]!r}", "Correct those rows.")
    _refuse(frame, names[1], trials == 0, "binomial", "out of one trial or more", "Leave those rows out.")
    return names[0], y, trials


def _survival(formula: Formula, frame: pd.DataFrame, family: str, weights: Array | None) -> OutcomeColumn:
    if not any(str(term) == "1" for term in formula.terms):
        raise ModelError(
            f"The baseline hazard takes the place of an intercept. Take the 0 or -1 out of {formula.text!r}."
        )
    if formula.strata and not any(
        [factor.expr for factor in term.factors] == [formula.strata_term] for term in formula.terms
    ):
        raise ModelError(f"In {formula.text!r}, add {formula.strata_term} as a term of its own too.")
    follow_up = read_follow_up(formula, frame)
    strata = table.covariate(frame, formula.strata_term, categorical=True) if formula.strata else None
    survival = Survival.of(family, follow_up, strata, formula.strata_term, weights)
    data = {"y": follow_up.event, "trials": np.ones(len(frame)), **survival.family.own_inputs()}
    return OutcomeColumn(follow_up.names[0], data, survival=survival)


def read_outcome(formula: Formula, frame: pd.DataFrame, family: str, weights: Array | None = None) -> OutcomeColumn:
    if formula.is_survival:
        return _survival(formula, frame, family, weights)
    code = formula.outcomes[0]
    column = code.column(code.tree)
    name, trials = column or code.text(code.tree), np.ones(len(frame))
    remark = ""
    categories: tuple[object, ...] = ()
    if family == "binomial":
        name, y, trials = _binomial(formula, frame)
    elif len(formula.outcomes) > 1 or code.call("proportion", "prop", "p", "cbind"):
        raise ModelError(f"The formula {formula.text!r} has two outcomes, which only family='binomial' takes.")
    elif family == "multinomial":
        if column is None:
            raise ModelError(f"A multinomial outcome must be a column of categories, not {name}.")
        if not table.is_text(frame[name]):
            whole = table.is_whole(table.numbers(frame, name))
            _refuse(frame, name, ~whole, family, "a label or a whole number", "Choose another family.")
        labels = pd.Categorical(table.covariate(frame, name, categorical=True))
        y, categories = labels.codes.astype(float), tuple(labels.categories.tolist())
        remark = f"each category against {categories[0]!r}"
    elif family == "bernoulli":
        y, remark = binary_outcome(code, frame)
    else:
        y = outcome_numbers(code, code.tree, frame)
        y = y if FAMILIES[family].continuous else _counts(frame, name, y, family)
    constant = np.ptp(y / trials) == 0 and (
        family in ("gaussian", "student_t", "multinomial") or y[0] in (0, trials[0])
    )
    if constant and (y[0] == 0 or family not in ("poisson", "negative_binomial")):
        raise DataError(f"The outcome {name!r} is the same in every row, so there is nothing to explain. Check it.")
    is_log = isinstance(code.tree, ast.Call) and ast.unparse(code.tree.func) in ("log", "np.log")
    return OutcomeColumn(name, {"y": y, "trials": trials}, remark, categories, is_log)


def check_categories(outcome: OutcomeColumn, terms: int) -> None:
    """Refuse a multinomial outcome whose categories, each with `terms` coefficients, pass the formula's limit."""
    count = len(outcome.categories)
    if (count - 1) * terms > MOST_COEFFICIENTS or count > _MOST_CATEGORIES:
        raise ModelError(
            f"The outcome {outcome.name!r} has {count:,} categories, which make {(count - 1) * terms:,} coefficients. "
            f"A model may have at most {_MOST_CATEGORIES} categories and {MOST_COEFFICIENTS} coefficients. Is it an "
            "id, or a measurement? Otherwise merge rare categories."
        )
