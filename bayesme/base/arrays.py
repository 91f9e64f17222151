"""Type names shared by the numerical code."""

from typing import Any

from numpy.typing import NDArray

type Array = NDArray[Any]
type Tensor = Any
"""A PyTensor variable; also a NumPy array in code that is written once for both."""
