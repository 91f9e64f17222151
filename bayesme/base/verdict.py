"""The one shape in which every diagnostic answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesme.base.display import Page, Printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _rounded(cell: Any) -> Any:
    if not isinstance(cell, float):
        return cell
    if abs(cell) >= 1:
        return f"{cell:.4g}"
    if 1e-9 < abs(cell) < 0.001:
        return f"{cell:.2g}"
    return f"{cell:.3f}"


@dataclass(frozen=True, repr=False)
class Verdict(Printable):
    """The result of a diagnostic.

    Attributes
    ----------
    ok : bool
        Whether every check passed.
    table : pandas.DataFrame
        The figures behind the verdict.
    message : str
        What they mean, and what to do.

    Examples
    --------
    >>> fit.diagnostics().ok
    True
    """

    ok: bool
    table: pd.DataFrame
    message: str
    _title: str
    _draw: Callable[[], "Figure"]
    _columns: Sequence[str] | None = None
    """The columns that are worth printing, if not all are."""
    _cautions: Sequence[Warning] = ()

    def plot(self) -> "Figure":
        """Draw the diagnostic."""
        return self._draw()

    def __bool__(self) -> bool:
        return self.ok

    def _page(self) -> Page:
        title = f"{self._title}: {'passed' if self.ok else 'FAILED'}"
        shown = shown_table(self).map(_rounded)
        return Page(title, self._cautions, [("Verdict", [self.message]), ("Checks", shown)])


def shown_table(verdict: Verdict) -> pd.DataFrame:
    """Return the columns of a verdict's table that are worth printing."""
    return verdict.table[list(verdict._columns or verdict.table.columns)]
