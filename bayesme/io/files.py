"""Write a file so that a failure leaves the earlier one whole."""

import os
import secrets
import shutil
from pathlib import Path

import pandas as pd

from bayesme.core.table import as_path


def write_whole(path: str | os.PathLike[str], content: bytes) -> Path:
    """The new content goes to a file beside it, which takes its name only once it is all on disk."""
    target = as_path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot write {target}: {error.strerror}. Any earlier file is unchanged"
        ) from error
    finally:
        draft.unlink(missing_ok=True)
    return target


def write_csv(path: Path, table: pd.DataFrame) -> Path:
    """A spreadsheet would run text that starts like a formula, so it gets a leading apostrophe."""
    safe = table.map(
        lambda cell: f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    )
    return write_whole(path, safe.to_csv(index=False, lineterminator="\n").encode("utf-8-sig"))
