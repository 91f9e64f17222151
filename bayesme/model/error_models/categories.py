"""Error in a category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError
from bayesme.model.error_models.base import (
    ErrorModel,
    Setting,
    ValidationStudy,
    check_setting,
    check_shared,
    column_list,
)

type Matrix = tuple[tuple[float, ...], ...] | dict[Any, dict[Any, float]]

_LAYOUT = "a row for each true category, with the probability of each reading"
# How far from 1 a row of rounded probabilities may add up.
_ROUNDING = 0.011


def _matrix(matrix: Any) -> Matrix:
    """Check a misclassification matrix. Return a dict of dicts if it has labels, and otherwise a tuple of rows."""
    try:
        if isinstance(matrix, Mapping):
            matrix = pd.DataFrame.from_dict(dict(matrix), orient="index").fillna(0)
        values = np.array(matrix, dtype=float)
    except (TypeError, ValueError, AttributeError) as error:
        raise ModelError(
            f"Misclassified: matrix must hold numbers: {_LAYOUT}. For uncertain ones, leave it out and use priors=."
        ) from error
    labelled = isinstance(matrix, pd.DataFrame)
    is_square = values.ndim == 2 and len(values) == values.shape[1] > 1
    if not is_square or (labelled and set(matrix.index) != set(matrix.columns)):
        raise ModelError(f"Misclassified: matrix must be square, with {_LAYOUT}, and the same labels on both sides.")
    if not ((values >= 0) & (values <= 1)).all():
        raise ModelError("Misclassified: every entry of matrix must be a probability, from 0 to 1.")
    if not np.allclose(values.sum(axis=1), 1, atol=_ROUNDING):
        is_transposed = np.allclose(values.sum(axis=0), 1, atol=_ROUNDING)
        remedy = "Its columns do, as in R's simex: transpose it." if is_transposed else "Correct it."
        raise ModelError(f"Misclassified: matrix has {_LAYOUT}, so each row must add up to 1. {remedy}")
    if not labelled:
        return tuple(map(tuple, values.tolist()))
    rows = zip(matrix.index.tolist(), values.tolist(), strict=True)
    return {true: dict(zip(matrix.columns.tolist(), row, strict=True)) for true, row in rows}


def _check_probability(key: str, value: Any, matrix: Any) -> None:
    """Check a sensitivity or a specificity that was given."""
    check_setting("Misclassified", key, value)
    if matrix is not None:
        raise ModelError(f"Misclassified: matrix holds the {key} already. Give one or the other.")
    if is_number(value) and not 0 < value <= 1:
        message = f"Misclassified: {key} is {value:g}, but must be above 0 and at most 1."
        if 1 < value <= 100:
            message += f" For {value:g}%, write {value / 100:g}."
        raise ModelError(message)


@dataclass(frozen=True, repr=False, init=False)
class Misclassified(ErrorModel):
    """A category that is sometimes read as another: a covariate with two or more, or a yes or no outcome.

    Whatever is not given is learned from `validation` or `replicates`. With two categories the probabilities are
    reported as ``sensitivity[x]`` and ``specificity[x]``. With more, ``sensitivity[x, a]`` is the probability that a
    true a is read as a, and ``misread_share[x, a as b]`` the share of its misreadings that say b, of those that say
    no earlier category. The true value's coefficients are named as an exact covariate's would be.

    Parameters
    ----------
    sensitivity, specificity : float, str or Prior, optional
        The probability that a true positive, or a true negative, is read as such: a number, a column, or a prior.
        They must add up to more than 1.
    matrix : DataFrame, dict or array, optional
        In place of those, a row for each true category with the known probability of each reading. With no labels,
        rows and columns are in the order of the sorted categories.
    validation : str or ValidationStudy, optional
        As for `Classical`. The validated rows may have been chosen by their reading, outcome and covariates.
    replicates : list of str, optional
        All the columns that hold readings, which must err independently of each other. Any cell may be empty.
    depends_on : str, optional
        A formula in exact covariates or the outcome, such as ``"~ case"``. Each probability of a right reading gets a
        logistic regression on it, as ``sensitivity_log_odds_ratio[x, case]``, and is itself for the reference
        categories and the means of other columns. Left out, it is what the validated rows show; ``"~ 1"`` is for none.
    positive : optional
        The label of the category whose sensitivity is meant. By default it is the 1, yes, case or the like of such a
        pair, and otherwise the second in order.
    per : str, optional
        As for `Classical`.

    Examples
    --------
    >>> bm.Misclassified(sensitivity=0.8, specificity=bm.Prior("Beta", alpha=95, beta=5))
    Misclassified(sensitivity=0.8, specificity=Prior('Beta', alpha=95, beta=5))
    """

    sensitivity: Setting | None
    specificity: Setting | None
    matrix: Matrix | None
    validation: str | ValidationStudy | None
    replicates: tuple[str, ...] | None
    depends_on: str | None
    positive: Any
    per: str | None

    def __init__(
        self,
        sensitivity: Setting | None = None,
        specificity: Setting | None = None,
        *,
        matrix: Any = None,
        validation: str | ValidationStudy | None = None,
        replicates: Sequence[str] | None = None,
        depends_on: str | None = None,
        positive: Any = None,
        per: str | None = None,
    ) -> None:
        check_shared("Misclassified", validation, depends_on, per)
        wanted = "the first reading among them, such as ['test1', 'test2']"
        columns = column_list("Misclassified", "replicates", replicates, validation, wanted)
        probabilities: dict[str, Any] = {"sensitivity": sensitivity, "specificity": specificity}
        for key, value in probabilities.items():
            if value is not None:
                _check_probability(key, value, matrix)
        if all(map(is_number, probabilities.values())) and sum(probabilities.values()) <= 1:
            raise ModelError(
                f"Misclassified: a sensitivity of {sensitivity} and a specificity of {specificity} add up to no more "
                "than 1, so the reading would be useless, or would mean its opposite. Each is the probability of a "
                "right reading, and not of an error."
            )
        if not np.isscalar(positive) and positive is not None:
            raise ModelError(f"Misclassified: positive must be one category's label, not {positive!r}.")
        if matrix is not None:
            matrix = _matrix(matrix)
        self.__dict__.update(probabilities, matrix=matrix, validation=validation)
        self.__dict__.update(replicates=columns, depends_on=depends_on, positive=positive, per=per)
