"""The default priors of coefficients and SDs."""

from collections.abc import Sequence

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter

PRIOR_WIDTH = 2.5
# For a log odds or hazard ratio of one SD. The usual width would add to their upward bias in small samples.
LOGIT_WIDTH = 1.5


def coefficient_parameters(
    names: Sequence[str],
    columns: Array,
    starts: Array,
    *,
    intercept: int | None,
    centre: float,
    spread: float,
    drift: float = 0.0,
    role: str = "coefficient",
    slope_width: float = PRIOR_WIDTH,
) -> list[Parameter]:
    """Coefficients with weak normal priors, for a predictor of about `centre` give or take `spread`.

    A slope's prior is scaled to the part of its column that the other columns leave unexplained. The column's own
    SD would be far too tight for the main effect beside an interaction, or for x beside its square.
    `drift` is the SD by which a prior on the error lets the intercept move; its own prior must not hold it back.
    """
    slopes = [j for j in range(len(names)) if j != intercept]
    means = columns.mean(axis=0) * (intercept is not None)
    centred = (columns - means)[:, slopes]
    lengths = np.linalg.norm(centred, axis=0)
    triangle = np.linalg.qr(centred / lengths, mode="r")
    sizes = lengths / np.sqrt(len(columns))
    unexplained = sizes / np.linalg.norm(np.linalg.inv(triangle), axis=1)
    reach = spread if intercept is not None else float(np.hypot(spread, centre))
    parameters = [
        Parameter(
            names[j],
            Distribution("Normal", mu=0.0, sigma=float(slope_width * reach / unexplained[k])),
            float(starts[j]),
            float(spread / sizes[k] / 2),
            role=role,
            predictor=names[0],
            column=tuple(triangle[:, k].tolist()),
        )
        for k, j in enumerate(slopes)
    ]
    if intercept is not None:
        prior = Distribution("Normal", mu=centre, sigma=float(PRIOR_WIDTH * np.hypot(spread, 2 * drift)))
        centring = {names[j]: float(means[j]) for j in slopes}
        level = Parameter(names[intercept], prior, float(starts[intercept]), spread / 2, role=role, centring=centring)
        parameters.insert(intercept, level)
    return parameters


def sd_parameter(name: str, start: float, ceiling: float, role: str = "nuisance") -> Parameter:
    """An SD that is unlikely to be much above `ceiling`."""
    prior = Distribution("HalfNormal", sigma=float(2 * ceiling))
    return Parameter(name, prior, float(max(start, 1e-3 * ceiling)), float(ceiling), lower=0.0, role=role)


def correlation_parameter(name: str, start: float, role: str = "nuisance") -> Parameter:
    prior = Distribution("Uniform", lower=-1.0, upper=1.0)
    return Parameter(name, prior, start, lower=-1.0, upper=1.0, role=role, may_end_at_bound=True)


def log_ratio_parameters(names: Sequence[str], columns: Array, role: str = "nuisance") -> list[Parameter]:
    """The slopes of a log SD. A factor of two, between two categories or across two SDs of a column, is ordinary."""
    parameters = []
    for name, column in zip(names, columns.T, strict=True):
        width = float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())
        parameters.append(
            Parameter(name, Distribution("Normal", mu=0.0, sigma=0.7 / width), 0.0, 0.5 / width, role=role)
        )
    return parameters


def log_odds_parameter(name: str) -> Parameter:
    """The change in a log odds between two states, such as two occasions."""
    return Parameter(name, Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH), 0.0, 0.5, role="coefficient")
