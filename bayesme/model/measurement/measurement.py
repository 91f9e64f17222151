"""What every model of how readings arise provides.

A new measurement subclasses `Measurement` and writes the members there that raise `NotImplementedError`. The other
members' defaults suit a continuous error with no limits. Its default priors and starting values go in
`bayesme.building.rough.error_defaults`. How it is integrated is in `bayesme.engine.placing`, which has general rules.

`settings` are the error's parameters by keyword, each a number, an array or a tensor. `row` holds the arrays of
`summarise`, inside a graph, where they are transposed so that the rows come last.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.model.measurement.normal_summary import NormalSummary
from bayesme.model.measurement.readings import Readings

type Settings = Mapping[str, Any]


class Seen(IntEnum):
    """What a row shows of one true value."""

    READ = 0
    CENSORED = 1
    """A reading at a floor, or at a detection limit."""
    MISSING = 2
    EXACT = 3
    """A reading with no noise."""
    VALIDATED = 4
    """The true value and a reading."""
    KNOWN = 5
    """The true value alone."""

    @property
    def uncertain(self) -> bool:
        return self <= Seen.MISSING


@dataclass(frozen=True)
class Measurement:
    name: str | None
    """The name of the true value, as it appears in the names of the error's parameters."""
    learned: tuple[str, ...] = ()
    """The settings that are parameters."""

    assigns: ClassVar[bool] = False
    """The reading gives the distribution of the true value, and is not itself scored."""
    reads: ClassVar[bool] = True
    """False for a true value of which nothing is ever read."""
    normal: ClassVar[bool] = False
    """The log density of readings that are not censored is quadratic in the true value, or `on_log_scale` its log."""

    # Every measurement writes these.

    @property
    def equation(self) -> str:
        """The model in one line, for the user to read."""
        raise NotImplementedError

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        """Return the log density of a row's readings."""
        raise NotImplementedError

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """Return the approximate mean and variance of the true value minus one reading."""
        raise NotImplementedError

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        """Draw one reading of each true value."""
        raise NotImplementedError

    # It writes one of these two, for the export to PyMC.

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        """Return PyMC's own distribution for one reading of each true value, if it has one."""
        return None

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        """Return the log density of single readings, for a measurement that has no `to_pymc`."""
        raise NotImplementedError

    # It writes these where they apply.

    @property
    def on_log_scale(self) -> bool:
        return False

    @property
    def discrete(self) -> bool:
        """Whether true value and reading differ by a whole number."""
        return False

    @property
    def direction(self) -> int:
        """1 if the true value is never below the reading, -1 if it is never above, and otherwise 0."""
        return 0

    @property
    def censors(self) -> bool:
        """Whether some readings say only that they were beyond a detection limit."""
        return False

    def normal_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        """Return the log density of a row's readings as a quadratic. A `normal` measurement must write this."""
        raise NotImplementedError

    # These say what each row shows of its true value. They suit readings that are never exact or censored.

    def as_read(self, readings: Readings) -> Array:
        """Return what an analysis that ignores the error takes for each true value; NaN where there is nothing."""
        return readings.mean

    def is_exact(self, readings: Readings) -> Array:
        """Return whether each row has a reading with no noise."""
        return np.zeros(len(readings.raw), dtype=bool)

    def is_censored(self, readings: Readings) -> Array:
        return np.zeros(len(readings.raw), dtype=bool)

    def known(self, readings: Readings) -> Array:
        """Return each row's true value where it is known. A learned error mean is still to be taken off."""
        return readings.validated

    # These suit one reading a row, with settings that are either given or single parameters.

    def parameter(self, key: str) -> str:
        """Return the name of the parameter for a learned setting."""
        return f"error_{key}" if self.name is None else f"error_{key}[{self.name}]"

    @property
    def shift_names(self) -> list[str]:
        """The names of the coefficients of the columns on which the error depends."""
        return []

    @property
    def sd_slope_names(self) -> list[str]:
        """The names of the coefficients of the log of the error's SD."""
        return []

    @property
    def parameter_names(self) -> list[str]:
        return [*map(self.parameter, self.learned), *self.shift_names, *self.sd_slope_names]

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return the arrays over rows that the likelihood needs."""
        given = {f"given_{key}": values for key, values in readings.given.items()}
        return {"reading": readings.mean, **given}

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        """Return the given and the learned settings for `row`."""
        given = {key.removeprefix("given_"): array for key, array in row.items() if key.startswith("given_")}
        return given | {key: values[self.parameter(key)] for key in self.learned}

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        """Return the settings for the `cells` of `readings.raw`, followed by any axis of draws that `values` has."""
        given = {key: by_cell(readings.setting(key, np.nan), cells, values) for key in readings.given}
        return given | {key: values[self.parameter(key)] for key in self.learned}


def by_cell(array: Array, cells: Array, values: Values) -> Array:
    """Return the `cells` of a (rows, replicates) array, shaped to broadcast against any axis of draws in `values`."""
    return array[cells].reshape(-1, *[1] * values.axes)


class Unread(Measurement):
    """No readings at all, as of an animal's own catchability."""

    reads = False
    equation = "never read"

    def summarise(self, readings: Readings) -> dict[str, Array]:
        return {}
