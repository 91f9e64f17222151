"""How a design is described in a report."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Account:
    method: str = "True values were treated as latent variables."
    """Sentences for a paper's methods section."""
    symbols: Sequence[str] = ()
    """The model's equations, as plain text."""
    citations: Sequence[str] = ()
    references: Sequence[str] = ()
    """The reference estimators to show beside the naive one, of which the first that applies is fitted."""
