"""Patients with known results, whether they came from a file or a request."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.datasets.summaries import DataSummary, Feature, LimitCount
from app.specs.spec import Spec
from app.tables.names import Levels
from engine.data import ABOVE, BELOW, EXACT, Cohort, Results, prepare_cohort
from engine.kernels import Booleans, Floats, Indices

_MOST_LIMITS_LISTED = 12


class Dates(NamedTuple):
    """A column that places rows in time, as days since 1970. NaN is missing."""

    column: str
    of_rows: Floats
    of_rows_without_outcome: Floats
    precision: int  # in months: 12 if only the year is known, and 3 if only the quarter


@dataclass(frozen=True)
class Dataset:
    """The rows that have a result, as the engine takes them."""

    X: Floats
    outcomes: Results
    patients: Indices  # by row; without an id column, each row is its own
    features: list[Feature]
    subgroups: dict[str, Levels]
    summary: DataSummary
    notes: list[str]
    cautions: list[str]  # as notes, but kept with a version and its reports
    spec: Spec  # with what the file settled: the order of dates, labels, and the unit
    dates: Dates | None = None

    def take(self, is_kept: Booleans) -> "Dataset":
        """Some of the rows, without their subgroups. The summary is still that of all."""
        return replace(
            self,
            X=self.X[is_kept],
            outcomes=self.outcomes.take(is_kept),
            patients=self.patients[is_kept],
            subgroups={},
            dates=self.dates and self.dates._replace(of_rows=self.dates.of_rows[is_kept]),
        )

    @cached_property
    def cohort(self) -> Cohort:
        """The rows, coded for growing trees."""
        return prepare_cohort(
            self.X,
            self.outcomes.values,
            categorical=[j for j, feature in enumerate(self.features) if feature.levels],
            groups=self.patients,
            censoring=self.outcomes.censoring,
        )


def tally(spec: Spec, X: Floats, outcomes: Results) -> dict[str, Any]:
    """The fields of a `DataSummary` that the rows themselves give."""
    n_missing = zip(spec.features, np.isnan(X).sum(axis=0).tolist(), strict=True)
    return {
        "rows_used": len(X),
        "missing": {name: count for name, count in n_missing if count},
        "limits": [] if spec.outcome.event else _count_limits(outcomes),
        "rows_below": np.sum(outcomes.censoring == BELOW),
        "rows_above": np.sum(outcomes.censoring == ABOVE),
    }


def _count_limits(outcomes: Results) -> list[LimitCount]:
    is_beyond = outcomes.censoring != EXACT
    pairs = np.column_stack([outcomes.censoring[is_beyond], outcomes.values[is_beyond]])
    limits, counts = np.unique(pairs, axis=0, return_counts=True)
    commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LIMITS_LISTED])
    return [
        LimitCount(comparator="<" if side == BELOW else ">", limit=limit, rows=count)
        for (side, limit), count in zip(limits[commonest], counts[commonest], strict=True)
    ]


def apply_limit(
    outcomes: Results, side: int, limit: Floats | float | None, *, is_inclusive: bool
) -> None:
    """Tie together, in place, whatever is known to lie beyond a limit."""
    if limit is not None:
        values, censoring = outcomes
        is_beyond = (side * values > side * limit) | (is_inclusive & (values == limit))
        is_beyond &= censoring != -side
        np.copyto(values, limit, where=is_beyond)
        censoring[is_beyond] = side
