"""The kinds of outcome: how each is read from records, and how its answers are worded."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from app.datasets.encoding.records import Records, RefusedValueError, as_text
from app.errors import listed, quoted
from app.specs.outcome_spec import OutcomeSpec
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS, count_units, format_number, same_unit
from engine.data import COMPARATORS, CensoredValues, Observations
from engine.kernels import Booleans, Indices
from engine.warnings import ForestWarning

OutcomeType = Literal["numeric", "censored", "ordinal"]
MISSING_HINT = " If it means no result, list it in outcome.missing."


class OutcomeKind(ABC):
    """What differs between a measurement, an ordinal scale and a time to an event."""

    is_time = False
    censored_by = "a limit"
    uncensored_result = "a result inside the limits"
    why_no_distances: str | None = None
    """Why differences between its quantiles are meaningless, or None if they are meaningful."""

    def __init__(self, spec: OutcomeSpec) -> None:
        self.spec = spec

    @abstractmethod
    def encode(self, records: Records) -> CensoredValues:
        """Each row's result, or NaN if it has none. Bad values are recorded in the records."""

    def observe(self, records: Records, results: CensoredValues, patients: Indices) -> Observations:
        """Add to the results of the rows that are kept whatever else is known of them."""
        return Observations(results.lower, results.upper, patients)

    def check_trainable(self, records: Records) -> None:
        """Refuse a reading of the records that would give a new model wrong risks."""
        return

    def warnings(self, records: Records) -> Iterator[ForestWarning]:
        """Warn of anything doubtful in how the rows that have a result were read."""
        return iter(())

    def why_nothing_to_learn(self, results: CensoredValues) -> str | None:
        """Why no model can be trained on these results, if none can."""
        is_constant = (results.sort_keys == results.sort_keys[0]).all()
        return f"Every result in {self.spec.column!r} is the same" if is_constant else None

    def type(self, has_limits: bool) -> OutcomeType:
        """The outcome's type in the catalog, given whether training had results beyond a limit."""
        return "censored" if has_limits or self.spec.has_limits else "numeric"

    @property
    def score_unit(self) -> str:
        """The unit of the CRPS."""
        return "log10 " * (self.spec.scale == "log10") + (self.spec.unit or "units")

    def value(self, number: float) -> float | str | None:
        """Decode a predicted number for a response. An infinite one is null."""
        return number if math.isfinite(number) else None

    def text(self, number: float, censoring: int) -> str:
        """Format a quantile, with its comparator if it is censored."""
        return (COMPARATORS[censoring] or "") + format_number(number)

    def settle_unit(self, records: Records, has_result: Booleans) -> str | None:
        """Find the unit of all results in the spec's `unit_column`. A second unit is refused."""
        column, wanted = self.spec.unit_column, self.spec.unit
        if column is None or column not in records:
            return wanted
        texts, index = records.distinct(column, np.flatnonzero(has_result))
        found = count_units(Counter(texts[at] for at in index.tolist()))
        unit = wanted or next(iter(found), None)
        if others := [other for other in found if not same_unit(other, unit or "")]:
            counts = ", ".join(f"{quoted(name)} ({n:,} rows)" for name, n in [*found.items()][:10])
            in_spec = f" The spec's is {quoted(wanted)}." if wanted else ""
            records.refuse_column(
                column,
                f"the results are in {counts}.{in_spec} If these are different tests, pick one in "
                f"[where]; if they are one, convert {listed(others[:10])} to {quoted(unit)}.",
            )
        return unit


class OrdinalOutcome(OutcomeKind):
    """A level of a scale, encoded as its position."""

    why_no_distances = "ordinal levels have no distances between them"
    score_unit = "levels"

    def __init__(self, spec: OutcomeSpec) -> None:
        super().__init__(spec)
        self._levels = spec.levels or []
        missing = dict.fromkeys([*MISSING_TEXTS, *map(level_key, spec.missing)], math.nan)
        self._positions = missing | {level_key(text): at for at, text in enumerate(self._levels)}

    def encode(self, records: Records) -> CensoredValues:
        """Each row's position in the scale."""
        positions = records.map(self.spec.column, partial(self._position, records))
        return CensoredValues(positions, positions)

    def type(self, has_limits: bool) -> OutcomeType:
        """The outcome's type in the catalog."""
        return "ordinal"

    def value(self, number: float) -> str:
        """The level at a position. An open end is the first or the last level."""
        return self._levels[int(min(max(number, 0), len(self._levels) - 1))]

    def text(self, number: float, censoring: int) -> str:
        """The level at a position."""
        return self.value(number)

    def _position(self, records: Records, value: Any) -> float:
        if (key := level_key(as_text(value, "a level"))) in self._positions:
            return self._positions[key]
        levels, hint = (
            records.advice("outcome.levels", "the levels"),
            records.advice(MISSING_HINT, ""),
        )
        raise RefusedValueError(
            f"{quoted(value)} is not one of {levels}: {listed(self._levels)}.{hint}"
        )
