"""Sizes past which a file is refused before it is read."""

from bayesme.base.exceptions import DataError

MOST_BYTES = 1_000_000_000
MOST_COLUMNS = 10_000
MOST_CELLS = 100_000_000
_REMEDY = (
    f"At most {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells are read: keep only the columns that the model needs, "
    "and look for a stray cell."
)


def check_bytes(name: str, count: int) -> None:
    if count > MOST_BYTES:
        raise DataError(
            f"{name} is larger than {MOST_BYTES // 10**9} GB (unpacked), the most that is read. Keep only the columns "
            "that the model needs."
        )


def check_cells(name: str, count: int) -> None:
    if count > MOST_CELLS:
        raise DataError(f"{name} has {count:,} cells. {_REMEDY}")


def check_size(name: str, rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise DataError(f"{name} has at least {rows:,} rows and {columns:,} columns. {_REMEDY}")
