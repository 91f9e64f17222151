"""The map from unconstrained positions to parameter values, and its derivative. `ParameterSpace` has its numbers."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from bayesme.base.arrays import Array

type Transform = Mapping[str, Array]
# A step of one, which is a large change, is this many SDs of an effect.
_SDS = 4
# A shortened tail is this much steeper, from this far beyond the mode, after a turn of this width.
_STEEPER, _BEYOND, _TURN = 5.0, 0.75, 0.15
_MOST_PRECISION = 1e100


def effect_priors(values: Array, ancestry: Transform) -> tuple[Array, Array]:
    """The prior mean and precision of the position of each parameter that has parents."""
    sd = values @ ancestry["sigma_from"] + ancestry["sigma"]
    return values @ ancestry["mu_from"] + ancestry["mu"], 1 / (sd * sd)


def _log_distances(positions: Array, transform: Transform) -> Array:
    """From each bounded parameter's bound. Masked, so that a far unbounded coordinate cannot overflow."""
    shifted = positions + transform["shift"]
    return shifted * transform["bounded"] - _upper_terms(shifted, transform)


def _upper_terms(shifted: Array, transform: Transform) -> Array | float:
    """What a second bound takes off the log distance. Most models have no parameter with two."""
    return transform["two_sided"] * np.logaddexp(0, shifted) if transform["two_sided"].any() else 0.0


def _bound(positions: Array, transform: Transform) -> tuple[Array, Array]:
    logs = _log_distances(positions, transform)
    moved = np.where(transform["bounded"], np.exp(logs), positions)
    log_jacobian = logs - _upper_terms(positions + transform["shift"], transform)
    return transform["origin"] + moved @ transform["stretch"], log_jacobian.sum(axis=-1)


def unconstrain(values: Array, transform: Transform) -> Array:
    """The inverse of `constrain`, for a space that has not been reshaped."""
    stretch = transform["stretch"]
    sizes = np.abs(stretch).max(axis=0)
    own = sizes > 0
    moved = np.linalg.lstsq((stretch[:, own] / sizes[own]).T, ((values - transform["origin"])[:, own] / sizes[own]).T)[
        0
    ].T
    with np.errstate(all="ignore"):
        inside = moved.clip(1e-300, np.where(transform["two_sided"], 1 - 1e-16, np.inf))
        logs = np.log(inside) - np.where(transform["two_sided"], np.log1p(-inside), 0)
    return np.where(transform["bounded"], logs - transform["shift"], moved)


def _bound_slopes(positions: Array, transform: Transform) -> tuple[Array, Array]:
    """The derivatives in each position of its own move, and of the log Jacobian."""
    share = transform["two_sided"] * expit(positions + transform["shift"])
    slopes = np.where(transform["bounded"], np.exp(_log_distances(positions, transform)) * (1 - share), 1)
    return slopes, transform["bounded"] - 2 * share


class _Funnel:
    """Effects as a number of SDs from their mean given their parents. `inference.hierarchy` measures the numbers."""

    def __init__(self, positions: Array, transform: Transform) -> None:
        self._chart, self._start, self._parents = transform, positions, _bound(positions, transform)[0]
        self._mean, prior = effect_priors(self._parents, transform)
        self._prior = np.nan_to_num(prior, nan=1).clip(1e-6, _MOST_PRECISION)
        own = positions @ transform["picked"].T
        size, self._standard = own.shape[1], _SDS * own
        along = np.arange(size)
        # The border makes the factor's last row the first triangular solve, which NumPy cannot do in batches.
        bordered = np.empty((len(own), size + 1, size + 1))
        bordered[:, :size, :size], bordered[:, size, size] = transform["precision"], 1e300
        bordered[:, size, :size] = np.nan_to_num(transform["gradient"] + self._prior * self._mean).clip(-1e120, 1e120)
        bordered[:, along, along] += self._prior
        cholesky = np.linalg.cholesky(bordered)
        self._cholesky, self._solved, diagonal = (
            cholesky[:, :size, :size],
            cholesky[:, size, :size],
            cholesky[:, along, along],
        )
        effects = self._solved + self._standard
        for k in reversed(range(size)):
            effects[:, k] /= diagonal[:, k]
            effects[:, :k] -= cholesky[:, k, :k] * effects[:, k, None]
        self.positions = positions - own @ transform["picked"] + effects @ transform["following"] + transform["centre"]
        # Past the cap, effects that round to their mean would make the density rise again as their SD falls.
        capped = (prior > _MOST_PRECISION).any(axis=-1)
        self.log_jacobian = np.where(capped, -np.inf, -np.log(diagonal).sum(axis=-1))

    def backpropagate(self, slopes: Array) -> Array:
        transform, inverse = self._chart, np.linalg.inv(self._cholesky)
        by_standard = (inverse @ (slopes @ transform["following"].T)[:, :, None])[:, :, 0]
        terms = inverse * by_standard[:, :, None]
        by_gradient, centre = terms.sum(axis=1), (self._solved[:, None] @ inverse)[:, 0]
        by_cholesky = (self._standard[:, :, None] * inverse * (terms.cumsum(axis=1) - terms / 2)).sum(axis=1)
        by_prior = by_gradient * (self._mean - centre) - by_cholesky - (inverse**2).sum(axis=1) / 2
        by_sd = -2 * by_prior * self._prior**1.5
        by_parents = by_sd @ transform["sigma_from"].T + (by_gradient * self._prior) @ transform["mu_from"].T
        inherited = by_parents @ transform["stretch"].T * _bound_slopes(self._start, transform)[0]
        return slopes + (_SDS * by_standard - slopes @ transform["picked"].T) @ transform["picked"] + inherited


def _shorten(positions: Array, transform: Transform) -> tuple[Array, Array, Array]:
    """Positions with the tails toward some bounds drawn in, and the first two derivatives of that map.

    An SD that the data allow to be zero has, on the log scale, a tail dozens of posterior SDs long, which samplers
    miss. Below the mode this map is about linear in the SD itself. At the mode it changes nothing.
    """
    moved, slopes, bends = positions.copy(), np.ones(positions.shape), np.zeros(positions.shape)
    if "tails" not in transform or not (own := transform["tails"].any(axis=0)).any():
        return moved, slopes, bends
    sides, gap = np.array([-1.0, 1.0])[:, None, None], positions[:, own] - transform["mode"][own]
    reach, start = (sides * gap - _BEYOND) / _TURN, -_BEYOND / _TURN
    weights, share = _STEEPER * transform["tails"][:, None, own], expit(reach)
    extra = sides * _TURN * (np.logaddexp(0, reach) - np.logaddexp(0, start)) - expit(start) * gap
    terms = extra, share - expit(start), sides * share * (1 - share) / _TURN
    for total, term in zip((moved, slopes, bends), terms, strict=True):
        total[:, own] += (weights * term).sum(axis=0)
    return moved, slopes, bends


def _log_units(values: Array, transform: Transform) -> Array:
    return np.log(np.where(transform["per"].any(axis=1), values, 1)) @ transform["per"]


def constrain(positions: Array, transform: Transform) -> tuple[Array, Array]:
    """All parameters' values at rows of positions, and the log Jacobian up to a constant."""
    positions, stretches, _ = _shorten(positions, transform)
    funnel = _Funnel(positions, transform) if "picked" in transform else None
    values, log_jacobian = _bound(funnel.positions if funnel else positions, transform)
    if "per" in transform:
        logs = _log_units(values, transform)
        values, log_jacobian = (values - values @ transform["less"]) * np.exp(-logs), log_jacobian - logs.sum(axis=1)
    return values, log_jacobian + np.log(stretches).sum(axis=1) + (funnel.log_jacobian if funnel else 0)


def backpropagate(positions: Array, slopes: Array, transform: Transform, *, jacobian: Array | bool) -> Array:
    """The gradient in the positions of a function whose gradient in the values is `slopes`.

    The log Jacobian is added to the function for the coordinates where `jacobian` holds.
    """
    positions, stretches, bends = _shorten(positions, transform)
    funnel = _Funnel(positions, transform) if "picked" in transform else None
    positions = funnel.positions if funnel else positions
    if "per" in transform:
        values = _bound(positions, transform)[0]
        slopes = slopes * np.exp(-_log_units(values, transform))
        by_logs = (slopes * (values - values @ transform["less"]) + 1) @ transform["per"].T
        slopes = slopes - slopes @ transform["less"].T - np.where(transform["per"].any(axis=1), by_logs / values, 0)
    moves, volumes = _bound_slopes(positions, transform)
    slopes = slopes @ transform["stretch"].T * moves + jacobian * volumes
    return (funnel.backpropagate(slopes) if funnel else slopes) * stretches + bends / stretches
