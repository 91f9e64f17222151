"""Read and check the outcome."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.data import table
from bayesme.formula.binary import binary_outcome
from bayesme.formula.follow_up import FollowUp, read_follow_up
from bayesme.formula.parsing import Formula, outcome_numbers
from bayesme.model.families.catalogue import FAMILIES
from bayesme.model.spec import OutcomeSpec


@dataclass(frozen=True)
class OutcomeColumn:
    spec: OutcomeSpec
    values: Array
    trials: Array | None = None
    follow_up: FollowUp | None = None


def _refuse(frame: pd.DataFrame, name: str, wrong: Array, family: str, rule: str, remedy: str) -> None:
    if wrong.any():
        where = table.rows(frame, wrong, name if name in frame else None)
        raise DataError(f"A {family} outcome must be {rule}, and {name!r} is not, in {where}. {remedy}")


def _counts(frame: pd.DataFrame, name: str, values: Array, family: str) -> Array:
    remedy = "Correct those rows, or choose another family. For a rate, give the count and + offset(log(time))."
    _refuse(frame, name, (values < 0) | ~table.is_whole(values), family, "a whole number, 0 or more", remedy)
    return np.round(values)


def _binomial(formula: Formula, frame: pd.DataFrame) -> tuple[str, Array, Array]:
    """Return the name of a binomial outcome, its successes and its trials."""
    code = formula.outcomes[0]
    of_total = code.call("proportion", "prop", "p")
    if arguments := of_total or code.call("cbind"):
        parts = [(code, node) for node in arguments]
    else:
        parts = [(outcome, outcome.tree) for outcome in formula.outcomes]
    if len(parts) != 2:
        raise ModelError(
            "A binomial outcome needs its number of trials: write 'proportion(successes, trials) ~ ...'. "
            "For a column of 0 and 1, use family='bernoulli'."
        )
    names = [part.column(node) or part.text(node) for part, node in parts]
    counts = []
    for name, (part, node) in zip(names, parts, strict=True):
        if isinstance(node, ast.Constant):
            values = np.full(len(frame), float(node.value))  # type: ignore[arg-type]
        else:
            values = outcome_numbers(part, node, frame)
        counts.append(_counts(frame, name, values, "binomial"))
    y, other = counts
    trials = other if of_total else y + other
    _refuse(frame, names[0], y > trials, "binomial", f"at most its trials, {names[1]!r}", "Correct those rows.")
    _refuse(frame, names[1], trials == 0, "binomial", "out of one trial or more", "Leave those rows out.")
    return names[0], y, trials


def _survival(formula: Formula, frame: pd.DataFrame, family: str) -> OutcomeColumn:
    follow_up = read_follow_up(formula, frame)
    return OutcomeColumn(OutcomeSpec(name=follow_up.names[0], family=family), follow_up.event, follow_up=follow_up)


def _labels(frame: pd.DataFrame, name: str) -> pd.Categorical:
    if not table.is_text(frame[name]):
        is_whole = table.is_whole(table.numbers(frame, name))
        _refuse(frame, name, ~is_whole, "multinomial", "a label or a whole number", "Choose another family.")
    return pd.Categorical(table.covariate(frame, name, categorical=True))


def _refuse_constant(name: str, family: str, values: Array, trials: Array) -> None:
    """Refuse an outcome that never varies, unless it is a count or a share that a finite predictor can give."""
    if np.ptp(values / trials) != 0:
        return
    if family in ("poisson", "negative_binomial"):
        is_degenerate = values[0] == 0
    else:
        is_degenerate = family not in ("bernoulli", "binomial") or values[0] in (0, trials[0])
    if is_degenerate:
        raise DataError(f"The outcome {name!r} is the same in every row, so there is nothing to explain. Check it.")


def is_logged(formula: Formula) -> bool:
    tree = formula.outcomes[0].tree
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("log", "np.log")


def read_outcome(formula: Formula, frame: pd.DataFrame, family: str) -> OutcomeColumn:
    if formula.is_survival:
        return _survival(formula, frame, family)
    code = formula.outcomes[0]
    spec = OutcomeSpec(name=code.label, family=family, is_log=is_logged(formula))
    trials = None
    if family == "binomial":
        name, values, trials = _binomial(formula, frame)
        spec = replace(spec, name=name)
    elif len(formula.outcomes) > 1 or code.call("proportion", "prop", "p", "cbind"):
        raise ModelError(f"The formula {formula.text!r} has two outcomes, which only family='binomial' takes.")
    elif family == "multinomial":
        if code.column(code.tree) is None:
            raise ModelError(f"A multinomial outcome must be a column of categories, not {spec.name}.")
        labels = _labels(frame, spec.name)
        values = labels.codes.astype(float)
        categories = tuple(labels.categories.tolist())
        spec = replace(spec, categories=categories, remark=f"each category against {categories[0]!r}")
    elif family == "bernoulli":
        values, remark = binary_outcome(code, frame)
        spec = replace(spec, remark=remark)
    else:
        values = outcome_numbers(code, code.tree, frame)
        if not FAMILIES[family].continuous:
            values = _counts(frame, spec.name, values, family)
    _refuse_constant(spec.name, family, values, np.ones(len(frame)) if trials is None else trials)
    return OutcomeColumn(spec, values, trials)


def read_cases(formula: Formula, frame: pd.DataFrame) -> OutcomeColumn:
    """Return an outcome that must be one column of cases and controls."""
    code = formula.outcomes[0]
    values, remark = binary_outcome(code, frame)
    if np.ptp(values) == 0:
        raise DataError(f"The outcome {code.label!r} is the same in every row. It needs cases and controls.")
    return OutcomeColumn(OutcomeSpec(name=code.label, family="bernoulli", remark=remark), values)
