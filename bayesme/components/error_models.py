"""How a reading differs from the true value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError, listing
from bayesme.base.parameters import distributions
from bayesme.base.parameters.priors import Prior, check_distribution

type Setting = float | str | Prior


def _check_setting(owner: str, key: str, value: Any) -> None:
    if not (is_number(value) or isinstance(value, str | Prior)):
        shown = repr(value) if np.ndim(value) == 0 else f"a {type(value).__name__}"
        raise ModelError(
            f"{owner}: {key} must be a finite number, the name of a column, or a Prior, not {shown}. "
            "For a value in each row, put them in the data and name that column."
        )


def _check_sd(owner: str, sd: Any) -> None:
    _check_setting(owner, "sd", sd)
    if is_number(sd) and sd < 0:
        raise ModelError(f"{owner}: sd is {sd:g}, and an SD cannot be negative. Use sd=0 for an exact reading.")


def _check_per(owner: str, per: Any) -> None:
    if not isinstance(per, str | None):
        raise ModelError(f"{owner}: per must be the name of the column of ids, such as 'subject'; not {per!r}.")


class ErrorModel:
    """Base of the error models."""

    per: str | None

    def _arguments(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}  # type: ignore[arg-type]
        return {key: value for key, value in values.items() if value is not None}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in self._arguments().items())})"


@dataclass(frozen=True, repr=False, init=False)
class Classical(ErrorModel):
    """Noise added to the true value: reading = true + Normal(mean, sd).

    Parameters
    ----------
    sd : float, str or Prior, optional
        The SD of one reading's error: a number, a column, or a prior. Zero is an exact reading.
        Left out, it is learned from `replicates` or `validation`.
    mean : float, str or Prior, optional
        The error's mean. Left out, it is learned where there is `validation`, and is otherwise zero.
    replicates : list of str, optional
        All the columns that hold readings of this one true value. Any cell may be empty.
    validation : str, optional
        A column with the true value in some rows, and empty in the rest.
    shift : bool, optional
        Whether each replicate column after the first has a shift of its own, ``error_shift[x, column]``, as when a
        second reading runs lower. The first is taken as unbiased. Left out, the readings decide.
    per : str, optional
        In a regression, a column of ids of which each has one true value, such as a subject with several visits.
        A reading that is the same in all a group's rows counts once, and readings that differ are its replicates.
        Where ids restart within a parent, name both, as ``"site:subject"``.

    Examples
    --------
    >>> bm.Classical(sd=0.08)
    Classical(sd=0.08)
    >>> bm.Classical(replicates=["sbp1", "sbp2", "sbp3"])
    Classical(replicates=('sbp1', 'sbp2', 'sbp3'))
    """

    sd: Setting | None
    mean: Setting | None
    replicates: tuple[str, ...] | None
    validation: str | None
    shift: bool | None
    per: str | None

    def __init__(
        self,
        sd: Setting | None = None,
        *,
        mean: Setting | None = None,
        replicates: Sequence[str] | None = None,
        validation: str | None = None,
        shift: bool | None = None,
        per: str | None = None,
    ) -> None:
        _check_per("Classical", per)
        if sd is not None:
            _check_sd("Classical", sd)
        if mean is not None:
            _check_setting("Classical", "mean", mean)
        if validation is not None and not isinstance(validation, str):
            raise ModelError("Classical: validation must be the name of the column that holds the true values.")
        columns = None
        if replicates is not None:
            columns = () if isinstance(replicates, str) or not np.iterable(replicates) else tuple(replicates)
            if len(columns) < 2 or len(set(columns)) < len(columns) or not all(isinstance(c, str) for c in columns):
                raise ModelError(
                    "Classical: replicates must list two or more different columns, the first reading among "
                    f"them, such as ['sbp1', 'sbp2']; not {replicates!r}."
                )
            if validation in columns:
                raise ModelError(f"Classical: {validation!r} cannot be both a replicate and the validation column.")
        if not isinstance(shift, bool | np.bool_ | None):
            raise ModelError(f"Classical: shift is True or False, not {shift!r}. For a known bias, give mean=.")
        if shift and columns is None:
            raise ModelError("Classical: shift=True sets replicate columns against the first, so it needs replicates=.")
        shift = None if shift is None else bool(shift)
        self.__dict__.update(sd=sd, mean=mean, replicates=columns, validation=validation, shift=shift, per=per)


@dataclass(frozen=True, repr=False)
class Berkson(ErrorModel):
    """True values scattered around an assigned one: true = reading + Normal(0, sd).

    Parameters
    ----------
    sd : float, str or Prior
        A number, a column, or a prior.
    per : str, optional
        A column of ids of which each has one true value and one reading. See `Classical`.

    Examples
    --------
    >>> bm.Berkson(sd=2)
    Berkson(sd=2)
    """

    sd: Setting
    per: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_per("Berkson", self.per)
        _check_sd("Berkson", self.sd)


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
        _check_per("Detection", self.per)
        _check_setting("Detection", "p", self.p)
        if is_number(self.p) and not 0 < self.p <= 1:  # type: ignore[operator]
            raise ModelError(f"Detection: p is {self.p}, but must be a probability above 0 and at most 1.")


@dataclass(frozen=True, repr=False, init=False)
class _Miscount(ErrorModel):
    distribution: str
    _settings: tuple[tuple[str, Setting], ...]
    floor: float | None
    per: str | None

    def __init__(
        self, distribution: str, parameters: Mapping[str, Setting], floor: float | None, per: str | None
    ) -> None:
        owner = type(self).__name__
        _check_per(owner, per)
        check_distribution(owner, distribution, parameters)
        for key, value in parameters.items():
            _check_setting(owner, key, value)
        if floor is not None and not is_number(floor):
            raise ModelError(f"{owner}: floor must be a number, the lowest that a reading can be; not {floor!r}.")
        if all(map(is_number, parameters.values())) and not distributions.is_valid(distribution, parameters):
            given = listing([f"{key}={value}" for key, value in parameters.items()])
            raise ModelError(f"{owner}: {given} is outside what {distribution} allows. See PyMC's page on it.")
        self.__dict__.update(distribution=distribution, _settings=tuple(parameters.items()), floor=floor, per=per)

    @property
    def parameters(self) -> dict[str, Setting]:
        """The distribution's parameters, by PyMC's names."""
        return dict(self._settings)

    def __repr__(self) -> str:
        settings = self.parameters | {key: own for key in ("floor", "per") if (own := getattr(self, key)) is not None}
        listed = "".join(f", {key}={value!r}" for key, value in settings.items())
        return f"{type(self).__name__}({self.distribution!r}{listed})"


class Undercount(_Miscount):
    """A reading that is too low by a random amount: reading = true - d.

    Parameters
    ----------
    distribution : str
        PyMC's name for the distribution of d, which cannot be negative: "Poisson", "HalfNormal", ...
    floor : float, optional
        The lowest possible value. The true value is at least this, and reading = max(true - d, floor).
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


class Overcount(_Miscount):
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


class Additive(_Miscount):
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
        centred = distribution in distributions.CONTINUOUS and "mu" in distributions.required(distribution)
        super().__init__(distribution, {"mu": 0, **parameters} if centred else parameters, None, per)


def error_arguments(error: Any) -> dict[str, Any]:
    """Return the arguments with which an error model's class makes it again."""
    per = {} if error.per is None else {"per": error.per}
    if isinstance(error, _Miscount):
        floor = {} if isinstance(error, Additive) else {"floor": error.floor}
        return {"distribution": error.distribution, **floor, **per, **error.parameters}
    return {entry.name: getattr(error, entry.name) for entry in fields(error) if entry.name != "per"} | per


ERROR_MODELS = {kind.__name__: kind for kind in (Classical, Additive, Undercount, Overcount, Detection, Berkson)}
