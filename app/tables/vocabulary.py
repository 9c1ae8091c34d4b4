"""What the texts and codes of one column mean, beyond what any laboratory's do."""

import math
import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from app.errors import quoted
from app.tables.names import FULL_WIDTH, level_key
from app.tables.results import DecimalMark, Kind, Reading, UnreadableError, read_result

_INCLUSIVE = re.compile("[≤≦≥≧]|[<>]=|=[<>]")


class Vocabulary(NamedTuple):
    """The same for a cell of a file and for a value in a request."""

    unit: str | None = None
    listed: Mapping[str, Kind] = MappingProxyType({})  # by `level_key`
    has_negative_limits: bool = False
    has_whole_numbers: bool = False

    def read(self, value: str | float, decimal: DecimalMark | None = None) -> Reading:
        """Read a text or a number, or raise `UnreadableError`."""
        if self.listed and (kind := self.listed.get(level_key(value))):
            return Reading(kind)
        if isinstance(value, str):
            kind, number = read_result(value, self.unit, decimal)
        else:
            kind, number = Kind.EXACT, float(value)
        if self.has_negative_limits and kind is Kind.EXACT and number < 0:
            return Reading(Kind.NOT_DETECTED) if number == -1 else Reading(Kind.BELOW, -number)
        if self.has_whole_numbers and not math.isnan(number):
            if not number.is_integer():
                raise UnreadableError(f"{quoted(value)} does not fit `whole_numbers`.")
            if is_inclusive(str(value)):
                number -= kind.value  # At most 3 is under 4.
        return Reading(kind, number)


def is_inclusive(text: str) -> bool:
    """Whether a text says "or equal"."""
    return bool(_INCLUSIVE.search(text.translate(FULL_WIDTH)))
