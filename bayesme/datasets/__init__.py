"""Small real tables to try the models on.

Examples
--------
>>> bm.datasets.names()
(...'nhanes'...)
"""

from importlib.resources import files
from typing import TYPE_CHECKING

from bayesme.base.arguments import choose

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["describe", "load", "names"]


def names() -> tuple[str, ...]:
    """The names of the bundled tables.

    Examples
    --------
    >>> "nhanes" in bm.datasets.names()
    True
    """
    return tuple(sorted(path.name[:-4] for path in files(__name__).iterdir() if path.name.endswith(".csv")))


def load(name: str) -> "pd.DataFrame":
    """A fresh copy of a bundled table.

    Parameters
    ----------
    name : str
        One of `names`.

    Examples
    --------
    >>> len(bm.datasets.load("nhanes"))
    5014
    """
    import pandas as pd

    choose("data set", name, names())
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, dtype={"ch": str})


def describe(name: str) -> str:
    """A bundled table's columns, source, credit and licence, and anything in it that is artificial.

    Parameters
    ----------
    name : str
        One of `names`.

    Examples
    --------
    >>> print(bm.datasets.describe("nhanes"))
    Adults in NHANES 2017-2018...
    """
    choose("data set", name, names())
    return (files(__name__) / f"{name}.txt").read_text(encoding="utf-8")
