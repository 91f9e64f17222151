"""A method of fitting, and the features of a model that it supports."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, in_words, listing
from bayesme.base.parameters.space import ParameterSpace
from bayesme.engine.groups.planning import GroupPlan
from bayesme.formula.parsing import Formula
from bayesme.model.error_models import ErrorModel
from bayesme.model.true_value import TrueValue

# These change no estimator's assumptions.
_ALWAYS_SUPPORTED = ("priors", "missing")


@dataclass(frozen=True)
class Feature:
    """Something that a user asked of a model."""

    name: str
    """Such as "family=", "Berkson" or "Classical(validation=)"."""
    value: str = ""
    """Such as "'poisson'"."""

    def __str__(self) -> str:
        return self.name + self.value


def _features(key: str, value: Any) -> Iterator[Feature]:
    if isinstance(value, ErrorModel):
        yield Feature(kind := type(value).__name__)
        given = [entry.name for entry in fields(value) if getattr(value, entry.name) is not None]  # type: ignore[arg-type]
        yield from (Feature(f"{kind}({name}=)") for name in given if name not in ("distribution", "_settings"))
    elif isinstance(value, TrueValue):
        if value.dist is not None:
            yield from _features(key, value.dist)
        if value.mean is not None:
            yield Feature("TrueValue(mean=)")
        if value.sd is not None and Formula.parse(value.sd, outcome=False).covariates:
            yield Feature("TrueValue(sd=)")
    elif isinstance(value, Mapping):
        for own in value.values():
            yield from _features(key, own)
    else:
        yield Feature(f"{key}=", repr(value) if isinstance(value, str | bool) else "")


def requested_features(constructor: Callable[..., Any], arguments: Mapping[str, Any]) -> tuple[Feature, ...]:
    """List every error model, and every optional argument that is not at its default.

    So an argument that a design gains is refused by each reference estimator until that is made to support it.
    """
    found: list[Feature] = []
    for key, parameter in inspect.signature(constructor).parameters.items():
        value, default = arguments.get(key), parameter.default
        at_default = value is None or (np.isscalar(value) and value == default)
        if not (key in _ALWAYS_SUPPORTED or at_default or (default is parameter.empty and key != "errors")):
            found += _features(key, value)
    return tuple(dict.fromkeys(found))


@dataclass(frozen=True)
class Estimator:
    fit: Callable[..., Any]
    """Takes a seed, and the user's options by keyword. Returns an `Estimation`, or a `Posterior`."""
    supports: Collection[str] | None
    """Features by name, or by name and value. None is for a method that uses the joint likelihood, and so has all."""
    requires: Callable[[], str | None] | None = None
    """Gives the reason, if there is one, why these data or this formula do not suit it."""
    needs_identified_error: bool = True
    """It cannot use a parameter that only its prior identifies."""
    ignores_error_model: bool = False
    """What the data say against the error model is then no reason to doubt it."""
    cautions: Callable[[], Sequence[BayesmeWarning]] = tuple
    """Gives the reasons to doubt this method that are known before it is run."""
    kept_assumptions: str = ""
    """A sentence on a default from the data that it does not follow."""
    stand_ins: Callable[[], tuple[Array, int]] | None = None
    """Gives all parameters' values and a level, to stand in for those that it does not estimate."""
    group_plan: Callable[[], GroupPlan] | None = None
    """Gives the plan under which it has its group effects, if that is not the joint likelihood's."""

    def refusal(self, features: Iterable[Feature], space: ParameterSpace) -> str | None:
        """Return why the method does not apply to a model, if it does not."""
        if self.requires is not None and (reason := self.requires()) is not None:
            return reason
        if self.supports is not None and (lacking := [f for f in features if not {f.name, str(f)} & {*self.supports}]):
            return f"it does not support {in_words(map(str, lacking))}"
        names = [parameter.name for parameter in space.free if parameter.prior_only]
        if names and self.needs_identified_error:
            return (
                f"only its prior identifies {listing(names)}, and this method uses no priors. Fix it at a number "
                "(and try several), or use the Bayesian fit"
            )
        return None


class Once[Result]:
    """A first step that several estimators share, computed when it is first needed."""

    def __init__(self, compute: Callable[[], Result]) -> None:
        self._compute = compute

    @cached_property
    def result(self) -> Result:
        return self._compute()


def with_cautions(
    estimators: Mapping[str, Estimator], cautions: Callable[[str], Sequence[BayesmeWarning]]
) -> dict[str, Estimator]:
    """Return the estimators, each with the `cautions` that its name gives."""
    return {method: replace(estimator, cautions=partial(cautions, method)) for method, estimator in estimators.items()}
