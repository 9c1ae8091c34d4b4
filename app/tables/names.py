"""When two spellings name the same column, or the same level."""

import re
import unicodedata
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_NUMERAL = re.compile(
    r"[+-]?(?:[0-9]{1,30}(?:[.,][0-9]{0,30})?|\.[0-9]{1,30})(?:e[+-]?[0-9]{1,2})?"
)
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+")
FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
"""Translates the wide forms that East Asian keyboards type."""
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


class Levels(NamedTuple):
    """A column of levels."""

    codes: NDArray[np.float64]  # into `labels`; NaN where missing
    labels: list[str]  # in an order that no spelling changes


def tidy(text: str) -> str:
    """A text without stray or invisible spaces, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def name_key(text: str) -> str:
    """What is left of a name once letter case and stray spaces are set aside."""
    return tidy(text.translate(FULL_WIDTH)).casefold()


def level_key(value: str | float | bool) -> str:
    """What identifies a level: `1`, `1.0` and `"1"` are one, as are `Peru` and ` PERU`."""
    key = name_key(str(value))
    if _THOUSANDS.fullmatch(key):
        return key.replace(",", "")
    if not _NUMERAL.fullmatch(key):
        return key
    number = Decimal(key.replace(",", "."))
    digits = f"{number:f}"
    return "0" if not number else digits.rstrip("0").removesuffix(".") if "." in digits else digits


def is_numeral(key: str) -> bool:
    """Whether a level's key is a number."""
    return bool(_NUMERAL.fullmatch(key))


def level_order(key: str) -> tuple[bool, Decimal, str]:
    """A sort key for levels: numbers by size, then words."""
    return (False, Decimal(key), key) if is_numeral(key) else (True, Decimal(0), key)


def without_accents(text: str) -> str:
    """`Perú` as `Peru`."""
    parts = unicodedata.normalize("NFD", text)
    return "".join(part for part in parts if unicodedata.category(part) != "Mn")


def look_alikes(labels: list[str]) -> list[list[str]]:
    """Words that differ only by accents, spaces or stops. They may be one level, or may not."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        if not is_numeral(label):
            bare = re.sub(r"[ ._,;]|(?<=\w)-(?=\w)", "", without_accents(name_key(label)))
            groups.setdefault(bare, []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def merged_codes(texts: list[str]) -> list[list[str]]:
    """Spellings such as `1.1` and `1.10`, which are one level here but may be two codes."""
    groups: dict[str, set[str]] = {}
    for text in texts:
        if is_numeral(key := level_key(text)):
            groups.setdefault(key, set()).add(re.sub(r"[.,]0$", "", tidy(text)))
    return [sorted(group) for group in groups.values() if len(group) > 1]


def words(name: str) -> str:
    """A header as lower-case words: `Result_MeasureUnit` is `result measure unit`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"[\W_]+", " ", name_key(spaced)).strip()
