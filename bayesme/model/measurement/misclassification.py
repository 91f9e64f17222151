"""A category that is read as another: P(reading j | true k) = accuracy[k] if j = k, else (1 - accuracy[k]) share[k, j].

Readings and true values are the categories' numbers. Replicates err independently, and the log odds of each accuracy
may depend on columns. A row's shares are broken off one after another, so that each is free between 0 and 1.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.backend import backend
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import dot, weighted
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings

# For each row, in log density. With labels swapped the readings are as likely, and this alone tells the two apart.
_STIFFNESS = 50.0


@dataclass(frozen=True, kw_only=True)
class Misclassification(Measurement):
    labels: tuple[str, ...]
    positive: int = 1
    """Of two categories, that whose accuracy is the sensitivity."""
    depends: tuple[str, ...] = ()
    """The columns of `Readings.terms`."""
    shifted: tuple[str, ...] = ()
    """The first of those, which mark the replicate columns that have an accuracy of their own."""
    ordered: bool = False
    """No true value is known, so a reading is held to be likeliest under its own category."""

    equation = "reading = true, or by chance another category"

    @property
    def count(self) -> int:
        return len(self.labels)

    def accuracy(self, true: int) -> str:
        """Return the key of the probability that a category is read as itself."""
        if self.count > 2:
            return f"sensitivity {true}"
        return "sensitivity" if true == self.positive else "specificity"

    def shares(self, true: int) -> dict[int, str]:
        """Return the keys of a category's shares by reading. The last reading takes what is left, and has none."""
        return {j: f"share {true} {j}" for j in [j for j in range(self.count) if j != true][:-1]}

    @property
    def keys(self) -> list[str]:
        order = range(self.count) if self.count > 2 else (self.positive, 1 - self.positive)
        return [*map(self.accuracy, order), *(key for k in order for key in self.shares(k).values())]

    def parameter(self, key: str, term: str = "") -> str:
        stem, *numbers = key.split()
        which = " as ".join(self.labels[int(k)] for k in numbers)
        stem = "misread_share" if stem == "share" else f"{stem}_log_odds_ratio" if term else stem
        return f"{stem}[{', '.join(filter(None, [self.name, which, term]))}]"

    def _slopes(self, key: str) -> list[str]:
        return [self.parameter(key, term) for term in self.depends]

    @property
    def shift_names(self) -> list[str]:
        return [name for key in self.keys[: self.count] for name in self._slopes(key)]

    def settings_of(self, matrix: Array) -> dict[str, float]:
        """Return the settings that make this matrix of (true, reading)."""
        found = {}
        for k, row in enumerate(matrix / matrix.sum(axis=1, keepdims=True)):
            found[self.accuracy(k)], left = float(row[k]), 1 - row[k]
            for j, key in self.shares(k).items():
                found[key], left = float(min(row[j] / left, 1)) if left > 1e-12 else 0.5, left - row[j]
        return found

    def matrix(self, settings: Settings) -> list[list[Tensor]]:
        """Return the probabilities by true value and reading."""
        rows = []
        for k in range(self.count):
            row = {k: settings[self.accuracy(k)]}
            left = 1 - row[k]
            for j, key in self.shares(k).items():
                row[j], left = left * settings[key], left * (1 - settings[key])
            rows.append([row.get(j, left) for j in range(self.count)])
        return rows

    # Rough estimates.

    def indicators(self, readings: Readings) -> Array:
        """Return an array of (rows, replicates, categories)."""
        return (readings.raw[..., None] == np.arange(self.count)) * 1.0

    def as_read(self, readings: Readings) -> Array:
        """It is each row's first reading."""
        return readings.raw[np.arange(len(readings.raw)), readings.present.argmax(axis=1)]

    def guesses(self, readings: Readings, settings: Settings) -> Array:
        """It is each row's commonest reading."""
        votes = self.indicators(readings).sum(axis=1) + 0.5 * (self.as_read(readings)[:, None] == np.arange(self.count))
        return np.where(readings.is_read, votes.argmax(axis=1), np.nan)

    def _rough(self, readings: Readings) -> dict[str, float]:
        own = readings.with_outside()
        true = np.where(own.is_validated, own.validated, np.where(own.count > 2, self.guesses(own, {}), np.nan))
        counts = (true[:, None] == np.arange(self.count)).T @ self.indicators(own).sum(axis=1)
        return self.settings_of(counts + 4 * np.eye(self.count) + 1 / self.count)

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        stem, *numbers = key.split()
        # These make a category's shares uniform together.
        later = len(keys := list(self.shares(int(numbers[0])).values())) - keys.index(key) if stem == "share" else 1
        return Parameter(
            self.parameter(key),
            Distribution("Beta", alpha=1.0, beta=float(later)),
            self._rough(readings)[key],
            lower=0.0,
            upper=1.0,
            prior_only=readings.learned[key] is not None and self.identified(readings) < len(self.learned),
            may_end_at_bound=stem == "share",
        )

    def identified(self, readings: Readings) -> int:
        """Return how many of the probabilities the study's design can tell."""
        size, paired, most = self.count, readings.is_validated, int(readings.count.max())
        # Validated rows of one reading tell how its true values are distributed, whyever they were chosen.
        inside = len(np.unique(readings.raw[paired][readings.present[paired]]))
        outside = 0 if readings.outside is None else len(np.unique(readings.outside.validated))
        # Two readings do if the prevalence varies, as Hui and Walter showed, which is checked apart.
        return (size - 1) * min(size, inside + outside + size * (most > 1))

    def shift_parameters(self, readings: Readings) -> list[Parameter]:
        if readings.terms is None:
            return []
        own, found = readings.with_outside(), []
        assert own.terms is not None
        for key in self.keys[: self.count]:
            for j, name in enumerate(self._slopes(key)):
                column = own.terms[own.present][:, j]
                width = float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())
                prior = Distribution("Normal", mu=0.0, sigma=2.0 / width)
                seen = own.present & (own.is_validated | (own.count > (1 if j < len(self.shifted) else 2)))[:, None]
                informed = seen.any() and np.ptp(own.terms[seen][:, j]) > 0
                found.append(Parameter(name, prior, 0.0, 0.5 / width, prior_only=not informed))
        return found

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        return np.zeros(len(reading)), np.ones(len(reading))

    # The likelihood. Arrays over cells are (replicates, rows).

    def summarise(self, readings: Readings) -> dict[str, Array]:
        found = {f"given_{key}": np.nan_to_num(readings.setting(key, 0.5), nan=0.5) for key in readings.given}
        if readings.terms is not None:
            return found | {"counts": self.indicators(readings), "terms": readings.terms}
        if any(own.ndim == 2 for own in readings.given.values()):
            return found | {"counts": self.indicators(readings)}
        return {key: own[:, :1] for key, own in found.items()} | {
            "counts": self.indicators(readings).sum(axis=1)[:, None]
        }

    def _moved(self, settings: Settings, shifts: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the settings with these added to some of their log odds."""
        found = dict(settings)
        for key, shift in shifts.items():
            odds = found[key] * backend(shift).exp(shift.clip(-30, 30))
            found[key] = odds / (odds + 1 - found[key])
        return found

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        plain = super().settings(values, row)
        keys = self.keys[: self.count] if self.depends else []
        shifts = {key: weighted(values.vector(self._slopes(key)), row["terms"].T) for key in keys}
        return self._moved(plain, shifts) | {"penalty": self.log_penalty(plain)}

    def log_penalty(self, settings: Settings) -> Tensor | None:
        if not self.ordered:
            return None
        matrix = self.matrix(settings)
        gaps = (pt.maximum(matrix[k][j] - matrix[j][j], 0) for k, j in permutations(range(self.count), 2))
        return -_STIFFNESS * sum(map(pt.sqr, gaps))

    def log_evidence(self, row: Settings, settings: Settings) -> list[Tensor]:
        """Return the log probability of a row's readings under each true category."""
        counts = [row["counts"][j] for j in range(self.count)]
        penalty = 0.0 if settings["penalty"] is None else settings["penalty"]
        return [
            dot((pt.log(pt.maximum(p, 1e-300)) + penalty for p in own), counts).sum(axis=0)
            for own in self.matrix(settings)
        ]

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        return sum(pt.eq(true, k) * own for k, own in enumerate(self.log_evidence(row, settings)))

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        return np.float64((self.count - 1) / 2), np.float64(10 * self.count)

    # Single readings.

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        plain = super().each_setting(values, readings, cells)
        if readings.terms is None:
            return plain
        terms = readings.terms[np.nonzero(cells)]
        return self._moved(plain, {key: terms @ values.vector(self._slopes(key)) for key in self.keys[: self.count]})

    def _probabilities(self, true: Tensor, settings: Settings) -> list[Tensor]:
        xp, matrix = backend(true), self.matrix(settings)
        return [sum(xp.eq(true, k) * row[j] for k, row in enumerate(matrix)) for j in range(self.count)]

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        below = np.cumsum(self._probabilities(true, settings)[:-1], axis=0)
        return (rng.random(true.shape) >= below).sum(axis=0).astype(float)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return pm.Categorical.dist(pt.stack(self._probabilities(true, settings), axis=-1))
