"""From whatever a user passes as data to a private data frame."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import DataError, listing
from bayesme.base.files import as_path
from bayesme.data import source


def _converted(data: Any) -> pd.DataFrame:
    """Return a data frame made from another library's table, a mapping, a list or an array."""
    try:
        return pd.DataFrame(data.to_pandas() if hasattr(data, "to_pandas") else data).copy()
    except ImportError:
        # Polars converts through PyArrow, which it does not install.
        return pd.DataFrame(data.to_dict(as_series=False))
    except ValueError as error:
        raise DataError(f"The data do not form a table ({error}). Pass a pandas DataFrame.") from error


def as_frame(data: Any, **roles: Sequence[str] | None) -> pd.DataFrame:
    """Return a private copy of a pandas frame, of anything that converts to one, or of a file.

    The `roles` name a file's columns that are `text` as written, `ids`, or declared `categories`.
    """
    if isinstance(data, str | os.PathLike):
        data = source.TableFile(as_path(data))
    if isinstance(data, source.TableFile):
        # The readers take a while to load, and a frame needs none.
        from bayesme.data.readers.tables import read_for_model

        frame = read_for_model(data, roles)
    elif isinstance(data, pd.DataFrame):
        frame = data.copy()
        source.verify_origin(frame)
    elif hasattr(data, "to_pandas") or isinstance(data, Mapping | list | np.ndarray):
        frame = _converted(data)
    else:
        raise DataError(f"data must be a data frame or the path of a file, not a {type(data).__name__}.")
    if not len(frame):
        raise DataError("The data have no rows. Check the file, or the filter that made them.")
    names = pd.Index(list(frame.columns))
    if names.has_duplicates:
        raise DataError(f"More than one column is named {listing(names[names.duplicated()].unique())}. Rename them.")
    return frame
