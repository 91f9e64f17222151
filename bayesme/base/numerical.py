"""Turn a failure of the arithmetic into an error that says what to do."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bayesme.base.exceptions import DataError, ModelError, NumericalError

_NUMERICAL_LIBRARIES = ("numpy", "scipy", "arviz_stats")


def _is_numerical(error: Exception) -> bool:
    if isinstance(error, ArithmeticError | np.linalg.LinAlgError):
        return True
    # These libraries refuse a NaN, or report a search that failed, with a plain ValueError or RuntimeError.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    module = frames[-1].f_globals.get("__name__", "")
    return module.partition(".")[0] in _NUMERICAL_LIBRARIES


@contextmanager
def explained(done: str = "fitted") -> Iterator[None]:
    """Turn a numerical failure into a ModelError, as a context or a decorator.

    `done` completes the sentence "The model could not be ...".
    """
    try:
        yield
    except (ArithmeticError, ValueError, RuntimeError) as error:
        if isinstance(error, DataError | ModelError) or not _is_numerical(error):
            raise
        cause = error if isinstance(error, NumericalError) else f"the arithmetic broke down ({error})"
        raise ModelError(
            f"The model could not be {done}: {cause}. Check that the priors, the fixed values and the error model "
            "allow these data, and look for a value far from the rest."
        ) from error
