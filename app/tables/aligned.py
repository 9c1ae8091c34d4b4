"""Fixed-width text, whose column boundaries are inferred from the blank space in all lines."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

_UNDERLINE = re.compile(r"\s*[-=_]{2}[-=_+|\s]*")
_WORD = re.compile(r"\S+")
_AS_BITS = bytes(ord("0") if chr(code).isspace() else ord("1") for code in range(256))


def is_underline(line: str) -> bool:
    """Whether a line only underlines the header."""
    return bool(_UNDERLINE.fullmatch(line))


def find_boundaries(lines: Iterator[str]) -> tuple[list[str], list[int]] | None:
    """The first line's headers and the column boundaries, or None if those are ambiguous."""
    header = next(lines).expandtabs()
    occupied = _occupied_mask(header)  # a bit mask of the positions where some line has a character
    for line in lines:
        if '"' in line:
            return None
        occupied |= 0 if is_underline(line) else _occupied_mask(line.expandtabs())
    runs = [run.span() for run in re.finditer("1+", f"{occupied:b}"[::-1])]
    named = [at for at, (start, end) in enumerate(runs) if header[start:end].strip()]
    boundaries = []
    for left, right in pairwise(named):  # The widest gap between two headers is their boundary.
        gaps = sorted((runs[at + 1][0] - runs[at][1], runs[at][1]) for at in range(left, right))
        if len(gaps) > 1 and gaps[-1][0] == gaps[-2][0]:
            return None
        boundaries.append(gaps[-1][1])
    headers = split_at(header, boundaries)
    is_unambiguous = boundaries and len(headers) == len(_WORD.findall(header))
    return (headers, boundaries) if is_unambiguous else None


def split_at(line: str, boundaries: Sequence[int]) -> list[str]:
    """Split a line into fields at the column boundaries."""
    line = "" if is_underline(line) else line.expandtabs()
    return [line[start:end].strip() for start, end in pairwise([0, *boundaries, None])]


def _occupied_mask(line: str) -> int:
    return int(line.encode("ascii", "replace").translate(_AS_BITS)[::-1] or b"0", 2)
