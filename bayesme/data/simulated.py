"""The tables that the simulators return."""

from typing import Any

import pandas as pd


class SimulatedTable(pd.DataFrame):
    """A data frame whose attrs hold a model's class and its arguments, which no file format can store."""

    @property
    def _constructor(self) -> type["SimulatedTable"]:
        return SimulatedTable

    def _storable(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        plain.attrs = {key: value for key, value in self.attrs.items() if key not in ("design", "model")}
        return plain

    def to_parquet(self, *arguments: Any, **options: Any) -> Any:
        """Write the table as pandas does, leaving "design" and "model" out of the attrs."""
        return self._storable().to_parquet(*arguments, **options)

    def to_feather(self, *arguments: Any, **options: Any) -> None:
        """Write the table as pandas does, leaving "design" and "model" out of the attrs."""
        self._storable().to_feather(*arguments, **options)
