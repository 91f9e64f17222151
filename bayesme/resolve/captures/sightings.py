"""The animals that were seen, in the one form to which every layout is brought."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayesme.base.arrays import Array


@dataclass(frozen=True)
class Sightings:
    """What a `Captures` holds."""

    rows: pd.DataFrame
    animal: Array
    """Whose each of `rows` is, by position in `labels`."""
    labels: pd.Index
    occasions: list[Any]
    histories: Array | None
    counts: Array
    occasion_data: pd.DataFrame

    @property
    def caught(self) -> Array:
        """The histories as (animals, occasions), or each animal's count where those are all that is known."""
        return self.counts if self.histories is None else self.histories
