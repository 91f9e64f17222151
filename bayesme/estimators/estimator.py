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
from bayesme.model.error_models.base import bound
from bayesme.model.error_models.columns import sd_covariates
from bayesme.model.true_value import TrueValue

# These change no estimator's assumptions.
_ALWAYS_SUPPORTED = ("priors", "missing")

PLAIN_NOISE = ("Classical", "Classical(sd=)", "Classical(mean=)", "Classical(replicates=)", "Classical(shift=)")
"""The features of a normal, additive error that is learned from nothing but the readings."""
SD_FORMULA = "a formula for an error's SD"


@dataclass(frozen=True)
class Feature:
    """Something that a user asked of a model."""

    name: str
    """Such as "family=", "Berkson" or "Classical(validation=)"."""
    value: str = ""
    """Such as "'poisson'"."""

    def __str__(self) -> str:
        return self.name + self.value


def error_features(*kinds: type[ErrorModel]) -> tuple[str, ...]:
    """Return the names of the features of these error models, with any of their arguments."""
    names = []
    for kind in kinds:
        names.append(kind.__name__)
        names += [f"{kind.__name__}({entry.name}=)" for entry in fields(kind)]  # type: ignore[arg-type]
    return tuple(names)


def _features(key: str, value: Any) -> Iterator[Feature]:
    """Yield the features that one of a constructor's arguments asks for."""
    if isinstance(value, ErrorModel):
        kind = type(value).__name__
        yield Feature(kind)
        for entry in fields(value):  # type: ignore[arg-type]
            if bound(value, entry.name) is not None and entry.name not in ("distribution", "_settings"):
                yield Feature(f"{kind}({entry.name}=)")
        if sd_covariates(value):
            yield Feature(SD_FORMULA)
    elif isinstance(value, TrueValue):
        if value.dist is not None:
            yield from _features(key, value.dist)
        if value.mean is not None:
            yield Feature("TrueValue(mean=)")
        if value.sd is not None and Formula.parse(value.sd, outcome=False).covariates:
            yield Feature("TrueValue(sd=)")
    elif isinstance(value, Mapping):
        for for_one_covariate in value.values():
            yield from _features(key, for_one_covariate)
    else:
        yield Feature(f"{key}=", repr(value) if isinstance(value, str | bool) else "")


def requested_features(constructor: Callable[..., Any], arguments: Mapping[str, Any]) -> tuple[Feature, ...]:
    """List every error model, and every optional argument that is not at its default.

    So an argument that a design gains is refused by each reference estimator until that is made to support it.
    """
    features: list[Feature] = []
    for key, parameter in inspect.signature(constructor).parameters.items():
        value = arguments.get(key)
        is_option = key == "errors" or parameter.default is not parameter.empty
        at_default = value is None or (np.isscalar(value) and value == parameter.default)
        if is_option and not at_default and key not in _ALWAYS_SUPPORTED:
            features += _features(key, value)
    return tuple(dict.fromkeys(features))


@dataclass(frozen=True)
class Estimator:
    fit: Callable[..., Any]
    """Takes a seed, and the user's options by keyword. Returns an `Estimation`, or a `Posterior`."""
    supports: Collection[str] | None
    """Features by name, or by name and value. None is for a method that uses the joint likelihood, and so has all."""
    requires: Callable[[], str | None] | None = None
    """Gives the reason, if there is one, why these data or this formula do not suit it."""
    needs_identified_error: bool = True
    """Whether the method cannot use a parameter that only its prior identifies."""
    ignores_error_model: bool = False
    """Whether the method has no use for the error model, so that evidence against that is no reason to doubt it."""
    cautions: Callable[[], Sequence[BayesmeWarning]] = tuple
    """Gives the reasons to doubt this method that are known before it is run."""
    kept_assumptions: str = ""
    """A sentence on a default from the data that it does not follow."""
    stand_ins: Callable[[], tuple[Array, int]] | None = None
    """Gives all parameters' values and a level, to stand in for those that it does not estimate."""
    group_plan: Callable[[], GroupPlan] | None = None
    """Gives the plan under which it has its group effects, if that is not the joint likelihood's."""

    def _supports(self, feature: Feature) -> bool:
        return self.supports is None or feature.name in self.supports or str(feature) in self.supports

    def refusal(self, features: Iterable[Feature], space: ParameterSpace) -> str | None:
        """Return why the method does not apply to a model, if it does not."""
        reason = None if self.requires is None else self.requires()
        if reason is not None:
            return reason
        unsupported = [str(feature) for feature in features if not self._supports(feature)]
        if unsupported:
            return f"it does not support {in_words(unsupported)}"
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
