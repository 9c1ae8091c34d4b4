"""Text whose columns are known by where they stand on the line."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

_RULE = re.compile(r"\s*[-=_]{2}[-=_+|\s]*")
_WORD = re.compile(r"\S+")
_AS_BITS = bytes(ord("0") if chr(code).isspace() else ord("1") for code in range(256))


def is_a_rule(line: str) -> bool:
    """Whether a line only underlines the header."""
    return bool(_RULE.fullmatch(line))


def find_cuts(lines: Iterator[str]) -> tuple[list[str], list[int]] | None:
    """The headers, from the first line, and where fields part. None unless that is certain."""
    header = next(lines).expandtabs()
    inked = _ink(header)  # a bit for each place where some line has a character
    for line in lines:
        if '"' in line:
            return None
        inked |= 0 if is_a_rule(line) else _ink(line.expandtabs())
    runs = [run.span() for run in re.finditer("1+", f"{inked:b}"[::-1])]
    named = [at for at, (start, end) in enumerate(runs) if header[start:end].strip()]
    cuts = []
    for left, right in pairwise(named):  # Between two headers, the widest gutter parts them.
        gutters = sorted((runs[at + 1][0] - runs[at][1], runs[at][1]) for at in range(left, right))
        if len(gutters) > 1 and gutters[-1][0] == gutters[-2][0]:
            return None
        cuts.append(gutters[-1][1])
    headers = cut(header, cuts)
    return (headers, cuts) if cuts and len(headers) == len(_WORD.findall(header)) else None


def cut(line: str, cuts: Sequence[int]) -> list[str]:
    """A line's fields."""
    line = "" if is_a_rule(line) else line.expandtabs()
    return [line[start:end].strip() for start, end in pairwise([0, *cuts, None])]


def _ink(line: str) -> int:
    return int(line.encode("ascii", "replace").translate(_AS_BITS)[::-1] or b"0", 2)
