"""From the bytes of a text file to its text."""

import re

import charset_normalizer

from bayesme.base.exceptions import DataError, DataWarning, ModelError, listing

_CODE_PAGES = ["cp1252", "mac_roman"]
"""Western European, as Windows and old Macs write it."""
_PREFERRED = ["ascii", "utf_8", *_CODE_PAGES]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# The library's own threshold suits prose, and rejects tables that are full of symbols. This one passes them, and
# still rejects UTF-16 that is read a byte at a time.
_MOST_CHAOS = 3.0


def _not_text(name: str) -> DataError:
    return DataError(
        f"{name} is not a text table. The formats read are delimited text, Excel, Parquet, R, Stata, SPSS and "
        "SAS, by their usual file extensions."
    )


def _preference(match: charset_normalizer.CharsetMatch) -> int:
    """Rank a possible encoding. The library ranks by likeness to prose, and so takes "≤0.5" in UTF-8 for cp1252."""
    return _PREFERRED.index(match.encoding) if match.encoding in _PREFERRED else len(_PREFERRED)


def _decode_unknown(raw: bytes, name: str, cautions: list[DataWarning]) -> str:
    matches = charset_normalizer.from_bytes(raw, cp_isolation=[*_PREFERRED, *_WIDE], threshold=_MOST_CHAOS)
    if not matches:
        raise _not_text(name)
    # The library may file cp1252 as a submatch of UTF-16, although their texts differ.
    submatches = [submatch for match in matches for submatch in match.submatch]
    match = min([*matches, *submatches], key=_preference)
    text = str(match)
    if match.encoding in _CODE_PAGES:
        # Letters, and not a word: the warning goes into reports, and a word may be someone's name.
        letters = dict.fromkeys(re.findall(r"[^\x00-\x7f]", text[:1_000_000]))
        cautions.append(
            DataWarning(
                f"{name} is not UTF-8, and was read as {match.encoding}, which gives it the characters "
                f"{listing(letters, 8)}. If they are wrong, pass encoding= to bm.read_table."
            )
        )
    return text


def _decode_as(raw: bytes, name: str, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError as error:
        raise ModelError(f"Unknown encoding {encoding!r}. Give one such as 'cp1252' or 'utf-16'.") from error
    except UnicodeDecodeError as error:
        raise DataError(
            f"{name} is not valid {encoding}, at byte {error.start:,}. Pass encoding= to bm.read_table, or save it as "
            "UTF-8."
        ) from error


def _without_nuls(text: str, name: str, cautions: list[DataWarning]) -> str:
    """Take out the NUL characters that some databases pad cells with. A binary file has other controls too."""
    if re.search(r"[\x01-\x08\x0e-\x19]", text):
        raise _not_text(name)
    lines = [number for number, line in enumerate(text.split("\n"), start=1) if "\x00" in line]
    cautions.append(
        DataWarning(
            f"{name} has NUL characters on line {listing(lines, 5)}, which were left out. Check that they did not "
            "take the place of a digit or a letter."
        )
    )
    return text.replace("\x00", "")


def decode(raw: bytes, name: str, encoding: str | None, cautions: list[DataWarning]) -> str:
    """Return a file's text, with a line feed for each line end, and without byte-order marks or padding."""
    text = _decode_as(raw, name, encoding) if encoding else _decode_unknown(raw, name, cautions)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\r" in text:
        # A file whose line ends were converted twice has two carriage returns before each line feed.
        while "\r\n" in text:
            text = text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    if "\x00" in text:
        text = _without_nuls(text, name, cautions)
    return text
