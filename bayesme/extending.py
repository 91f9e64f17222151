"""What a design that lives outside this package builds on. docs/extending.md writes one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.linear import check_rank
from bayesme.base.parameters.defaults import coefficient_parameters
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.base.parameters.space import Parameter
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula, outcome_numbers
from bayesme.model.observations import Observations

__all__ = ["Block", "Observations", "coefficients", "evaluate", "parameter", "parameter_space", "read_formula"]


def read_formula(formula: str, data: Any) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """Check a formula against a table that has no gaps.

    Parameters
    ----------
    formula : str
        With one numeric outcome, and no offset.
    data : DataFrame or path

    Returns
    -------
    tuple
        A private copy of the table, the outcome, and the design matrix.

    Examples
    --------
    >>> table, outcome, design = bm.extending.read_formula("y ~ x", {"y": [0, 1, 3], "x": [1, 2, 4]})
    >>> outcome.name, list(design.columns)
    ('y', ['Intercept', 'x'])
    """
    parsed = Formula.parse(formula)
    frame = as_frame(data, categories=[*parsed.declared])
    code, *other_outcomes = parsed.outcomes
    used = [*code.columns(), *parsed.covariates]
    table.require(frame, used, "The formula")
    table.complete(frame, {name: frame[name].isna() for name in used}, None)
    design = DesignMatrix(parsed, frame)
    if other_outcomes or design.has_offset:
        raise ModelError(f"The formula {formula!r} must have one outcome, and no offset.")
    columns = design.matrix(design.inputs)[:-1].T
    check_rank(design.names, columns)
    outcome = pd.Series(outcome_numbers(code, code.tree, frame), frame.index, name=code.label)
    return frame, outcome, pd.DataFrame(columns, frame.index, design.names)


def coefficients(design: pd.DataFrame, *, centre: float = 0.0, spread: float = 1.0) -> list[Any]:
    """A parameter for each column of a design matrix, with the usual weak priors.

    Parameters
    ----------
    design : DataFrame
    centre, spread : float
        About where the linear predictor lies, and how large a large change in it is.

    Examples
    --------
    >>> len(bm.extending.coefficients(bm.extending.read_formula("y ~ x", {"y": [0, 1, 3], "x": [1, 2, 4]})[2]))
    2
    """
    names = list(design.columns)
    intercept = names.index("Intercept") if "Intercept" in names else None
    starts = np.where(np.array(names) == "Intercept", centre, 0.0)
    return coefficient_parameters(names, design.to_numpy(), starts, intercept=intercept, centre=centre, spread=spread)


def parameter(name: str, prior: Prior, *, start: float, scale: float = 1.0) -> Any:
    """One more parameter, whose range is that of its default prior.

    Parameters
    ----------
    name : str
    prior : Prior
    start : float
        A rough value, inside that range.
    scale : float
        The size of a large change, if it has no bound.

    Examples
    --------
    >>> detection = bm.extending.parameter("detection", bm.Prior("Beta", alpha=1, beta=1), start=0.5)
    """
    lower, upper = Parameter(name, prior, start, from_user=True).support
    return Parameter(name, prior, start, scale, lower, upper, role="outcome")


def parameter_space(defaults: list[Any], priors: Mapping[str, Prior | float] | None) -> Any:
    """What a model keeps as ``_space``: its parameters, with the user's priors in place of the defaults.

    Parameters
    ----------
    defaults : list
        From `coefficients` and `parameter`.
    priors : dict or None

    Examples
    --------
    >>> noise = bm.extending.parameter("sigma", bm.Prior("HalfNormal", sigma=2), start=1)
    >>> bm.extending.parameter_space([noise], None).names
    ('sigma',)
    """
    return apply_priors(defaults, priors)


def evaluate(space: Any, block: Block, draws: Array) -> Array:
    """A block's expression for rows of parameter values, as an array of (draws, units).

    Parameters
    ----------
    space
        From `parameter_space`.
    block : Block
    draws : array
        As the hooks of `Model` are given them.

    Examples
    --------
    >>> import numpy as np
    >>> noise = bm.extending.parameter("sigma", bm.Prior("HalfNormal", sigma=2), start=1)
    >>> block = bm.extending.Block(lambda values, data: values["sigma"] * data["x"], np.arange(2), {"x": np.ones(2)})
    >>> bm.extending.evaluate(bm.extending.parameter_space([noise], None), block, np.array([[3.0]])).tolist()
    [[3.0, 3.0]]
    """
    return PerUnit(space.names, [block])(draws)
