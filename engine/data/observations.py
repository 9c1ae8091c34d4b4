"""Observations: what is known of each row's outcome, and of its patient.

Every result is an interval. Equal ends are an exact result, and an ordinal level is an exact result
whose value is its position in the scale. A lower end of minus infinity is left-censored (below a
limit). An upper end of infinity is right-censored (above a limit, or a time without the event).
Any other result is interval-censored, and lies in (lower, upper].
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from engine.data.sampling import number_patients
from engine.errors import ForestError
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers

BELOW, EXACT, ABOVE = -1, 0, 1
"""Censoring codes: the compact form that callers pass, artifacts store and kernels read."""

MAX_CAUSES = 10

Comparator = Literal["<", ">"]
COMPARATORS: dict[int, Comparator | None] = {BELOW: "<", EXACT: None, ABOVE: ">"}


class Limit(NamedTuple):
    """How many results are censored at one value."""

    comparator: Comparator
    limit: float
    rows: int


@dataclass(frozen=True, eq=False)
class CensoredValues:
    """An array, of any shape, of values that may be censored. NaN is no value."""

    lower: Floats
    upper: Floats

    @classmethod
    def from_codes(cls, values: Floats, censoring: Censoring | Integers, *others: Any) -> Self:
        """Build the intervals from values or limits, and their censoring codes."""
        lower = np.where(censoring == BELOW, -np.inf, values)
        return cls(lower, np.where(censoring == ABOVE, np.inf, values), *others)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, index: Any) -> Self:
        arrays = ((field.name, getattr(self, field.name)) for field in fields(self))
        return replace(self, **{name: a[index] for name, a in arrays if isinstance(a, np.ndarray)})

    @cached_property
    def values(self) -> Floats:
        """Each exact value, the limit at which it is censored, or the upper end of its interval."""
        return np.where(self.upper == np.inf, self.lower, self.upper)

    @cached_property
    def censoring(self) -> Censoring:
        """The censoring codes."""
        return np.asarray((self.upper == np.inf).astype(np.int8) - (self.lower == -np.inf))

    @property
    def is_exact(self) -> Booleans:
        """Whether each value is uncensored. For a time, whether it ended in the event."""
        return ~(self.lower < self.upper)

    @property
    def sort_keys(self) -> Any:
        """Complex numbers that sort as results do: ``<5``, then ``5``, then ``>5``."""
        return self.values + 1j * self.censoring

    def clip(self, lowest: float, highest: float) -> "CensoredValues":
        """Censor whatever lies outside a range at that range's ends."""
        is_below = (self.values < lowest) | (self.censoring == BELOW)
        is_above = (self.values > highest) | (self.censoring == ABOVE)
        censoring = np.where(is_below, BELOW, np.where(is_above, ABOVE, EXACT))
        return CensoredValues.from_codes(np.clip(self.values, lowest, highest), censoring)

    def count_censored(self) -> tuple[int, int]:
        """The numbers of left-censored and of right-censored values."""
        return int(np.sum(self.censoring == BELOW)), int(np.sum(self.censoring == ABOVE))

    def limits(self) -> list[Limit]:
        """The distinct limits in increasing order, with those of left censoring first."""
        sides: dict[Comparator, int] = {"<": BELOW, ">": ABOVE}
        return [
            Limit(comparator, float(limit), int(rows))
            for comparator, side in sides.items()
            for limit, rows in np.transpose(
                np.unique(self.values[self.censoring == side], return_counts=True)
            )
        ]


@dataclass(frozen=True, eq=False)
class Observations(CensoredValues):
    """One result for each row, with the row's patient and how it came to be observed."""

    patients: Indices  # without ids, each row is a patient
    weights: Floats | None = None  # None if all rows count alike
    entries: Floats | None = None  # of late entry; minus infinity for a row at risk from the start
    causes: Integers | None = None  # of competing risks, from 1; 0 for a censored time
    is_interval_censored: bool = False  # whether results were given by both their ends
    are_landmarks: bool = False  # whether a patient's rows are forecasts, in the order of time
    are_landmark_times: bool = False  # whether a patient's rows are times until one same event

    @property
    def rows_share_follow_up(self) -> bool:
        """Whether a patient's rows come from one follow-up, so that a longer one has more."""
        return self.entries is not None or self.are_landmark_times

    @property
    def effective_rows(self) -> float:
        """Kish's effective sample size."""
        weights = self.weights
        return len(self) if weights is None else float(weights.sum() ** 2 / (weights @ weights))

    def count_events(self, cause: int = 0) -> int:
        """The number of events, or of one cause's. One that follows many landmarks counts once."""
        has_event = np.asarray(self.causes == cause if cause else np.isfinite(self.upper))
        patients = self.patients[has_event]
        return len(np.unique(patients) if self.are_landmark_times else patients)

    def with_weights(self, weights: Floats) -> Self:
        """Add positive case weights. Equal ones are the same as none."""
        return replace(self, weights=None if np.ptp(weights) == 0 else weights / weights.max())

    def with_entries(self, entries: Floats) -> Self:
        """Add entry times. If nobody enters late, they are the same as none."""
        is_late = entries > 0
        return replace(self, entries=np.where(is_late, entries, -np.inf) if is_late.any() else None)

    def as_intervals(self) -> Self:
        """Take the results for (lower, upper], unless all are exact or right-censored."""
        is_interval = (self.lower < self.upper) & np.isfinite(self.upper)
        return replace(self, is_interval_censored=bool(is_interval.any()))

    def of_cause(self, cause: int) -> Self:
        """The cause-specific observations, in which the other causes are censoring."""
        return replace(self, upper=np.where(self.causes == cause, self.upper, np.inf), causes=None)


def observe(
    y: ArrayLike, censoring: ArrayLike | None = None, groups: ArrayLike | None = None
) -> Observations:
    """Check a caller's results, censoring codes and patient ids."""
    try:
        values = np.asarray(y, dtype=np.float64) + 0.0  # -0.0 becomes 0.0
    except (TypeError, ValueError) as error:
        raise ForestError(f"y must hold numbers: {error}") from None
    if values.ndim != 1 or not len(values):
        raise ForestError(f"y must have the shape (rows,) and some rows, not {values.shape}.")
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise ForestError(f"y[{row}] is {values[row]}. Leave out rows that have no result.")

    codes = np.zeros(len(values), np.int8) if censoring is None else np.asarray(censoring)
    if codes.shape != values.shape:
        raise ForestError(f"censoring has the shape {codes.shape}, but y has {values.shape}.")
    if codes.dtype == bool or not np.isin(codes, (BELOW, EXACT, ABOVE)).all():
        raise ForestError("censoring must be -1 (below the limit in y), 0 (exact) or +1 (above).")
    return Observations.from_codes(values, codes, number_patients(groups, len(values)))


def codes_of_events(has_event: Booleans) -> Censoring:
    """The censoring codes of times: a time without the event is right-censored."""
    return np.where(has_event, EXACT, ABOVE).astype(np.int8)
