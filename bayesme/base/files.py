"""Write a file so that a failure leaves the earlier one whole."""

import os
import secrets
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from bayesme.base.exceptions import DataError, ModelError


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path of a file is needed here, not a {type(path).__name__}.")
    # Unlike Path.expanduser, this leaves a name such as ~$book.xlsx alone.
    return Path(os.path.expanduser(path))


def refuse_to_replace(
    path: str | os.PathLike[str], is_replaceable: Callable[[Path], bool], kind: str, example: str
) -> None:
    """Refuse to write over a file of another `kind`, such as the user's own table. An empty one has nothing to lose."""
    target = as_path(path).resolve()
    if target.is_file() and target.stat().st_size and not is_replaceable(target):
        raise DataError(
            f"{path} already exists and is not {kind}, so writing would overwrite it. Nothing was written. Give "
            f"another name, such as {example!r}; or delete that file first."
        )


def _lock(file: IO[bytes]) -> None:
    """Hold a file until it is closed or the process dies. Windows does so for any open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove_abandoned(folder: Path) -> None:
    """Remove the drafts of saves that were killed. One that is being written is locked."""
    for draft in folder.glob(f".{'[0-9a-f]' * 16}.part"):
        with suppress(OSError), draft.open("rb+") as file:
            _lock(file)
            if sys.platform == "win32":
                file.close()
            draft.unlink()


def _locked(draft: Path) -> IO[bytes]:
    """Open a new file, locked so that no other save will take it for abandoned."""
    while True:
        file = draft.open("wb")
        try:
            _lock(file)
        except BlockingIOError:
            pass
        except OSError:
            # A file system with no locks, on which nothing is swept either.
            return file
        else:
            if draft.exists():
                return file
        # Another save swept it away before it was locked.
        file.close()


def write_whole(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write the content to a draft beside the file, which takes the file's name only once it is all on disk."""
    target = as_path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        _remove_abandoned(target.parent)
        with _locked(draft) as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":
                file.close()
            os.replace(draft, target)
    except OSError as error:
        raise type(error)(
            error.errno, f"Cannot write {target}: {error.strerror}. Any earlier file is unchanged"
        ) from error
    finally:
        draft.unlink(missing_ok=True)
    return target


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would run."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


def write_csv(path: Path, table: pd.DataFrame) -> Path:
    """Write a table that is safe to open in a spreadsheet."""
    text = table.map(_inert).to_csv(index=False, lineterminator="\n")
    return write_whole(path, text.encode("utf-8-sig"))
