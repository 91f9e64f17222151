"""Checks of users' arguments."""

import inspect
import math
import secrets
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from bayesme.base.exceptions import ModelError, listing, suggestion


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def choose(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"Unknown {argument} {value!r}.{suggestion(value, choices)} The valid ones are {listing(choices, 60)}."
        )


def choose_parameters(parameters: Any, usual: Iterable[str], choices: Iterable[str]) -> list[str]:
    """Return the names of the one or several parameters that were asked for, each once; by default the `usual`."""
    if parameters is None:
        names = list(usual)
    elif isinstance(parameters, Iterable) and not isinstance(parameters, str):
        names = list(parameters)
    else:
        names = [parameters]
    choices = list(dict.fromkeys(choices))
    if not names:
        raise ModelError("parameters is empty. Name some, or leave it out.")
    for name in names:
        choose("parameter", name, choices)
    return list(dict.fromkeys(names))


def whole_number(argument: str, value: Any, least: int) -> int:
    """Refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_keywords(owner: str, given: Mapping[str, Any], function: Callable[..., Any]) -> None:
    """Refuse options that `function` does not take."""
    arguments = inspect.signature(function).parameters.values()
    valid = [argument.name for argument in arguments if argument.kind == argument.KEYWORD_ONLY]
    for key in given:
        if key not in valid:
            raise ModelError(
                f"{owner} has no option {key!r}.{suggestion(key, valid)} It takes {listing(valid) or 'none'}."
            )


def choose_seed(seed: Any) -> int:
    """Return the user's seed, or a fresh one that can be reported."""
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)


def check_level(level: Any) -> None:
    if not (is_number(level) and 0 < level < 1):
        raise ModelError(f"level is the interval's probability, between 0 and 1, such as 0.95; not {level!r}.")


def non_negative(**arguments: Any) -> None:
    for name, value in arguments.items():
        if not (is_number(value) and value >= 0):
            raise ModelError(f"{name} must be a number, 0 or more; not {value!r}.")
