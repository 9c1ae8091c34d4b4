"""`InputError`, which refuses bad input, and helpers for wording its messages."""

import difflib
import reprlib
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

MAX_FAULTS_SHOWN = 20
_MAX_NAMES_SHOWN = 30
_LONGEST_QUOTE = 60
_BRIEF = reprlib.Repr()
_BRIEF.maxlevel, _BRIEF.maxother = 2, _LONGEST_QUOTE


class Fault(NamedTuple):
    """One thing that is wrong, and where: a field, a spec key, or a row and column."""

    where: str
    message: str

    def __str__(self) -> str:
        return f"{self.where}: {self.message}"


class InputError(Exception):
    """A spec, a file, a request or a setting cannot be used. The message says what to do."""

    def __init__(self, summary: str, faults: Sequence[Fault] = (), total: int = 0) -> None:
        self.summary, self.faults = summary, list(faults[:MAX_FAULTS_SHOWN])
        lines = [summary, *(f"  {fault}" for fault in self.faults)]
        if (hidden := max(total, len(faults)) - len(self.faults)) > 0:
            lines.append(f"  ... and {hidden:,} more.")
        super().__init__("\n".join(lines))

    def within(self, field: str, instead_of: str = "") -> "InputError":
        """The same error, with its faults nested under another field."""
        parts = [fault.where.removeprefix(instead_of).removeprefix(".") for fault in self.faults]
        pairs = zip(parts, self.faults, strict=True)
        return InputError(self.summary, [Fault(f"{field}.{at}", f.message) for at, f in pairs])


def quoted(value: object) -> str:
    """A user's value, short and printable enough for a message."""
    text = value if isinstance(value, str) else _BRIEF.repr(value)
    short = text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."
    return repr(short) if isinstance(value, str) else short


def listed(names: Sequence[str]) -> str:
    """Quote the first few names, and count the others."""
    hidden = len(names) - _MAX_NAMES_SHOWN
    shown = ", ".join(map(quoted, names[:_MAX_NAMES_SHOWN]))
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, with a leading space; or nothing."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name[:_LONGEST_QUOTE].casefold(), by_folded, n=1)
    return f" Did you mean {quoted(by_folded[nearest[0]])}?" if nearest else ""


def odd_character(text: str) -> str:
    """A sentence naming the first non-ASCII space or punctuation mark in a text, or nothing."""
    for character in text:
        if not (character.isascii() or character.isalnum()):
            name = unicodedata.name(character, "control character").lower()
            return f" It has a {name} (U+{ord(character):04X}), where a plain one must be typed."
    return ""
