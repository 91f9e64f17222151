"""Errors and warnings, and the pieces of their messages."""

import inspect
import os
import re
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral
from pathlib import Path
from typing import Any


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and a remedy.

    Examples
    --------
    >>> bm.ErrorRegression("y ~ x", {"y": [], "x": []}, errors={"x": bm.Classical(sd=1)})
    Traceback (most recent call last):
    bayesme.core.exceptions.DataError: The data have no rows...
    """


class ModelError(ValueError):
    """The model, or what was asked of it, is invalid. The message names the argument and a remedy.

    Examples
    --------
    >>> bm.Classical(sd=-1)
    Traceback (most recent call last):
    bayesme.core.exceptions.ModelError: Classical: sd is -1...
    """


class NotForThisMethod(ModelError, AttributeError):
    """Also an AttributeError, so that `hasattr` works on a fit's properties."""


class BayesmeWarning(UserWarning):
    """Base of all our warnings. A fit keeps its own in `fit.warnings`, and prints them.

    Examples
    --------
    To stop at a doubtful fit, turn them into errors:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bm.BayesmeWarning)
    """


class AssumptionWarning(BayesmeWarning):
    """The data contradict something that the model or the method assumes. See `BayesmeWarning`."""


class ConvergenceWarning(BayesmeWarning):
    """The sampler or the optimiser did not converge. See `BayesmeWarning`."""


class DataWarning(BayesmeWarning):
    """Part of the data, or of a result, was left out. See `BayesmeWarning`."""


class ExtrapolationWarning(BayesmeWarning):
    """SIMEX could not extrapolate as it was asked to. See `BayesmeWarning`."""


class IdentificationWarning(BayesmeWarning):
    """The data say little or nothing about a parameter. See `BayesmeWarning`."""


class IntegrationWarning(BayesmeWarning):
    """The finest integration rule was still too coarse. See `BayesmeWarning`."""


class SeparationWarning(BayesmeWarning):
    """Covariates predict some outcomes perfectly, so a coefficient has no finite estimate. See `BayesmeWarning`."""


_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


_silent = ContextVar("silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """For a caller that reports each fit's warnings itself. Unlike a warnings filter, it is safe among threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(*cautions: BayesmeWarning) -> None:
    """Issue warnings, pointing at the user's own line."""
    for caution in () if _silent.get() else cautions:
        warnings.warn(caution, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def is_doubtful(cautions: Iterable[Warning]) -> bool:
    """Whether any is a reason not to trust a result, and not just a notice of what was left out."""
    return any(not isinstance(caution, DataWarning) for caution in cautions)


def harmless(text: str) -> str:
    """With control characters spelt out, so that a name from a file cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda found: repr(found[0])[1:-1], text)


def listing(items: Iterable[Any], most: int = 20) -> str:
    """As 'a', 'b' and 3 more."""
    words = [repr(item) if isinstance(item, str) else str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def in_words(items: Iterable[str]) -> str:
    """As a, b and c."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """A sentence that offers the nearest of `choices`, or nothing."""
    spellings = {str(choice).strip().lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).strip().lower(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def choose(argument: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ModelError(
            f"Unknown {argument} {value!r}.{suggestion(value, choices)} The valid ones are {listing(choices, 60)}."
        )


def choose_parameters(parameters: Any, usual: Iterable[str], choices: Iterable[str]) -> list[str]:
    """The one or several that were asked for, each once; or the `usual`."""
    several = isinstance(parameters, Iterable) and not isinstance(parameters, str)
    names = list(usual if parameters is None else parameters if several else [parameters])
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
    valid = [p.name for p in inspect.signature(function).parameters.values() if p.kind == p.KEYWORD_ONLY]
    for key in given:
        if key not in valid:
            raise ModelError(
                f"{owner} has no option {key!r}.{suggestion(key, valid)} It takes {listing(valid) or 'none'}."
            )


def choose_seed(seed: Any) -> int:
    """The user's seed, or a fresh one that can be reported."""
    return secrets.randbelow(2**31) if seed is None else whole_number("seed", seed, 0)
