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


def _read_within_limit(file: IO[bytes], name: str) -> bytes:
    parts = []
    while part := file.read(MOST_BYTES // 100):
        parts.append(part)
        check_bytes(name, sum(map(len, parts)))
    return b"".join(parts)


def decompressed(path: Path) -> bytes:
    """Return a file's content, unpacked if its first bytes show that it is packed."""
    with path.open("rb") as file:
        start = file.read(6)
    open_file = next((opener for signature, opener in _OPENERS.items() if start.startswith(signature)), open)
    with open_file(path, "rb") as file:
        return _read_within_limit(file, path.name)


def _is_visible_file(member: str) -> bool:
    """Return whether a member of a zip file is neither a folder nor one of the hidden files that macOS adds."""
    return not (member.endswith("/") or PurePosixPath(member).name.startswith("."))


def _is_document(member: str) -> bool:
    name = PurePosixPath(member).name.lower()
    return name.startswith(("readme", "licen")) or name.endswith((".pdf", ".md", ".docx", ".html"))


def unpack(path: Path, member: Any) -> tuple[str, bytes, bool]:
    """Return the name and content of the table in an archive, and whether `member` was used to choose it."""
    if path.suffix.lower() != ".zip":
        return path.stem, decompressed(path), False
    with zipfile.ZipFile(path) as archive:
        files = [name for name in archive.namelist() if _is_visible_file(name)]
        tables = [name for name in files if not _is_document(name)]
        if len(tables) != 1 and member is None:
            raise DataError(
                f"{path.name} holds {listing(tables, 8) or 'no table'}. Pass sheet= to bm.read_table with the name of "
                "one, or unpack it."
            )
        uses_member = len(tables) != 1 or member in files
        if uses_member:
            choose("file in the archive", member, files)
        name = member if uses_member else tables[0]
        with archive.open(name) as file:
            return name, _read_within_limit(file, path.name), uses_member
