"""The rules for one value of a feature, which are the same in a file and in a request."""

import math

from app.errors import listed, quoted
from app.specs.spec import FeatureSpec
from app.tables.results import Kind, Reading, UnknownTextError, UnreadableError, format_number

NEVER_MISSING = "a value is needed, since this feature was never missing in training."


class RefusedValueError(ValueError):
    """A feature cannot take this value."""


def place_reading(reading: Reading, name: str, spec: FeatureSpec) -> float:
    """A feature's reading as a number: `<50` is the double just below 50. NaN if missing."""
    kind, value = reading
    if kind is Kind.NOT_DETECTED:
        if spec.not_detected_limit is None:
            raise RefusedValueError(
                no_limit_for_not_detected(f"features.{name}.not_detected_limit")
            )
        kind, value = Kind.BELOW, spec.not_detected_limit
    if kind is Kind.OVER_RANGE:
        if spec.upper_limit is None:
            raise RefusedValueError(no_limit_for_over_range(f"features.{name}.upper_limit"))
        kind, value = Kind.ABOVE, spec.upper_limit
    if kind in (Kind.BELOW, Kind.ABOVE):
        value = math.nextafter(value, kind.value * math.inf)
    return value


def no_limit_for_not_detected(keys: str) -> str:
    """Why `TND` cannot be read."""
    return f"a result that was not detected needs a limit. Set {keys} in the spec."


def no_limit_for_over_range(key: str) -> str:
    """Why `>ULOQ` cannot be read."""
    return f"a result above the assay's range needs a limit. Set {key} in the spec."


def why_unreadable(error: UnreadableError, key: str) -> str:
    """The reason, and for a word both things that it may mean. Only one of them drops the row."""
    if not isinstance(error, UnknownTextError):
        return str(error)
    return (
        f"{error} If it means below or above the limit, list it in {key}.below or {key}.above; "
        f"only if it means no result, in {key}.missing."
    )


def impossible(value: float, spec: FeatureSpec) -> str | None:
    """Why the spec rules a value out, if it does."""
    if spec.min is not None and value < spec.min:
        return f"{format_number(value)} is impossible: the minimum is {format_number(spec.min)}."
    if spec.max is not None and value > spec.max:
        return f"{format_number(value)} is impossible: the maximum is {format_number(spec.max)}."
    return None


def unknown_level(value: object, levels: list[str]) -> str:
    """Why a level is refused."""
    return f"{quoted(value)} is not one of the known levels: {listed(levels)}."
