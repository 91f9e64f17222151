"""Compressed files, unpacked only up to the size that is read."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bayesme.base.arguments import choose
from bayesme.base.exceptions import DataError, listing
from bayesme.data.readers.limits import MOST_BYTES, check_bytes

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _limited(file: IO[bytes], name: str) -> bytes:
    parts = []
    while part := file.read(MOST_BYTES // 100):
        parts.append(part)
        check_bytes(name, sum(map(len, parts)))
    return b"".join(parts)


def decompressed(path: Path) -> bytes:
    """A file's content, unpacked if its first bytes show that it is packed."""
    with path.open("rb") as file:
        start = file.read(6)
    with next((opener for mark, opener in _OPENERS.items() if start.startswith(mark)), open)(path, "rb") as file:
        return _limited(file, path.name)


def unpack(path: Path, member: Any) -> tuple[str, bytes, bool]:
    """The name and content of the table in an archive, and whether `member` was needed to choose it."""
    if path.suffix.lower() != ".zip":
        return path.stem, decompressed(path), False
    with zipfile.ZipFile(path) as archive:
        # Folders, and the hidden files that macOS adds.
        names = [n for n in archive.namelist() if not (n.endswith("/") or PurePosixPath(n).name.startswith("."))]
        tables = [n for n in names if not PurePosixPath(n).name.lower().startswith(("readme", "licen"))]
        tables = [n for n in tables if not n.lower().endswith((".pdf", ".md", ".docx", ".html"))]
        if len(tables) != 1 and member is None:
            raise DataError(
                f"{path.name} holds {listing(tables, 8) or 'no table'}. Pass sheet= to bm.read_table with the name of "
                "one, or unpack it."
            )
        if chosen := len(tables) != 1 or member in names:
            choose("file in the archive", member, names)
        with archive.open(name := member if chosen else tables[0]) as file:
            return name, _limited(file, path.name), chosen
