"""Errors and warnings, and the pieces of their messages."""

import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path
from typing import Any


class DataError(ValueError):
    """The data cannot be used as they are. The message names the column, the rows and a remedy.

    Examples
    --------
    >>> bm.ErrorRegression("y ~ x", {"y": [], "x": []}, errors={"x": bm.Classical(sd=1)})
    Traceback (most recent call last):
    bayesme.base.exceptions.DataError: The data have no rows...
    """


class ModelError(ValueError):
    """The model, or what was asked of it, is invalid. The message names the argument and a remedy.

    Examples
    --------
    >>> bm.Classical(sd=-1)
    Traceback (most recent call last):
    bayesme.base.exceptions.ModelError: Classical: sd is -1...
    """


class NotForThisMethod(ModelError, AttributeError):
    """A fit's method does not give what was asked. It is an AttributeError so that `hasattr` works on properties."""


class NumericalError(ArithmeticError):
    """The fit could not go on; the message says why."""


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
    """Issue no warnings, for a caller that reports them itself. Unlike a filter, this is safe among threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def warn(*cautions: BayesmeWarning) -> None:
    """Issue warnings, pointing at the user's own line."""
    if _silent.get():
        return
    for caution in cautions:
        warnings.warn(caution, stacklevel=2, skip_file_prefixes=(_PACKAGE,))


def is_doubtful(cautions: Iterable[Warning]) -> bool:
    """Return whether any warning is a reason not to trust a result, and not just a notice of what was left out."""
    return any(not isinstance(caution, DataWarning) for caution in cautions)


def notices(cautions: Iterable[BayesmeWarning]) -> list[BayesmeWarning]:
    """Return the warnings that only say which data were left out."""
    return [caution for caution in cautions if isinstance(caution, DataWarning)]


def harmless(text: str) -> str:
    """Return the text with control characters spelt out, so that a name from a file cannot steer a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: repr(match[0])[1:-1], text)


def listing(items: Iterable[Any], most: int = 20) -> str:
    """Return the items as in "'a', 'b' and 3 more", with text in quotation marks."""
    words = [repr(item) if isinstance(item, str) else str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return in_words(words) if words else ""


def in_words(items: Iterable[str]) -> str:
    """Return one or more items as in "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """Return a sentence that offers the nearest of `choices`, or nothing if none is near."""
    spellings = {str(choice).strip().lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).strip().lower(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
