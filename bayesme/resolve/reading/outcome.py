"""Read and check the outcome."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing
from bayesme.building.categories import labels_of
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


def _labels(frame: pd.DataFrame, name: str, family: str) -> pd.Categorical:
    if not table.is_text(frame[name]) and family == "multinomial":
        is_whole = table.is_whole(table.numbers(frame, name))
        _refuse(frame, name, ~is_whole, family, "a label or a whole number", "Choose another family.")
    return pd.Categorical(table.covariate(frame, name, categorical=True))


def ordered_positions(name: str, column: pd.Series, levels: Any, order: Any) -> list[int]:
    """Return the positions among an ordinal outcome's `levels` of its categories, from the lowest to the highest."""
    labels = labels_of(levels)
    if order is None:
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        has_numbers = not table.is_text(pd.Series(np.asarray(levels).tolist()))
        # A categorical that was made from text has the alphabet's order, which says nothing.
        is_arranged = is_categorical and (column.cat.ordered or list(labels) != sorted(labels))
        if not (has_numbers or is_arranged):
            raise ModelError(
                f"The outcome {name!r} holds {listing(labels)}, and nothing says which is the lowest. Pass them in "
                "order=, from the lowest to the highest."
            )
        return list(range(len(labels)))
    if isinstance(order, str) or not np.iterable(order):
        raise ModelError(f"order must be a list of the outcome's categories, from the lowest; not {order!r}.")
    wanted = [label for category in order for label in labels_of([category])]
    if left_out := [label for label in labels if wanted.count(label) != 1]:
        raise ModelError(f"order must have each category of {name!r} once, and does not have {listing(left_out)} once.")
    if absent := [label for label in wanted if label not in labels]:
        raise DataError(f"No row of {name!r} is {listing(absent)}, so it can have no threshold. Take it out of order=.")
    return [labels.index(label) for label in wanted]


def with_categories(spec: OutcomeSpec, categories: Sequence[Any]) -> OutcomeSpec:
    remark = f"each category against {categories[0]!r}"
    if spec.family == "ordinal":
        remark = f"the odds of a higher category, in the order {' < '.join(map(str, categories))}"
    return replace(spec, categories=tuple(categories), remark=remark)


def refuse_ordered_numbers(formula: Formula, frame: pd.DataFrame) -> None:
    """Refuse an ordered categorical as an outcome with no family, even if its categories are numbers."""
    code = formula.outcomes[0]
    name = code.column(code.tree)
    if name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype) and frame[name].cat.ordered:
        raise ModelError(
            f"The outcome {name!r} has ordered categories. Pass family='ordinal' for proportional odds, or "
            "'multinomial'; or 'gaussian' if they are numbers to be fitted as such."
        )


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


def read_outcome(formula: Formula, frame: pd.DataFrame, family: str, order: Any = None) -> OutcomeColumn:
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
    elif family in ("multinomial", "ordinal"):
        if code.column(code.tree) is None:
            raise ModelError(f"With family={family!r} the outcome must be a column of categories, not {spec.name}.")
        labels = _labels(frame, spec.name, family)
        if family == "ordinal":
            positions = ordered_positions(spec.name, frame[spec.name], labels.categories, order)
            labels = labels.reorder_categories(labels.categories[positions])
        values = labels.codes.astype(float)
        spec = with_categories(spec, labels.categories.tolist())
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
