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
from bayesme.model.measurement.measurement import Measurement, Settings
from bayesme.model.measurement.readings import Readings

# For each row, in log density. With labels swapped the readings are as likely, and this alone tells the two apart.
_STIFFNESS = 50.0


@dataclass(frozen=True, kw_only=True)
class Misclassification(Measurement):
    labels: tuple[str, ...]
    positive: int = 1
    """Where there are two categories, the one whose accuracy is the sensitivity."""
    depends: tuple[str, ...] = ()
    """The columns of `Readings.terms`."""
    shifted: tuple[str, ...] = ()
    """The first few of `depends`, which mark the replicate columns that have an accuracy of their own."""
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
        wrong_readings = [reading for reading in range(self.count) if reading != true]
        return {reading: f"share {true} {reading}" for reading in wrong_readings[:-1]}

    @property
    def keys(self) -> list[str]:
        """The keys of all the settings: the accuracies, and then the shares."""
        order = range(self.count) if self.count > 2 else (self.positive, 1 - self.positive)
        shares = [key for true in order for key in self.shares(true).values()]
        return [*map(self.accuracy, order), *shares]

    @property
    def accuracy_keys(self) -> list[str]:
        return self.keys[: self.count]

    def parameter(self, key: str, term: str = "") -> str:
        """Return the name of a setting's parameter, or with a `term`, of that column's effect on its log odds."""
        stem, *numbers = key.split()
        if stem == "share":
            stem = "misread_share"
        elif term:
            stem = f"{stem}_log_odds_ratio"
        categories = " as ".join(self.labels[int(number)] for number in numbers)
        labels = [label for label in (self.name, categories, term) if label]
        return f"{stem}[{', '.join(labels)}]"

    def slope_names(self, key: str) -> list[str]:
        """Return the names of the effects of `depends` on one accuracy."""
        return [self.parameter(key, term) for term in self.depends]

    @property
    def shift_names(self) -> list[str]:
        return [name for key in self.accuracy_keys for name in self.slope_names(key)]

    def settings_of(self, matrix: Array) -> dict[str, float]:
        """Return the settings that make this matrix of (true, reading)."""
        settings = {}
        for true, row in enumerate(matrix / matrix.sum(axis=1, keepdims=True)):
            settings[self.accuracy(true)] = float(row[true])
            remainder = 1 - row[true]
            for reading, key in self.shares(true).items():
                settings[key] = float(min(row[reading] / remainder, 1)) if remainder > 1e-12 else 0.5
                remainder = remainder - row[reading]
        return settings

    def matrix(self, settings: Settings) -> list[list[Tensor]]:
        """Return the probabilities by true value and reading."""
        rows = []
        for true in range(self.count):
            row = {true: settings[self.accuracy(true)]}
            remainder = 1 - row[true]
            for reading, key in self.shares(true).items():
                row[reading] = remainder * settings[key]
                remainder = remainder * (1 - settings[key])
            rows.append([row.get(reading, remainder) for reading in range(self.count)])
        return rows

    # What each row shows.

    def indicators(self, readings: Readings) -> Array:
        """Return 1 where a reading is of a category, and otherwise 0, as (rows, replicates, categories)."""
        return (readings.raw[..., None] == np.arange(self.count)) * 1.0

    def as_read(self, readings: Readings) -> Array:
        """Return each row's first reading."""
        return readings.raw[np.arange(len(readings.raw)), readings.present.argmax(axis=1)]

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        return np.zeros(len(reading)), np.ones(len(reading))

    # The likelihood. Arrays over cells are (replicates, rows).

    def summarise(self, readings: Readings) -> dict[str, Array]:
        given = {f"given_{key}": np.nan_to_num(readings.setting(key, 0.5), nan=0.5) for key in readings.given}
        counts = self.indicators(readings)
        if readings.terms is not None:
            return given | {"counts": counts, "terms": readings.terms}
        if any(setting.ndim == 2 for setting in readings.given.values()):
            return given | {"counts": counts}
        # A row's replicates all have the same settings, so they are counted together as one.
        given = {key: setting[:, :1] for key, setting in given.items()}
        return given | {"counts": counts.sum(axis=1)[:, None]}

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        baseline = super().settings(values, row)
        settings = baseline | {"penalty": self.log_penalty(baseline)}
        if self.depends:
            for key in self.accuracy_keys:
                shift = weighted(values.vector(self.slope_names(key)), row["terms"].T)
                settings[key] = _shift_log_odds(baseline[key], shift)
        return settings

    def log_penalty(self, settings: Settings) -> Tensor | None:
        """Return what each row's `log_density` includes to keep the parameters from an equivalent mirror image."""
        if not self.ordered:
            return None
        matrix = self.matrix(settings)
        excesses = [
            pt.maximum(matrix[true][reading] - matrix[reading][reading], 0)
            for true, reading in permutations(range(self.count), 2)
        ]
        return -_STIFFNESS * sum(map(pt.sqr, excesses))

    def log_evidence(self, row: Settings, settings: Settings) -> list[Tensor]:
        """Return the log probability of a row's readings under each true category."""
        counts = [row["counts"][reading] for reading in range(self.count)]
        penalty = 0.0 if settings["penalty"] is None else settings["penalty"]
        evidence = []
        for probabilities in self.matrix(settings):
            logs = [pt.log(pt.maximum(probability, 1e-300)) + penalty for probability in probabilities]
            evidence.append(dot(logs, counts).sum(axis=0))
        return evidence

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        evidence = self.log_evidence(row, settings)
        return sum(pt.eq(true, category) * evidence[category] for category in range(self.count))

    # Single readings.

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        settings = super().each_setting(values, readings, cells)
        if readings.terms is not None:
            terms = readings.terms[np.nonzero(cells)]
            for key in self.accuracy_keys:
                settings[key] = _shift_log_odds(settings[key], terms @ values.vector(self.slope_names(key)))
        return settings

    def _probabilities(self, true: Tensor, settings: Settings) -> list[Tensor]:
        """Return the probability of each reading, given these true values."""
        xp = backend(true)
        matrix = self.matrix(settings)
        return [
            sum(xp.eq(true, category) * row[reading] for category, row in enumerate(matrix))
            for reading in range(self.count)
        ]

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        cumulative = np.cumsum(self._probabilities(true, settings)[:-1], axis=0)
        return (rng.random(true.shape) >= cumulative).sum(axis=0).astype(float)

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        return pm.Categorical.dist(pt.stack(self._probabilities(true, settings), axis=-1))


def _shift_log_odds(probability: Tensor, shift: Tensor) -> Tensor:
    """Return the probability whose log odds are higher by `shift`."""
    scaled = probability * backend(shift).exp(shift.clip(-30, 30))
    return scaled / (scaled + 1 - probability)
