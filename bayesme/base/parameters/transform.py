"""The map from unconstrained positions to parameter values, and its derivative.

`ParameterSpace.transform` holds the numbers. The map has up to five stages, of which only the third is always there:

1. Long tails toward a bound are drawn in ("tails", "mode").
2. Effects that have parents are measured from their conditional mean, which removes their funnel ("picked" and others).
3. values = origin + moved @ stretch. An unbounded parameter has moved = position. One that is "bounded" has
   exp(position + shift), and one that is also "two_sided" has expit(position + shift).
4. Some values are shifted and scaled by others, as `Reparameterisation` says ("shift_by", "scale_by").
5. Each slope is taken off its ridge with the SD of its true values ("attenuations").

Arrays of positions are (rows, free parameters), and arrays of values are (rows, parameters).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit

from bayesme.base.arrays import Array

type Transform = Mapping[str, Any]
# A step of one, which is a large change, is this many SDs of an effect.
_SDS = 4
# A shortened tail is this much steeper, from this far beyond the mode, after a turn of this width.
_STEEPER = 5.0
_BEYOND = 0.75
_TURN = 0.15
_MOST_PRECISION = 1e100


def effect_priors(values: Array, ancestry: Transform) -> tuple[Array, Array]:
    """Return the prior mean and precision of the position of each parameter that has parents."""
    mean = values @ ancestry["mu_from"] + ancestry["mu"]
    sd = values @ ancestry["sigma_from"] + ancestry["sigma"]
    return mean, 1 / (sd * sd)


def _log_distances(positions: Array, transform: Transform) -> Array:
    """Return each bounded parameter's log distance from its bound; zero for the rest, which then cannot overflow."""
    shifted = positions + transform["shift"]
    return shifted * transform["bounded"] - _upper_terms(shifted, transform)


def _upper_terms(shifted: Array, transform: Transform) -> Array | float:
    """Return what a second bound takes off the log distance. Most models have no parameter with two."""
    if not transform["two_sided"].any():
        return 0.0
    return transform["two_sided"] * np.logaddexp(0, shifted)


def _apply_bounds(positions: Array, transform: Transform) -> tuple[Array, Array]:
    """Return the values and the log Jacobian of the third stage."""
    log_distances = _log_distances(positions, transform)
    moved = np.where(transform["bounded"], np.exp(log_distances), positions)
    log_jacobian = log_distances - _upper_terms(positions + transform["shift"], transform)
    return transform["origin"] + moved @ transform["stretch"], log_jacobian.sum(axis=-1)


def _bound_derivatives(positions: Array, transform: Transform) -> tuple[Array, Array]:
    """Return the derivatives, in each position, of `moved` and of the log Jacobian of the third stage."""
    share = transform["two_sided"] * expit(positions + transform["shift"])
    d_moved = np.where(transform["bounded"], np.exp(_log_distances(positions, transform)) * (1 - share), 1)
    return d_moved, transform["bounded"] - 2 * share


def unconstrain(values: Array, transform: Transform) -> Array:
    """Return the positions of rows of values: the inverse of `constrain`, for a map with only its third stage."""
    sizes = np.abs(transform["stretch"]).max(axis=0)
    free = sizes > 0
    stretch = transform["stretch"][:, free] / sizes[free]
    from_origin = (values - transform["origin"])[:, free] / sizes[free]
    moved = np.linalg.lstsq(stretch.T, from_origin.T)[0].T
    with np.errstate(all="ignore"):
        inside = moved.clip(1e-300, np.where(transform["two_sided"], 1 - 1e-16, np.inf))
        shifted = np.log(inside) - np.where(transform["two_sided"], np.log1p(-inside), 0)
    return np.where(transform["bounded"], shifted - transform["shift"], moved)


def _factorise(precision: Array, prior_precision: Array, linear: Array) -> tuple[Array, Array]:
    """Return, for each row, the Cholesky factor L of precision + diag(prior_precision), and solve(L, linear)."""
    rows, size = linear.shape
    diagonal = np.arange(size)
    # The border makes the factor's last row the triangular solve, which NumPy cannot do in batches.
    bordered = np.empty((rows, size + 1, size + 1))
    bordered[:, :size, :size] = precision
    bordered[:, diagonal, diagonal] += prior_precision
    bordered[:, size, :size] = linear
    bordered[:, size, size] = 1e300
    cholesky = np.linalg.cholesky(bordered)
    return cholesky[:, :size, :size], cholesky[:, size, :size]


class _Funnel:
    """The second stage: effects as a number of SDs from their mean given their parents.

    `inference.hierarchy` measures a quadratic log-likelihood of the effects. With their prior it makes them normal,
    with precision L @ L.T and mean solve(L @ L.T, linear). So effects = solve(L.T, solve(L, linear) + standard).
    """

    def __init__(self, positions: Array, transform: Transform) -> None:
        self._transform = transform
        self._given_positions = positions
        values, _ = _apply_bounds(positions, transform)
        self._prior_mean, prior_precision = effect_priors(values, transform)
        self._prior_precision = np.nan_to_num(prior_precision, nan=1).clip(1e-6, _MOST_PRECISION)
        linear = np.nan_to_num(transform["gradient"] + self._prior_precision * self._prior_mean).clip(-1e120, 1e120)
        self._cholesky, self._solved = _factorise(transform["precision"], self._prior_precision, linear)

        effect_positions = positions @ transform["picked"].T
        self._standard = _SDS * effect_positions
        indices = np.arange(effect_positions.shape[1])
        diagonal = self._cholesky[:, indices, indices]
        # Back substitution, for all rows at once.
        effects = self._solved + self._standard
        for k in reversed(range(len(indices))):
            effects[:, k] /= diagonal[:, k]
            effects[:, :k] -= self._cholesky[:, k, :k] * effects[:, k, None]
        without_effects = positions - effect_positions @ transform["picked"]
        self.positions = without_effects + effects @ transform["following"] + transform["centre"]
        # Past the cap, effects that round to their mean would make the density rise again as their SD falls.
        capped = (prior_precision > _MOST_PRECISION).any(axis=-1)
        self.log_jacobian = np.where(capped, -np.inf, -np.log(diagonal).sum(axis=-1))

    def backpropagate(self, gradient: Array) -> Array:
        """Turn a gradient in `self.positions` into one in the given positions, adding that of the log Jacobian."""
        # Each d_x is the gradient in x.
        transform = self._transform
        inverse = np.linalg.inv(self._cholesky)
        d_effects = gradient @ transform["following"].T
        d_standard = (inverse @ d_effects[:, :, None])[:, :, 0]
        terms = inverse * d_standard[:, :, None]
        d_linear = terms.sum(axis=1)

        # The prior precision acts through the effects' mean, through their Cholesky factor, and on the Jacobian.
        conditional_mean = (self._solved[:, None] @ inverse)[:, 0]
        through_mean = d_linear * (self._prior_mean - conditional_mean)
        through_cholesky = (self._standard[:, :, None] * inverse * (terms.cumsum(axis=1) - terms / 2)).sum(axis=1)
        through_jacobian = (inverse**2).sum(axis=1) / 2
        d_prior_precision = through_mean - through_cholesky - through_jacobian

        d_prior_sd = -2 * d_prior_precision * self._prior_precision**1.5
        d_prior_mean = d_linear * self._prior_precision
        d_values = d_prior_sd @ transform["sigma_from"].T + d_prior_mean @ transform["mu_from"].T
        d_moved, _ = _bound_derivatives(self._given_positions, transform)
        through_parents = d_values @ transform["stretch"].T * d_moved
        # The effects' own entries are replaced, and the others stay.
        replacement = (_SDS * d_standard - gradient @ transform["picked"].T) @ transform["picked"]
        return gradient + replacement + through_parents


def _shorten(positions: Array, transform: Transform) -> tuple[Array, Array, Array]:
    """Return positions with the tails toward some bounds drawn in, and the first two derivatives of that map.

    An SD that the data allow to be zero has, on the log scale, a tail dozens of posterior SDs long, which samplers
    miss. Below the mode this map is about linear in the SD itself. At the mode it changes nothing.
    """
    moved = positions.copy()
    first_derivative = np.ones(positions.shape)
    second_derivative = np.zeros(positions.shape)
    if "tails" not in transform or not transform["tails"].any():
        return moved, first_derivative, second_derivative
    chosen = transform["tails"].any(axis=0)
    # On each side a softplus is added, minus its tangent at the mode. Arrays are (sides, rows, chosen parameters).
    sides = np.array([-1.0, 1.0])[:, None, None]
    weights = _STEEPER * transform["tails"][:, None, chosen]
    from_mode = positions[:, chosen] - transform["mode"][chosen]
    past_turn = (sides * from_mode - _BEYOND) / _TURN
    at_mode = -_BEYOND / _TURN
    share = expit(past_turn)
    added = sides * _TURN * (np.logaddexp(0, past_turn) - np.logaddexp(0, at_mode)) - expit(at_mode) * from_mode
    moved[:, chosen] += (weights * added).sum(axis=0)
    first_derivative[:, chosen] += (weights * (share - expit(at_mode))).sum(axis=0)
    second_derivative[:, chosen] += (weights * (sides * share * (1 - share) / _TURN)).sum(axis=0)
    return moved, first_derivative, second_derivative


def _log_scales(values: Array, transform: Transform) -> Array:
    """Return the log of the geometric mean by which the fourth stage divides each value."""
    is_scale = transform["scale_by"].any(axis=1)
    return np.log(np.where(is_scale, values, 1)) @ transform["scale_by"]


def _backpropagate_rescaling(values: Array, gradient: Array, transform: Transform) -> Array:
    """Turn a gradient in the fourth stage's results into one in its `values`, adding that of its log Jacobian."""
    d_shifted = gradient * np.exp(-_log_scales(values, transform))
    shifted = values - values @ transform["shift_by"]
    through_logs = (d_shifted * shifted + 1) @ transform["scale_by"].T
    is_scale = transform["scale_by"].any(axis=1)
    return d_shifted - d_shifted @ transform["shift_by"].T - np.where(is_scale, through_logs / values, 0)


def _backpropagate_attenuations(values: Array, gradient: Array, transform: Transform) -> Array:
    """Do the same for the fifth stage. No model has both it and the fourth."""
    attenuations = transform["attenuations"]
    inputs = [values]
    for attenuation in attenuations[:-1]:
        inputs.append(attenuation.apply(inputs[-1])[0])
    for attenuation, searched in zip(attenuations[::-1], inputs[::-1], strict=True):
        gradient = attenuation.backpropagate(searched, gradient)
    return gradient


def constrain(positions: Array, transform: Transform) -> tuple[Array, Array]:
    """Return all parameters' values at rows of positions, and the log Jacobian up to a constant."""
    positions, tail_derivative, _ = _shorten(positions, transform)
    funnel = None
    if "picked" in transform:
        funnel = _Funnel(positions, transform)
        positions = funnel.positions
    values, log_jacobian = _apply_bounds(positions, transform)
    if "scale_by" in transform:
        log_scales = _log_scales(values, transform)
        values = (values - values @ transform["shift_by"]) * np.exp(-log_scales)
        log_jacobian = log_jacobian - log_scales.sum(axis=1)
    for attenuation in transform.get("attenuations", ()):
        values, log_factor = attenuation.apply(values)
        log_jacobian = log_jacobian + log_factor
    log_jacobian = log_jacobian + np.log(tail_derivative).sum(axis=1)
    if funnel is not None:
        log_jacobian = log_jacobian + funnel.log_jacobian
    return values, log_jacobian


def backpropagate(positions: Array, gradient: Array, transform: Transform, *, jacobian: Array | bool) -> Array:
    """Return the gradient in the positions of a function whose gradient in the values is `gradient`.

    The log Jacobian is added to the function for the coordinates where `jacobian` holds.
    """
    positions, tail_derivative, tail_second_derivative = _shorten(positions, transform)
    funnel = None
    if "picked" in transform:
        funnel = _Funnel(positions, transform)
        positions = funnel.positions
    if transform.get("attenuations"):
        gradient = _backpropagate_attenuations(_apply_bounds(positions, transform)[0], gradient, transform)
    if "scale_by" in transform:
        values, _ = _apply_bounds(positions, transform)
        gradient = _backpropagate_rescaling(values, gradient, transform)
    d_moved, d_log_jacobian = _bound_derivatives(positions, transform)
    gradient = gradient @ transform["stretch"].T * d_moved + jacobian * d_log_jacobian
    if funnel is not None:
        gradient = funnel.backpropagate(gradient)
    return gradient * tail_derivative + tail_second_derivative / tail_derivative
