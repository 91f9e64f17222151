"""Coordinates in which a skewed or banana-shaped posterior is close to a standard normal.

An error parameter known only by its prior, or a variance near zero, drags the other parameters along a curved
ridge. Each bend traces the ridge of one parameter, by profiling, and lays it on a straight axis. The map is
one-to-one and its Jacobian is kept, so it changes a sampler's efficiency and never its target.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.linalg import null_space

from bayesme.base.arrays import Array
from bayesme.base.progress import Stage
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import Mode, ascend

BENDS = 3
_KNOTS = np.linspace(-4.5, 4.5, 13)


def _unbend(points: Array, frame: Mapping[str, Array]) -> tuple[Array, Array, list[tuple[Array, Array, Array]]]:
    """Positions for rows of straightened points, the log Jacobian, and each bend's axis, slope and Jacobian's slope."""
    log_jacobian, bends = np.zeros(len(points)), []
    for axis, cubic, linear in zip(frame["axes"][::-1], frame["cubic"][::-1], frame["linear"][::-1], strict=True):
        if not axis.any():
            continue
        along = (points @ axis)[:, None]
        # Held within the knots, beyond which the natural spline is a line.
        held = along.clip(_KNOTS[0], _KNOTS[-1])
        gap = held - _KNOTS
        slope = (3 * gap * abs(gap)) @ cubic + linear[1]
        points = points + abs(gap) ** 3 @ cubic + linear[0] + held * linear[1] + (along - held) * slope
        log_jacobian = log_jacobian + np.log1p(slope @ axis)
        bends.append((axis, slope, 6 * abs(gap) @ (cubic @ axis) / (1 + slope @ axis)))
    return frame["centre"] + points @ frame["basis"].T, log_jacobian, bends


@dataclass(frozen=True)
class Reparameterised:
    """A log density in coordinates that are centred and scaled at a mode, and perhaps bent."""

    density: LogDensity
    frame: Mapping[str, Array]

    @classmethod
    def at(cls, density: LogDensity, mode: Mode) -> "Reparameterised":
        size = density.size
        # A direction with no curvature at the mode is still held by the priors further out.
        left, widths, _ = np.linalg.svd(mode.basis)
        frame = {
            "centre": mode.position,
            "basis": left * widths.clip(max=5),
            "axes": np.zeros((BENDS, size)),
            "cubic": np.zeros((BENDS, len(_KNOTS), size)),
            "linear": np.zeros((BENDS, 2, size)),
        }
        return cls(density, frame)

    def __call__(self, points: Array, progress: Stage | None = None) -> Array:
        positions, log_jacobian, _ = _unbend(points, self.frame)
        return self.density(positions, progress) + log_jacobian

    def gradient(self, points: Array) -> tuple[Array, Array]:
        positions, log_jacobian, bends = _unbend(points, self.frame)
        heights, slopes = self.density.gradient(positions)
        with np.errstate(all="ignore"):
            slopes = slopes @ self.frame["basis"]
            for axis, slope, volume in reversed(bends):
                slopes = slopes + np.outer((slopes * slope).sum(axis=1) + volume, axis)
        return heights + log_jacobian, slopes

    def positions(self, points: Array) -> Array:
        return _unbend(points, self.frame)[0]

    def values(self, points: Array) -> Array:
        """All parameters on the user's scale."""
        return self.density.space.constrain(self.positions(points))[0]

    def bent(self) -> "Reparameterised":
        """With the least normal parameters' ridges laid straight."""
        basis = self.frame["basis"]
        axes = basis / np.linalg.norm(basis, axis=1, keepdims=True)
        result, tried = self, np.zeros(len(axes), dtype=bool)
        for i in range(BENDS):
            heights = result(np.vstack([0 * axes[0], 2.5 * axes, -2.5 * axes]))
            roots = np.sqrt(2 * (heights[0] - heights[1:]).clip(0.01, 1e4)).reshape(2, -1)
            defects = np.where(tried, 0, np.abs(np.log(roots / 2.5)).sum(axis=0))
            if defects.max() < 0.3:
                break
            # Several parameters ride on one ridge; a bounded one is nearly always what drives it.
            worst = int((defects * (1 + self.density.space.transform["bounded"])).argmax())
            tried[worst] = True
            if (spline := _ridge_spline(result, axes[worst])) is not None:
                frame = {key: value.copy() for key, value in result.frame.items()}
                frame["axes"][i], frame["cubic"][i], frame["linear"][i] = axes[worst], *spline
                candidate = replace(result, frame=frame)
                if i and candidate._misfit() > result._misfit():
                    break
                result = candidate
        return result

    def _misfit(self) -> float:
        """How far the log density is from a normal's of unit variance, wherever that is centred."""
        points = np.random.default_rng(0).standard_normal((100 + 4 * self.density.size, self.density.size))
        gaps = self(points) + (points**2).sum(axis=1) / 2
        gaps, columns = gaps.clip(np.median(gaps) - 10), np.column_stack([np.ones(len(points)), points])
        return float(np.abs(gaps - columns @ np.linalg.lstsq(columns, gaps)[0]).mean())


def _trace(function: Reparameterised, axis: Array, origin: Array, side: int) -> tuple[list[float], list[Array]]:
    """Walk down one side of the ridge. Returns its points, and how many SDs out a normal is equally low."""
    across = null_space(axis[None])
    top = function(origin[None])[0]
    roots, points = [0.0], [origin]
    stride = 0.7 * side * axis
    for _ in range(14):
        point = points[-1] + stride
        if across.size:
            point, height, across, _ = ascend(function, point, across, steps=12, tolerance=0.1)
        else:
            height = function(point[None])[0]
        gain = np.sqrt(2 * max(top - height, 0)) - roots[-1]
        if not gain < 2:
            stride = stride / 3
            continue
        gain = max(gain, 0.3)
        stride = (point - points[-1]) * np.clip(0.8 / gain, 0.5, 2)
        roots.append(roots[-1] + gain)
        points.append(point)
        if roots[-1] > 3.8:
            break
    return [side * root for root in roots[1:]], points[1:]


def _ridge_spline(function: Reparameterised, axis: Array) -> tuple[Array, Array] | None:
    """Coefficients of the natural spline from the axis to the ridge; None if that is not one-to-one."""
    # An earlier bend's Jacobian moves the peak off the origin.
    origin = (
        ascend(function, 0 * axis, null_space(axis[None]), steps=12, tolerance=0.1)[0] if len(axis) > 1 else 0 * axis
    )
    (low_roots, low), (high_roots, high) = (_trace(function, axis, origin, side) for side in (-1, 1))
    if not low or not high:
        return None
    roots = np.array([*low_roots[::-1], 0, *high_roots])
    points = np.array([*low[::-1], origin, *high])
    held = _KNOTS.clip(roots[0], roots[-1])
    count = len(_KNOTS)
    line = np.column_stack([np.ones(count), _KNOTS])
    system = np.block([[np.abs(_KNOTS[:, None] - _KNOTS) ** 3, line], [line.T, np.zeros((2, 2))]])
    gaps = np.linspace(_KNOTS[0], _KNOTS[-1], 400)[:, None] - _KNOTS
    for curve in (CubicSpline(roots, points, bc_type="natural"), PchipInterpolator(roots, points)):
        ridge = curve(held) + (_KNOTS - held)[:, None] * curve(held, 1) - np.outer(_KNOTS, axis)
        solution = np.linalg.solve(system, np.vstack([ridge, np.zeros((2, len(axis)))]))
        cubic, linear = solution[:count], solution[count:]
        if (((3 * gaps * np.abs(gaps)) @ cubic + linear[1]) @ axis).min() > -0.98:
            return cubic, linear
    return None
