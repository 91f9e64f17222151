"""One namespace for NumPy and PyTensor, so that a formula is written once for numbers and for graphs."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special


class _Numpy:
    """NumPy, with PyTensor's names for the functions that it lacks."""

    erf = special.erf
    gammaln = special.gammaln
    sigmoid = special.expit
    eq = np.equal

    @staticmethod
    def softplus(value: Any) -> Any:
        return np.logaddexp(0, value)

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


_NUMPY = _Numpy()


def backend(*values: Any) -> Any:
    """Return `pytensor.tensor` if any of the values is symbolic, and otherwise NumPy."""
    return pt if any(isinstance(value, Variable) for value in values) else _NUMPY
