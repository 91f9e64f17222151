"""What a user may say of an error-prone covariate's true values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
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
        The distribution: "normal"; "flexible", for a skewed, heavy-tailed or flat shape; "mixture", for two peaks;
        "lognormal"; or for a count in a regression, "poisson" or "negative_binomial".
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
        given = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return f"TrueValue({', '.join(f'{key}={own!r}' for key, own in given.items() if own is not None)})"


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
    if wrong := [name for name in formula.all_covariates if name in barred]:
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

    One model may stand for all. Those that are `categories` then take its mean alone.
    """
    if isinstance(latent, str | TrueValue) and names:
        plain = TrueValue(mean=getattr(latent, "mean", None))
        latent = {name: plain if name in categories and len(categories) < len(names) else latent for name in names}
    if not isinstance(latent, Mapping | None):
        raise ModelError(f"latent must be a dict such as {{{next(iter(names), 'x')!r}: 'lognormal'}}, not {latent!r}.")
    requests = dict.fromkeys(names, Request())
    for name, own in (latent or {}).items():
        choose("error-prone covariate in latent=:", name, names)
        dist, texts = (own.dist, {"mean": own.mean, "sd": own.sd}) if isinstance(own, TrueValue) else (own, {})
        if dist is not None or not texts:
            choose("true-value model", dist, families)
        formulas = {
            key: parse_exact(
                f"The {key} of the true {name!r}", text, [*names, *outcomes], groups=groups and key == "mean"
            )
            for key, text in texts.items()
            if text is not None
        }
        requests[name] = Request(dist, **formulas)
    return requests


def columns_requested(requests: Mapping[str, Request]) -> list[str]:
    return list(dict.fromkeys(name for own in requests.values() for f in own.formulas for name in f.all_covariates))


def categories_requested(requests: Mapping[str, Request]) -> set[str]:
    return {name for own in requests.values() for formula in own.formulas for name in formula.declared}
