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
    """Return coefficients with weak normal priors, for a linear predictor of about `centre` give or take `spread`.

    A slope's prior is scaled to the part of its column that the other columns leave unexplained. The column's own
    SD would be far too tight for the main effect beside an interaction, or for x beside its square.
    `drift` is the SD by which a prior on the error lets the intercept move; its own prior must not hold it back.
    """
    slopes = [j for j in range(len(names)) if j != intercept]
    if intercept is None:
        # The slopes must then account for the predictor's level too.
        means = np.zeros(columns.shape[1])
        predictor_size = float(np.hypot(spread, centre))
    else:
        means = columns.mean(axis=0)
        predictor_size = spread
    centred = (columns - means)[:, slopes]
    lengths = np.linalg.norm(centred, axis=0)
    triangle = np.linalg.qr(centred / lengths, mode="r")
    column_sds = lengths / np.sqrt(len(columns))
    residual_sds = column_sds / np.linalg.norm(np.linalg.inv(triangle), axis=1)
    parameters = [
        Parameter(
            names[j],
            Distribution("Normal", mu=0.0, sigma=float(slope_width * predictor_size / residual_sds[k])),
            start=float(starts[j]),
            scale=float(spread / column_sds[k] / 2),
            role=role,
            predictor=names[0],
            column=tuple(triangle[:, k].tolist()),
        )
        for k, j in enumerate(slopes)
    ]
    if intercept is not None:
        prior = Distribution("Normal", mu=centre, sigma=float(PRIOR_WIDTH * np.hypot(spread, 2 * drift)))
        centring = {names[j]: float(means[j]) for j in slopes}
        start = float(starts[intercept])
        parameter = Parameter(names[intercept], prior, start, scale=spread / 2, role=role, centring=centring)
        parameters.insert(intercept, parameter)
    return parameters


def sd_parameter(name: str, start: float, ceiling: float, role: str = "nuisance") -> Parameter:
    """Return the parameter for an SD that is unlikely to be much above `ceiling`."""
    prior = Distribution("HalfNormal", sigma=float(2 * ceiling))
    return Parameter(name, prior, float(max(start, 1e-3 * ceiling)), float(ceiling), lower=0.0, role=role)


def correlation_parameter(name: str, start: float, role: str = "nuisance") -> Parameter:
    prior = Distribution("Uniform", lower=-1.0, upper=1.0)
    return Parameter(name, prior, start, lower=-1.0, upper=1.0, role=role, may_end_at_bound=True)


def log_ratio_parameters(names: Sequence[str], columns: Array, role: str = "nuisance") -> list[Parameter]:
    """Return the slopes of a log SD.

    Their priors take as ordinary a factor of two, between two categories or across two SDs of a column.
    """
    parameters = []
    for name, column in zip(names, columns.T, strict=True):
        width = float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())
        prior = Distribution("Normal", mu=0.0, sigma=0.7 / width)
        parameters.append(Parameter(name, prior, start=0.0, scale=0.5 / width, role=role))
    return parameters


def log_odds_parameter(name: str) -> Parameter:
    """Return the parameter for the change in a log odds between two states, such as two occasions."""
    return Parameter(name, Distribution("Normal", mu=0.0, sigma=PRIOR_WIDTH), 0.0, 0.5, role="coefficient")
