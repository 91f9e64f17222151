"""What every model of how readings arise provides.

`settings` are the error's parameters by keyword, each a number, an array or a tensor. `row` holds the arrays of
`summarise`, inside a graph.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar

import numpy as np

from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import FAR
from bayesme.base.parameters.priors import with_prior
from bayesme.base.parameters.space import Parameter, draw_within
from bayesme.integration.normal import NormalSummary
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


def prior_draws(parameter: Parameter) -> Array:
    try:
        return draw_within(parameter, 2000, np.random.default_rng(0))
    except NotImplementedError as error:
        raise ModelError(f"{error}. The data say little about it, so give it a proper prior.") from error


@dataclass(frozen=True)
class Measurement:
    name: str | None
    """The true value's, as the names of the error's parameters give it."""
    learned: tuple[str, ...] = ()
    """The settings that are parameters."""

    normal: ClassVar[bool] = False
    """The log density of readings that are not censored is quadratic in the true value, or `on_log_scale` its log."""
    assigns: ClassVar[bool] = False
    """The reading gives the distribution of the true value, and is not itself scored."""
    reads: ClassVar[bool] = True
    """False for a true value of which nothing is ever read."""
    equation: ClassVar[str]

    @property
    def discrete(self) -> bool:
        """Whether true value and reading differ by a whole number."""
        return False

    @property
    def direction(self) -> int:
        """1 if the true value is never below the reading, -1 if it is never above, and otherwise 0."""
        return 0

    @property
    def on_log_scale(self) -> bool:
        return False

    @property
    def censors(self) -> bool:
        """Whether some readings say only that they were below a detection limit."""
        return False

    @property
    def cells(self) -> int:
        """The number of intervals into which a censored reading cuts the true value's range."""
        return 1

    def parameter(self, key: str) -> str:
        return f"error_{key}" if self.name is None else f"error_{key}[{self.name}]"

    @property
    def shift_names(self) -> list[str]:
        """The coefficients of the columns on which the error depends."""
        return []

    @property
    def parameter_names(self) -> list[str]:
        return [*map(self.parameter, self.learned), *self.shift_names]

    def default_parameter(self, key: str, readings: Readings, spread: float) -> Parameter:
        """Return one learned setting before the user's prior is applied. `spread` is the SD of the readings."""
        raise NotImplementedError

    def parameters(self, readings: Readings, spread: float, largest_sd: float = 0.0) -> list[Parameter]:
        """Return the learned settings, with their default priors or those given in the error model.

        An SD is taken to be unlikely to lie much above the larger of `spread` and `largest_sd`.
        """
        found = []
        for key, prior in readings.learned.items():
            parameter = self.default_parameter(key, readings, max(spread, largest_sd) if key == "sd" else spread)
            found.append(parameter if prior is None else with_prior(parameter, prior))
            if parameter.prior_only:
                # An improper prior has no quantiles, and leaves the rough start.
                with suppress(ModelError):
                    low, middle, high = np.quantile(prior_draws(found[-1]), [0.16, 0.5, 0.84])
                    found[-1] = replace(found[-1], start=float(middle), scale=float(high - low) / 2)
        return found

    def shift_parameters(self, readings: Readings) -> list[Parameter]:
        """Return the parameters of `shift_names`."""
        return []

    def aligned[Own: Readings](self, readings: Own) -> Own:
        """Return the readings less the estimated shifts of their columns."""
        return readings

    def as_read(self, readings: Readings) -> Array:
        """Return what an analysis that ignores the error takes for each true value; NaN where there is nothing."""
        return readings.mean

    def guesses(self, readings: Readings, settings: Settings) -> Array:
        """Return each true value roughly, on its own scale; NaN where there is nothing. `settings` are the learned."""
        return readings.mean

    def ceiling(self, readings: Readings, settings: Settings) -> Array:
        """Return the true value that each row's cannot exceed because of a detection limit, or infinity."""
        return np.full(len(readings.raw), np.inf)

    def is_exact(self, readings: Readings) -> Array:
        """Return whether each row has a reading with no noise."""
        return np.zeros(len(readings.raw), dtype=bool)

    def is_censored(self, readings: Readings) -> Array:
        return np.zeros(len(readings.raw), dtype=bool)

    def known(self, readings: Readings) -> Array:
        """Return each row's true value where that is known, but for an error's mean that is a parameter."""
        return readings.validated

    def seen(self, readings: Readings) -> Array:
        validated, exact = readings.is_validated, self.is_exact(readings)
        cases = {
            Seen.VALIDATED: validated & readings.is_read & ~exact,
            Seen.KNOWN: validated,
            Seen.EXACT: exact,
            Seen.MISSING: ~readings.is_read,
            Seen.CENSORED: self.is_censored(readings),
        }
        return np.select(list(cases.values()), list(cases), Seen.READ)

    def summarise(self, readings: Readings) -> dict[str, Array]:
        """Return the arrays over rows that the likelihood needs."""
        return {"reading": readings.mean, **{f"given_{key}": values for key, values in readings.given.items()}}

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        given = {key.removeprefix("given_"): own for key, own in row.items() if key.startswith("given_")}
        return given | {key: values[self.parameter(key)] for key in self.learned}

    def log_density(self, true: Tensor, row: Settings, settings: Settings, *, censored: bool = False) -> Tensor:
        """Return the log density of a row's readings."""
        raise NotImplementedError

    def normal_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        """Return that log density as a quadratic, if the measurement is `normal`."""
        raise NotImplementedError

    def as_normal(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        """Return the true value that the readings alone suggest, and its SD."""
        raise NotImplementedError

    def limits(self, row: Settings, settings: Settings) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest true value that could have given this reading."""
        return -FAR, FAR

    def edge(self, row: Settings, settings: Settings) -> Tensor:
        """With two `cells`, return the true value above which a censored reading quickly becomes unlikely."""
        raise NotImplementedError

    def log_penalty(self, settings: Settings) -> Tensor | None:
        """Return what each row's `log_density` includes to keep the parameters from an equivalent mirror image."""
        return None

    def window(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """For a discrete error, return the least and the greatest plausible true value minus reading."""
        raise NotImplementedError

    def moments(self, reading: Array, settings: Settings) -> tuple[Array, Array]:
        """Return the mean and variance of true value minus one reading, roughly."""
        raise NotImplementedError

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        """Return the settings for the `cells` of `readings.raw`, followed by any axis of draws that `values` has."""
        given = {key: readings.setting(key, np.nan)[cells] for key in readings.given}
        given = {key: own.reshape(-1, *[1] * values.axes) for key, own in given.items()}
        return given | {key: values[self.parameter(key)] for key in self.learned}

    def draw(self, true: Array, settings: Settings, rng: np.random.Generator) -> Array:
        """Draw one reading of each true value."""
        raise NotImplementedError

    def log_each(self, reading: Tensor, true: Tensor, settings: Settings) -> Tensor:
        """Return the log density of single readings, for a measurement that has no `to_pymc`."""
        raise NotImplementedError

    def to_pymc(self, true: Tensor, settings: Settings) -> Tensor | None:
        """Return PyMC's own distribution for one reading of each true value, if it has one."""
        return None


class Unread(Measurement):
    """No readings at all, as of an animal's own catchability."""

    reads, equation = False, "never read"

    def summarise(self, readings: Readings) -> dict[str, Array]:
        return {}
