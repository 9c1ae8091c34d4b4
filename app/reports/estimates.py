"""An estimate with its confidence interval, as reports store it."""

import math
from typing import Any

from app.record import Record


class Estimate(Record):
    """A figure with its 95% confidence interval, in which patients are the units."""

    value: float
    low: float | None
    high: float | None

    def side_of(self, point: float) -> int:
        """+1 if the whole interval is above a point, -1 if it is below, and otherwise 0."""
        if self.low is None or self.high is None:
            return 0
        return (self.low > point) - (self.high < point)

    def __format__(self, digits: str) -> str:
        digits = "z" + digits.removeprefix("z")  # What rounds to zero has no sign.
        if self.low is None or self.high is None:
            return f"{self.value:{digits}}"
        return f"{self.value:{digits}} ({self.low:{digits}} to {self.high:{digits}})"


def finite(value: float) -> float | None:
    """The value, or None if it is infinite or NaN, which JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def stored(estimate: tuple[float, float, float]) -> Any:
    """Convert (value, low, high) to an `Estimate`, or to None if the value is not finite."""
    value, low, high = map(finite, estimate)
    return None if value is None else Estimate(value=value, low=low, high=high)
