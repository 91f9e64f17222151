"""Errors from a named distribution, and counts that are too low or too high."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import check_distribution
from bayesme.model.error_models.base import ErrorModel, Setting, check_per, check_setting


@dataclass(frozen=True, repr=False)
class Detection(ErrorModel):
    """Each item is seen with probability `p`: reading ~ Binomial(true, p).

    Parameters
    ----------
    p : float, str or Prior
        A number, a column, or a prior.
    per : str, optional
        A column of ids of which each has one true value and one reading. See `Classical`.

    Examples
    --------
    >>> bm.Detection(p=bm.Prior("Beta", alpha=15, beta=5))
    Detection(p=Prior('Beta', alpha=15, beta=5))
    """

    p: Setting
    per: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_per("Detection", self.per)
        check_setting("Detection", "p", self.p)
        if is_number(self.p) and not 0 < self.p <= 1:  # type: ignore[operator]
            raise ModelError(f"Detection: p is {self.p}, but must be a probability above 0 and at most 1.")


@dataclass(frozen=True, repr=False, init=False)
class Distributed(ErrorModel):
    """Base of the errors whose amount has a PyMC distribution."""

    distribution: str
    _settings: tuple[tuple[str, Setting], ...]
    floor: float | None
    per: str | None

    def __init__(
        self, distribution: str, parameters: Mapping[str, Setting], floor: float | None, per: str | None
    ) -> None:
        owner = type(self).__name__
        check_per(owner, per)
        check_distribution(owner, distribution, parameters)
        for key, value in parameters.items():
            check_setting(owner, key, value)
        if not (floor is None or floor is False or is_number(floor)):
            raise ModelError(f"{owner}: floor must be a number, the lowest that a reading can be; not {floor!r}.")
        if all(map(is_number, parameters.values())) and not distributions.is_valid(distribution, parameters):
            given = listing([f"{key}={value}" for key, value in parameters.items()])
            raise ModelError(f"{owner}: {given} is outside what {distribution} allows. See PyMC's page on it.")
        self.__dict__.update(distribution=distribution, _settings=tuple(parameters.items()), floor=floor, per=per)

    @property
    def parameters(self) -> dict[str, Setting]:
        """The distribution's parameters, by PyMC's names."""
        return dict(self._settings)

    def _options(self) -> dict[str, Any]:
        options = {"floor": self.floor, "per": self.per}
        return {key: value for key, value in options.items() if value is not None}

    def _arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {"distribution": self.distribution}
        if not isinstance(self, Additive):
            arguments["floor"] = self.floor
        return arguments | self._options() | self.parameters

    def __repr__(self) -> str:
        settings = self.parameters | self._options()
        listed = "".join(f", {key}={value!r}" for key, value in settings.items())
        return f"{type(self).__name__}({self.distribution!r}{listed})"


class Undercount(Distributed):
    """A reading that is too low by a random amount: reading = true - d.

    Parameters
    ----------
    distribution : str
        PyMC's name for the distribution of d, which cannot be negative: "Poisson", "HalfNormal", ...
    floor : float or False, optional
        The lowest possible value. The true value is at least this, and reading = max(true - d, floor). Left out, it is
        0 or 1 where whole readings stop there though the error would take them lower. False is none.
    per : str, optional
        A column of ids of which each has one true value and one reading. See `Classical`.
    **parameters : float, str or Prior
        The distribution's parameters, each a number, a column, or a prior. One with a prior is
        reported as ``error_<keyword>[<covariate>]``.

    Examples
    --------
    About 3 are missed, perhaps 1 to 10, from clusters that have at least one member:

    >>> bm.Undercount("Poisson", mu=bm.Prior("LogNormal", mu=1.1, sigma=0.6), floor=1)
    Undercount('Poisson', mu=Prior('LogNormal', mu=1.1, sigma=0.6), floor=1)
    """

    def __init__(
        self, distribution: str, *, floor: float | None = None, per: str | None = None, **parameters: Setting
    ) -> None:
        super().__init__(distribution, parameters, floor, per)


class Overcount(Distributed):
    """A reading that is too high by a random amount: reading = true + d.

    Parameters
    ----------
    distribution : str
        PyMC's name for the distribution of d, which cannot be negative.
    floor : float, optional
        The lowest possible true value.
    per : str, optional
        A column of ids of which each has one true value and one reading. See `Classical`.
    **parameters : float, str or Prior
        As for `Undercount`.

    Examples
    --------
    >>> bm.Overcount("HalfNormal", sigma=0.5)
    Overcount('HalfNormal', sigma=0.5)
    """

    def __init__(
        self, distribution: str, *, floor: float | None = None, per: str | None = None, **parameters: Setting
    ) -> None:
        super().__init__(distribution, parameters, floor, per)


class Additive(Distributed):
    """Noise from a named distribution, added to the true value: reading = true + d.

    Parameters
    ----------
    distribution : str
        PyMC's name for the continuous distribution of d: "Laplace", "StudentT", "Uniform", ...
    per : str, optional
        A column of ids of which each has one true value and one reading. See `Classical`.
    **parameters : float, str or Prior
        As for `Undercount`. Where the distribution needs a location ``mu``, it is zero unless it is given.

    Examples
    --------
    >>> bm.Additive("StudentT", nu=4, sigma=0.2)
    Additive('StudentT', nu=4, sigma=0.2)
    >>> bm.Additive("Laplace", b=0.1)
    Additive('Laplace', mu=0, b=0.1)
    """

    def __init__(self, distribution: str, *, per: str | None = None, **parameters: Setting) -> None:
        if distribution in distributions.DISCRETE:
            raise ModelError(f"Additive: {distribution} is a count. For that, use Undercount or Overcount.")
        if distribution in ("Flat", "HalfFlat"):
            raise ModelError(f"Additive: {distribution} is improper, so a reading would say nothing. Use another.")
        if distribution in distributions.CONTINUOUS and "mu" in distributions.required(distribution):
            parameters = {"mu": 0, **parameters}
        super().__init__(distribution, parameters, floor=None, per=per)
