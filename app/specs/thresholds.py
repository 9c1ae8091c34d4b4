"""Thresholds such as `<=200`, `<80` and `>=II`."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from app.errors import listed, quoted
from app.tables.names import level_key

_THRESHOLD = re.compile(r"\s*(<=|>=|<|>|≤|≥)(.*)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_LONGEST = 300


class Threshold(NamedTuple):
    """An event of the outcome, in terms of the CDF."""

    text: str
    value: float  # for an ordinal outcome, the level's position in the scale
    is_strict: bool  # whether it is about P(Y < value), not P(Y <= value)
    is_complement: bool  # whether its probability is one minus that
    cause: int = 0  # the number of the competing risk that it is about; 0 is any


def parse_threshold(text: str, levels: Sequence[str] | None = None) -> Threshold:
    """Read a threshold, or raise `ValueError`. ``levels`` are those of an ordinal outcome."""
    match = _THRESHOLD.fullmatch(text) if len(text) <= _LONGEST else None
    if not match:
        example = f"<={levels[0]}" if levels else "<=200"
        raise ValueError(f"{quoted(text)} is not <, <=, > or >= and a value, like {example!r}.")
    comparator, operand = match[1].replace("≤", "<=").replace("≥", ">="), match[2].strip()
    if levels:
        keys = [level_key(level) for level in levels]
        if level_key(operand) not in keys:
            raise ValueError(f"{quoted(operand)} is not one of the levels {listed(levels)}.")
        value = float(keys.index(level_key(operand)))
    elif not _NUMBER.fullmatch(operand) or not math.isfinite(value := float(operand)):
        message = f"{quoted(text)} needs a plain number, like 1000 or 0.5, after {comparator}."
        raise ValueError(message)
    return Threshold(comparator + operand, value, comparator in ("<", ">="), ">" in comparator)
