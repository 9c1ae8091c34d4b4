"""Patients with known results, whether they came from a file or a request."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from app.datasets.summaries import DataSummary, Feature
from app.specs.spec import Spec
from app.tables.names import Levels
from engine.data import Cohort, Observations, prepare_cohort
from engine.kernels import Booleans, Floats, Integers
from engine.warnings import ForestWarning

# These warnings are shown while a file is read, and are not kept with a version or a report.
_UNSTORED = {"file_layout", "absent_column", "similar_levels", "similar_ids", "duplicated_rows"}


class Dates(NamedTuple):
    """A column that places rows in time, as days since 1970. NaN is missing."""

    column: str
    of_rows: Floats
    of_rows_without_outcome: Floats
    precision: int  # in months: 12 if only the year is known, and 3 if only the quarter


class Forecasting(NamedTuple):
    """What is known of each landmark whose outcome is a later result."""

    horizons: Floats
    last_results: Floats  # the outcome's last value or limit by then, or NaN


@dataclass(frozen=True)
class Dataset:
    """The rows that have a result, as the engine takes them."""

    X: Floats
    observations: Observations
    rows: Integers  # each row's position among all the records
    features: list[Feature]
    subgroups: dict[str, Levels]
    summary: DataSummary
    warnings: list[ForestWarning]
    spec: Spec  # with what the file settled: the order of dates, labels, and the unit
    dates: Dates | None = None
    summaries: Sequence[Feature] = ()  # the columns of X that [history] adds after the features
    forecasting: Forecasting | None = None

    @property
    def columns(self) -> list[Feature]:
        """What each column of X holds."""
        return [*self.features, *self.summaries]

    @property
    def stored_warnings(self) -> list[ForestWarning]:
        """The warnings that are kept with a version and its reports."""
        return [warning for warning in self.warnings if warning.code not in _UNSTORED]

    def take(self, is_kept: Booleans) -> "Dataset":
        """Select rows and drop the subgroups. The summary still describes all rows."""
        return replace(
            self,
            X=self.X[is_kept],
            observations=self.observations[is_kept],
            rows=self.rows[is_kept],
            subgroups={},
            forecasting=None,
            dates=self.dates and self.dates._replace(of_rows=self.dates.of_rows[is_kept]),
        )

    @cached_property
    def cohort(self) -> Cohort:
        """The rows, coded for growing trees."""
        categorical = [j for j, feature in enumerate(self.columns) if feature.levels]
        optional = [j for j, feature in enumerate(self.columns) if feature.optional]
        return prepare_cohort(self.X, self.observations, categorical, optional)
