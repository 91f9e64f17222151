"""Normal error in a number."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesme.base.arguments import is_number
from bayesme.base.exceptions import ModelError, listing
from bayesme.model.error_models.base import (
    ErrorModel,
    Setting,
    ValidationStudy,
    check_per,
    check_sd,
    check_sd_formula,
    check_setting,
    check_shared,
    column_list,
    is_formula,
)


def _check_limits_and_scale(owner: str, limit: Any, upper_limit: Any, scale: Any) -> None:
    if not (scale is None or (isinstance(scale, str) and scale == "log")):
        raise ModelError(f"{owner}: scale is 'log' for multiplicative error, or is left out; not {scale!r}.")
    for key, value in {"limit": limit, "upper_limit": upper_limit}.items():
        if not (value is None or value is False or isinstance(value, str) or is_number(value)):
            raise ModelError(f"{owner}: {key} must be a number, the name of a column or False, not {value!r}.")
        if scale and is_number(value) and value <= 0:
            raise ModelError(f"{owner}: {key} is {value:g}. Give it in the readings' own units, and not as a log.")
    if is_number(limit) and is_number(upper_limit) and limit >= upper_limit:
        raise ModelError(f"{owner}: limit is {limit:g}, and must be below upper_limit, which is {upper_limit:g}.")


@dataclass(frozen=True, repr=False, init=False)
class Classical(ErrorModel):
    """Noise added to the true value: reading = true + Normal(mean, sd).

    Parameters
    ----------
    sd : float, str or Prior, optional
        The SD of one reading's error: a number, a column, or a prior. Zero is an exact reading.
        Left out, it is learned from `replicates` or `validation`, and follows the covariates and the true value as far
        as those show it. A formula such as ``"~ site + age"`` says on what the log of a learned SD depends, and
        ``"~ 1"`` is one SD. Naming the covariate itself adds a part in proportion to its true value, ``error_cv[x]``.
    mean : float, str or Prior, optional
        The error's mean. Left out, it is learned where there is `validation`, and is otherwise zero.
    replicates : list of str, optional
        All the columns that hold readings of this one true value. Any cell may be empty.
    validation : str or ValidationStudy, optional
        A column with the true value in some rows, and empty in the rest. Such a row that has no outcome informs the
        error alone, as those of a `ValidationStudy` do.
    shift : bool, optional
        Whether each replicate column after the first has a shift of its own, ``error_shift[x, column]``, as when a
        second reading runs lower. The first is taken as unbiased. Left out, the readings decide.
    per : str, optional
        In a regression, a column of ids of which each has one true value, such as a subject with several visits.
        A reading that is the same in all a group's rows counts once, and readings that differ are its replicates.
        Where ids restart within a parent, name both, as ``"site:subject"``.
    limit, upper_limit : float, str or False, optional
        A detection limit, or its column. A reading at or below `limit` is censored there, as is a cell such as "ND",
        and so is one at or above `upper_limit`. A cell such as "<0.7" or ">11" gives its own limit. With ``sd=0``,
        censoring is the only error. Left out, a clear pile of noisy readings at that end is a limit; False is none.
    scale : str, optional
        "log" for multiplicative error: log reading = log true + Normal(mean, sd). The formula, `limit` and
        `validation` keep the readings' own units.
    depends_on : str, optional
        A formula in exact covariates or the outcome, such as ``"~ case + age"``. Each of its columns moves the
        reading's mean by a coefficient, ``error_shift[x, column]``, which needs `validation` or a prior. Left out,
        it is what the validated rows show; ``"~ 1"`` is for none.

    Examples
    --------
    >>> bm.Classical(sd=0.08)
    Classical(sd=0.08)
    >>> bm.Classical(replicates=["sbp1", "sbp2", "sbp3"])
    Classical(replicates=('sbp1', 'sbp2', 'sbp3'))
    >>> bm.Classical(sd=0.2, scale="log", limit=0.7)
    Classical(sd=0.2, limit=0.7, scale='log')
    """

    sd: Setting | None
    mean: Setting | None
    replicates: tuple[str, ...] | None
    validation: str | ValidationStudy | None
    shift: bool | None
    per: str | None
    limit: float | str | None
    upper_limit: float | str | None
    scale: str | None
    depends_on: str | None

    def __init__(
        self,
        sd: Setting | None = None,
        *,
        mean: Setting | None = None,
        replicates: Sequence[str] | None = None,
        validation: str | ValidationStudy | None = None,
        shift: bool | None = None,
        per: str | None = None,
        limit: float | str | None = None,
        scale: str | None = None,
        depends_on: str | None = None,
        upper_limit: float | str | None = None,
    ) -> None:
        check_shared("Classical", validation, depends_on, per)
        if sd is not None:
            check_sd("Classical", sd)
            check_sd_formula("Classical", sd)
        if mean is not None:
            check_setting("Classical", "mean", mean)
        wanted = "the first reading among them, such as ['sbp1', 'sbp2']"
        columns = column_list("Classical", "replicates", replicates, validation, wanted)
        if not isinstance(shift, bool | np.bool_ | None):
            raise ModelError(f"Classical: shift is True or False, not {shift!r}. For a known bias, give mean=.")
        if shift and columns is None:
            raise ModelError("Classical: shift=True sets replicate columns against the first, so it needs replicates=.")
        _check_limits_and_scale("Classical", limit, upper_limit, scale)
        shift = None if shift is None else bool(shift)
        self.__dict__.update(sd=sd, mean=mean, replicates=columns, validation=validation, shift=shift, per=per)
        self.__dict__.update(limit=limit, upper_limit=upper_limit, scale=scale, depends_on=depends_on)


@dataclass(frozen=True, repr=False, init=False)
class Systematic(ErrorModel):
    """A reading that is biased along a line: reading = mean + slope * true + Normal(0, sd).

    Questionnaires and proxies are like this, and the reading may be in other units than the true value. Whatever is
    left out of `mean`, `slope` and `sd` is learned from `validation` or `unbiased`, and reported as ``error_mean[x]``,
    ``error_slope[x]`` and ``error_sd[x]``.

    Parameters
    ----------
    validation : str or ValidationStudy, optional
        As for `Classical`.
    unbiased : list of str, optional
        Two or more columns of replicates that have classical error only, such as a biomarker. Any cell may be empty.
        Their SD is ``error_unbiased_sd[x]``.
    depends_on : str, optional
        As for `Classical`.
    mean, slope, sd : float, str or Prior, optional
        Each a number, a column, or a prior. `sd` may also be a formula, as for `Classical`.
    per, limit, upper_limit, scale : optional
        As for `Classical`. The limits are those of the biased reading alone.

    Examples
    --------
    >>> bm.Systematic(validation="measured", depends_on="~ age + sex")
    Systematic(validation='measured', depends_on='~ age + sex')
    """

    validation: str | ValidationStudy | None
    unbiased: tuple[str, ...] | None
    depends_on: str | None
    mean: Setting | None
    slope: Setting | None
    sd: Setting | None
    per: str | None
    limit: float | str | None
    upper_limit: float | str | None
    scale: str | None

    def __init__(
        self,
        validation: str | ValidationStudy | None = None,
        *,
        unbiased: Sequence[str] | None = None,
        depends_on: str | None = None,
        mean: Setting | None = None,
        slope: Setting | None = None,
        sd: Setting | None = None,
        per: str | None = None,
        limit: float | str | None = None,
        scale: str | None = None,
        upper_limit: float | str | None = None,
    ) -> None:
        check_shared("Systematic", validation, depends_on, per)
        wanted = "since one alone cannot tell its own error from the slope, such as ['urine1', 'urine2']"
        columns = column_list("Systematic", "unbiased", unbiased, validation, wanted)
        line = {"mean": mean, "slope": slope, "sd": sd}
        for key, value in line.items():
            if value is not None:
                check_setting("Systematic", key, value)
        check_sd_formula("Systematic", sd)
        if is_number(sd) and not float(sd) > 0:  # type: ignore[arg-type]
            raise ModelError(f"Systematic: sd is {sd}, and must be positive. With no noise, just rescale the column.")
        if is_number(slope) and slope == 0:
            raise ModelError("Systematic: with a slope of 0 the reading says nothing of the true value. Check it.")
        lacking = [key for key, value in line.items() if value is None or is_formula(value)]
        if lacking and validation is None and columns is None:
            raise ModelError(
                f"Systematic: nothing identifies {listing(lacking)}. Name validation= or unbiased= columns, or give "
                "mean=, slope= and sd=, each as a number or a Prior."
            )
        _check_limits_and_scale("Systematic", limit, upper_limit, scale)
        self.__dict__.update(line, validation=validation, unbiased=columns, depends_on=depends_on, per=per)
        self.__dict__.update(limit=limit, upper_limit=upper_limit, scale=scale)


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
        check_per("Berkson", self.per)
        check_sd("Berkson", self.sd)
