"""What a user may say of an error-prone covariate's true values."""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from bayesme.base.arguments import choose
from bayesme.base.exceptions import ModelError, listing
from bayesme.formula.parsing import Formula


@dataclass(frozen=True, repr=False)
class TrueValue:
    """The model of an error-prone covariate's true values. Whatever is left out is chosen to suit the data.

    Parameters
    ----------
    dist : str, optional
        The distribution: "normal"; "smooth", for a skewed, heavy-tailed, flat or two-humped shape; "flexible" or
        "mixture", which are mixtures of fewer normals; "lognormal"; or for a count in a regression, "poisson" or
        "negative_binomial".
    mean : str, optional
        A formula for the mean, such as ``"~ age + sex"``, or in a regression ``"~ age + (1 | site)"``. By
        default, the outcome formula's exact covariates, and an intercept for each of its groupings.
    sd : str, optional
        A formula for the log of the SD, such as ``"~ sex"``, or ``"~ 1"`` for a single SD. By default it differs by
        study, by the categories with which the covariate interacts, and wherever else the readings show it to.

    Examples
    --------
    >>> bm.TrueValue("normal", mean="~ age + sex", sd="~ sex")
    TrueValue(dist='normal', mean='~ age + sex', sd='~ sex')
    """

    dist: str | None = None
    mean: str | None = None
    sd: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.dist, str | None):
            raise ModelError(f"TrueValue: dist must be a name such as 'lognormal', not {self.dist!r}.")
        for key, text in (("mean", self.mean), ("sd", self.sd)):
            if text is not None:
                parse_exact(f"TrueValue: {key}", text, groups=key == "mean")

    def __repr__(self) -> str:
        arguments = [f"{key}={value!r}" for key, value in asdict(self).items() if value is not None]
        return f"TrueValue({', '.join(arguments)})"


type Latent = Mapping[str, str | TrueValue] | str | TrueValue | None


def parse_exact(argument: str, text: Any, barred: Collection[str] = (), *, groups: bool = False) -> Formula:
    """Parse a formula in exact covariates. It always has an intercept, and may not use the `barred` columns."""
    if not isinstance(text, str):
        raise ModelError(
            f"{argument} must be a formula such as '~ sex', not {text!r}. To fix a parameter at a number, use priors=."
        )
    formula = Formula.parse(text, outcome=False, groups=groups)
    if "offset(" in text or not any(str(term) == "1" for term in formula.terms):
        raise ModelError(f"{argument} always has an intercept, and takes no offset. Write plain terms, not {text!r}.")
    wrong = [name for name in formula.all_covariates if name in barred]
    if wrong:
        raise ModelError(
            f"{argument} cannot use {listing(wrong)}. It takes exact covariates only: neither the outcome nor "
            "anything that is measured with error."
        )
    return formula


@dataclass(frozen=True)
class Request:
    """A `TrueValue` that has been checked against its model."""

    dist: str | None = None
    mean: Formula | None = None
    sd: Formula | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [formula for formula in (self.mean, self.sd) if formula is not None]


def as_given(latent: Latent) -> Latent:
    """Return the argument as a model keeps it, safe from later changes to the user's dict."""
    return latent if isinstance(latent, str | TrueValue) else dict(latent or {})


def read_latent(
    latent: Any,
    names: Collection[str],
    families: Collection[str],
    outcomes: Collection[str] = (),
    *,
    groups: bool = False,
    categories: Collection[str] = (),
) -> dict[str, Request]:
    """Check `latent=`, and return a request for each of the error-prone `names`.

    One model may stand for all. Those that are `categories` then take its mean alone, unless there are no others.
    """
    if isinstance(latent, str | TrueValue) and names:
        mean_alone = TrueValue(mean=getattr(latent, "mean", None))
        has_numbers = len(categories) < len(names)
        latent = {name: mean_alone if has_numbers and name in categories else latent for name in names}
    if not isinstance(latent, Mapping | None):
        example = next(iter(names), "x")
        raise ModelError(f"latent must be a dict such as {{{example!r}: 'lognormal'}}, not {latent!r}.")

    barred = [*names, *outcomes]
    requests = dict.fromkeys(names, Request())
    for name, given in (latent or {}).items():
        choose("error-prone covariate in latent=:", name, names)
        if not isinstance(given, TrueValue):
            choose("true-value model", given, families)
            requests[name] = Request(given)
            continue
        if given.dist is not None:
            choose("true-value model", given.dist, families)
        mean = sd = None
        if given.mean is not None:
            mean = parse_exact(f"The mean of the true {name!r}", given.mean, barred, groups=groups)
        if given.sd is not None:
            sd = parse_exact(f"The sd of the true {name!r}", given.sd, barred)
        requests[name] = Request(given.dist, mean, sd)
    return requests


def _formulas(requests: Mapping[str, Request]) -> list[Formula]:
    return [formula for request in requests.values() for formula in request.formulas]


def columns_requested(requests: Mapping[str, Request]) -> list[str]:
    return list(dict.fromkeys(name for formula in _formulas(requests) for name in formula.all_covariates))


def categories_requested(requests: Mapping[str, Request]) -> set[str]:
    return {name for formula in _formulas(requests) for name in formula.declared}
