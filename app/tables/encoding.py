"""Detection of a text file's encoding."""

import codecs
from pathlib import Path

from app.errors import InputError
from app.tables.sizes import HEADER_SEARCH_ROWS, check_size

FALLBACK = "cp1252"
_BLOCK = 1 << 20
_BY_BOM = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def marked_encoding(start: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16 without one."""
    for mark, encoding in _BY_BOM:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2], start[1:200:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def find_encoding(path: Path, given: str | None) -> str:
    """The encoding that decodes the whole file. The same pass enforces the limit on rows."""
    with path.open("rb") as file:
        stated = marked_encoding(file.read(200)) or given
    candidates = [stated] if stated else ["utf-8", FALLBACK]
    for encoding in candidates:
        try:
            _decode_all(path, encoding)
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"--encoding {encoding} is not the name of a text encoding.") from None
        if encoding == FALLBACK and not stated:
            _refuse_mixed_encodings(path)
        return encoding
    raise InputError(
        f"{path.name} is not text in {' or '.join(candidates)}. Save it as UTF-8, or name its "
        "encoding with --encoding."
    )


def _decode_all(path: Path, encoding: str) -> None:
    n_lines = 0
    with path.open(encoding=encoding) as file:
        while block := file.read(_BLOCK):
            if "\0" in block:
                raise InputError(
                    f"{path.name} is not CSV or other text, since it has NUL bytes; nor is it "
                    "Excel, Parquet, R, SAS, Stata or SPSS."
                )
            n_lines += block.count("\n")
            check_size(path, n_rows=n_lines - HEADER_SEARCH_ROWS)


def _refuse_mixed_encodings(path: Path) -> None:
    """Refuse UTF-8 with a stray byte: it would decode as Windows-1252, with accents garbled."""
    has_utf8, first_stray = False, None
    with path.open(encoding="utf-8", errors="replace") as file:
        for number, line in enumerate(file, start=1):
            if "\ufffd" in line:
                first_stray = first_stray or number
            else:
                has_utf8 |= not line.isascii()
    if has_utf8:
        raise InputError(
            f"{path.name} is UTF-8 in part, but not on line {first_stray}. Save it again as UTF-8, "
            "or name its encoding with --encoding."
        )
