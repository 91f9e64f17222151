"""Mixtures of t distributions, from which the samplers propose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, softmax

from bayesme.base.arrays import Array
from bayesme.inference.optimisation.modes import Differentiable

# Above this many parameters, a few weighted draws cannot teach a proposal its shape.
MANY = 15
_MOST_PEAKS = 10


@dataclass(frozen=True)
class Peak:
    """Near a peak, centre + factor @ standard normal approximates the density."""

    centre: Array
    factor: Array
    share: float = 1.0

    def standard(self, points: Array) -> Array:
        return (points - self.centre) @ np.linalg.inv(self.factor).T

    def moved(self, points: Array, weights: Array, effective: float) -> "Peak":
        """Towards the mean and spread of the points, as far as they differ from this by more than noise would."""
        standard, size = self.standard(points), len(self.centre)
        mean = weights @ standard
        mean = mean * max(0, 1 - size / effective / (mean @ mean + 1e-300))
        variances, axes = np.linalg.eigh((standard - mean).T * weights @ (standard - mean))
        logs = np.log(variances.clip(max(1e-6, (1 - effective / (effective + size)) ** 2)))
        typical = np.median(logs)
        excess = np.sqrt(((logs - typical) ** 2 - 3 * size / effective).clip(0))
        logs = typical + np.sign(logs - typical) * excess
        return replace(
            self, centre=self.centre + self.factor @ mean, factor=self.factor @ axes * np.exp(logs / 2) @ axes.T
        )


def _log_sum(terms: Array) -> Array:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def _by_peak(rows: Array, peaks: Array, matrices: Array) -> Array:
    """Each row times its own peak's matrix."""
    products = np.empty(rows.shape)
    for k in np.unique(peaks):
        products[peaks == k] = rows[peaks == k] @ matrices[k]
    return products


class Mixture:
    """Each peak has a t, and a wider, heavier one that keeps the weights bounded."""

    def __init__(self, peaks: Sequence[Peak]) -> None:
        self.peaks, size = list(peaks), len(peaks[0].centre)
        self._centres = np.array([peak.centre for peak in peaks])
        self._factors = np.array([peak.factor for peak in peaks])
        self._inverses = np.linalg.inv(self._factors).swapaxes(1, 2)
        self._degrees = np.array([10 + size * (1 if size <= MANY else 3), 4.0])
        self._widenings = np.array([1, 1 + 4 / size])
        shares = np.outer([peak.share for peak in peaks], [0.88, 0.12])
        self._shares = shares.ravel() / shares.sum()
        scale = gammaln((self._degrees + size) / 2) - gammaln(self._degrees / 2)
        scale -= size / 2 * np.log(np.pi * self._degrees * self._widenings)
        self._constants = np.log(shares / shares.sum()) + scale - np.linalg.slogdet(self._factors)[1][:, None]

    def widened(self) -> "Mixture":
        """Return the mixture with peaks as much wider as leaves about half of their draws useful."""
        widening = 1 + 1.2 / np.sqrt(self._centres.shape[1])
        return Mixture([replace(peak, factor=widening * peak.factor) for peak in self.peaks])

    def blended(self, other: "Mixture", share: float) -> "Mixture":
        """Return the mixture of which this share is the other one."""
        peaks = []
        for mixture, part in ((self, 1 - share), (other, share)):
            total = sum(peak.share for peak in mixture.peaks)
            peaks += [replace(peak, share=part * peak.share / total) for peak in mixture.peaks]
        return Mixture(peaks)

    def _log_parts(self, points: Array) -> Array:
        """(peaks times two, points)."""
        standard = points @ self._inverses
        standard -= self._centres[:, None] @ self._inverses
        squares = np.einsum("kpi,kpi->kp", standard, standard)
        falls = np.log1p(squares[:, None] / (self._degrees * self._widenings)[:, None])
        parts = self._constants[:, :, None] - (self._degrees[:, None] + points.shape[1]) / 2 * falls
        return parts.reshape(-1, len(points))

    def log_density(self, points: Array) -> Array:
        return _log_sum(self._log_parts(points))

    def responsibilities(self, points: Array) -> Array:
        """(peaks, points): the probability that each point came from each peak."""
        return softmax(self._log_parts(points), axis=0).reshape(len(self.peaks), 2, -1).sum(axis=1)

    def _noise(self, peaks: Array, spreads: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(peaks), self._centres.shape[1])) * np.sqrt(spreads)[:, None]
        return _by_peak(noise, peaks, self._factors.swapaxes(1, 2))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        peaks, kinds = np.divmod(rng.choice(len(self._shares), count, p=self._shares), 2)
        spreads = (self._widenings * self._degrees)[kinds] / rng.chisquare(self._degrees[kinds])
        return self._centres[peaks] + self._noise(peaks, spreads, rng)

    def draw_near(self, points: Array, strides: Array, rng: np.random.Generator) -> Array:
        """Autoregressive (Crank-Nicolson) moves, which are reversible under the mixture. A stride is at most one."""
        parts = self._log_parts(points)
        peaks, kinds = np.divmod((parts + rng.gumbel(size=parts.shape)).argmax(axis=0), 2)
        offsets = points - self._centres[peaks]
        squares = (_by_peak(offsets, peaks, self._inverses) ** 2).sum(axis=1)
        spreads = (self._widenings * self._degrees)[kinds] + squares
        spreads = spreads / rng.chisquare(self._degrees[kinds] + points.shape[1]) * strides**2
        return self._centres[peaks] + np.sqrt(1 - strides**2)[:, None] * offsets + self._noise(peaks, spreads, rng)


def local_peaks(target: Differentiable, points: Array, overall: Peak) -> list[Peak]:
    """A peak near each point, shaped by the curvature there. It fits a narrow place that few walkers have seen."""
    count, size = points.shape
    offsets, step = np.vstack([np.zeros(size), overall.factor.T]), 0.02
    for _ in range(3):
        heights, slopes = target.gradient((points[:, None] + step * offsets).reshape(-1, size))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(slopes @ overall.factor, posinf=0, neginf=0).clip(-1e8, 1e8).reshape(count, -1, size)
        slopes *= np.isfinite(heights).reshape(count, -1).all(axis=1)[:, None, None]
        bends = (slopes[:, :1] - slopes[:, 1:]) / step
        sharpness, axes = np.linalg.eigh((bends + bends.swapaxes(1, 2)) / 2)
        precision = np.hypot(sharpness, 0.6)
        # Onto the ridge, but not along it.
        moves = (slopes[:, :1] @ axes)[:, 0] / precision * (sharpness.clip(0) / (precision + 1))
        factors = overall.factor @ axes / np.sqrt(precision)[:, None]
        points = points + (factors @ (moves * np.sqrt(precision)).clip(-2, 2)[:, :, None])[:, :, 0]
    return [Peak(point, factor) for point, factor in zip(points, factors, strict=True)]


def reshared(peaks: Sequence[Peak], points: Array, weights: Array) -> list[Peak]:
    """With half of the shares given by EM to the peaks that account for these points."""
    mixture = Mixture(peaks)
    parts, before = mixture.responsibilities(points), np.array([peak.share for peak in peaks])
    shares = before = before / before.sum()
    for _ in range(10):
        own = parts * (shares / before)[:, None]
        shares = own / own.sum(axis=0).clip(1e-300) @ weights
    return [replace(peak, share=share) for peak, share in zip(peaks, (before + shares) / 2, strict=True)]


def fit_peaks(
    points: Array, weights: Array, effective: float, overall: Peak, leads: Array, rng: np.random.Generator
) -> list[Peak]:
    """Several peaks fitted by EM, which can follow a funnel or a corner. Half of them start from `leads`."""
    size = points.shape[1]
    number = int(np.clip(effective / (8 * size + 10), 1, _MOST_PEAKS))
    starts = [*leads[: number // 2], *points[rng.choice(len(points), number - len(leads[: number // 2]), p=weights)]]
    peaks = [replace(overall, centre=start) for start in starts]
    for _ in range(15 if number > 1 else 0):
        parts = Mixture(peaks).responsibilities(points)
        peaks = [
            replace(overall, share=share).moved(points, own / share, max(share * effective, size + 2))
            for own in parts * weights
            if (share := own.sum()) > 1e-3
        ]
    return peaks if number > 1 else [overall]
