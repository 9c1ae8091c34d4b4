"""The rows that a report is about, with their predictions' scores, and their subgroups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.privacy import SMALLEST_GROUP
from app.specs.thresholds import Threshold
from app.tables.names import Levels, is_numeral
from engine.assessment import (
    CensoringModel,
    ClusteredSample,
    Events,
    IpcwWeights,
    RowScores,
    ScoringOptions,
    count_patients,
    ipcw_weights,
)
from engine.data import Observations
from engine.kernels import Booleans, Floats, Indices, Integers

_MAX_GROUPS = 50
_MAX_NUMBERS_AS_GROUPS = 12


class Forecasts(NamedTuple):
    """One threshold's predicted probabilities and events, for the rows that can be assessed."""

    predicted: Floats
    events: Floats
    patients: Indices
    weights: Floats  # IPCW weights times case weights
    is_assessed: Booleans  # for all rows
    is_covered: Booleans  # for all rows: assessed, or represented by the IPCW weights of others


class GridPredictions(NamedTuple):
    """The predictions on the grid. They are too large to copy, so selections of rows share them."""

    cdf: NDArray[np.float32]  # (all rows, cells)
    incidences: NDArray[np.float32]  # (all rows, causes, cells)
    rows: Integers | None = None  # those that are selected, unless all are

    @property
    def size(self) -> int:
        """The number of probabilities that are held."""
        return self.cdf.size + self.incidences.size

    def take(self, is_kept: Booleans) -> "GridPredictions":
        """Select rows by a mask."""
        rows = np.flatnonzero(is_kept) if self.rows is None else self.rows[is_kept]
        return self._replace(rows=rows)

    def within(self, cells: slice) -> "GridPredictions":
        """Select cells."""
        return self._replace(cdf=self.cdf[:, cells], incidences=self.incidences[..., cells])

    def risks(self, cause: int = 0, cells: int | slice = np.s_[:]) -> NDArray[np.float32]:
        """(rows, cells): a cause's cumulative incidence. Cause 0 is any, and gives the CDF."""
        of_all = (self.incidences[:, cause - 1] if cause else self.cdf)[:, cells]
        return of_all if self.rows is None else of_all[self.rows]


@dataclass(frozen=True)
class ScoredRows:
    """Rows with their results, and what is kept of their predictions."""

    scores: RowScores  # without cells, and with IPCW weights in the CRPS if results are censored
    on_grid: GridPredictions
    observed: Observations
    events: Events  # (rows, thresholds)
    options: ScoringOptions
    ipcw: IpcwWeights | None = None  # where limits hide results inside the scored range
    is_internal: bool = False  # whether each row's prediction was learnt from the other rows
    intervals: Observations | None = None  # as they were recorded, where `observed` is imputed

    @classmethod
    def weighted_by(
        cls,
        model: CensoringModel,
        scores: RowScores,
        options: ScoringOptions,
        is_internal: bool,
        advance: Callable[[int], object] | None = None,
        on_grid: GridPredictions | None = None,
    ) -> "ScoredRows":
        """The rows of a censoring model's cohort, with their scores and IPCW weights.

        ``on_grid`` is needed for scores that come from other `ScoredRows`, and so have no cells.
        """
        on_grid = on_grid or GridPredictions(scores.cdf, scores.incidences)
        scores = scores._replace(cdf=scores.cdf[:, :0], incidences=scores.incidences[..., :0])
        model = model.given(scores.imputed)
        ipcw = ipcw_weights(model, options, scores, advance)
        if ipcw:
            with np.errstate(over="ignore", invalid="ignore"):  # An overflow is reported as null.
                scores = scores._replace(crps=ipcw.crps(on_grid.risks(), options.grid.widths))
        events = model.threshold_events(*options.thresholds)
        observed, intervals = model.observations, model.intervals
        return cls(scores, on_grid, observed, events, options, ipcw, is_internal, intervals)

    @property
    def patients(self) -> Indices:
        """(rows,): each row's patient."""
        return self.observed.patients

    def take(self, is_kept: Booleans) -> "ScoredRows":
        """Select rows by a mask."""
        return replace(
            self,
            scores=self.scores.take(is_kept),
            on_grid=self.on_grid.take(is_kept),
            observed=self.observed[is_kept],
            events=self.events.take(is_kept),
            ipcw=self.ipcw and self.ipcw.take(is_kept),
            intervals=None if self.intervals is None else self.intervals[is_kept],
        )

    def weighted(self, ipcw: Floats | None = None) -> Floats:
        """(rows,): the case weights, times any IPCW weights."""
        weights = np.ones(len(self.patients)) if ipcw is None else ipcw
        return weights if self.observed.weights is None else weights * self.observed.weights

    def sample(self, ipcw: Floats | None = None) -> ClusteredSample:
        """The rows as a weighted sample of patients."""
        return ClusteredSample(self.patients, self.weighted(ipcw))

    def n_effective(self, sample: ClusteredSample) -> int:
        """The number of patients in a sample of these rows; with case weights, Kish's."""
        return (
            sample.n_patients if self.observed.weights is None else round(sample.effective_patients)
        )

    def mean(self, values: Floats | Booleans) -> float:
        """A mean under the case weights."""
        return float(np.average(values, weights=self.observed.weights))

    def forecasts(self, t: int, threshold: Threshold) -> Forecasts:
        """The predicted probabilities and events of the t-th threshold."""
        occurred, weights, _, is_covered = self.events.take(np.s_[:, t])
        predicted, events = self.scores.probabilities[:, t], occurred.astype(np.float64)
        if threshold.is_complement:
            predicted, events = 1 - predicted, 1 - events
        is_used = (weights > 0) & ~np.isnan(predicted)
        used = (
            predicted[is_used],
            events[is_used],
            self.patients[is_used],
            self.weighted(weights)[is_used],
        )
        return Forecasts(*used, is_used, is_covered & ~np.isnan(predicted))


class Grouping(NamedTuple):
    """The subgroups of one column that are large enough to report."""

    column: str
    codes: Indices  # by row
    labels: dict[int, str]
    n_withheld: int

    def groups(self, rows: ScoredRows) -> Iterator[tuple[str, ScoredRows]]:
        """Each group's level and rows."""
        return ((label, rows.take(self.codes == code)) for code, label in self.labels.items())


def group_by(column: str, levels: Levels, patients: Indices) -> Grouping:
    """Group by a column's largest levels, or by quartiles if it has many numbers, as age does."""
    codes, labels = _as_quartiles(levels)
    numbers, labels = np.nan_to_num(codes, nan=len(labels)).astype(np.int64), [*labels, "(missing)"]
    sizes = np.bincount(numbers)
    shown = {
        code: labels[code]
        for code in np.sort(np.argsort(-sizes, kind="stable")[:_MAX_GROUPS]).tolist()
        if count_patients(patients[numbers == code]) >= SMALLEST_GROUP
    }
    return Grouping(column, numbers, shown, int(np.count_nonzero(sizes)) - len(shown))


def _as_quartiles(levels: Levels) -> Levels:
    codes, labels = levels
    if len(labels) <= _MAX_NUMBERS_AS_GROUPS or not all(map(is_numeral, labels)):
        return levels
    is_present = ~np.isnan(codes)
    cuts = np.unique(np.quantile(codes[is_present], [0.25, 0.5, 0.75], method="lower"))
    ends = [f"{float(labels[int(cut)]):.6g}" for cut in cuts]
    between = [f">{low} to {high}" for low, high in pairwise(ends)]
    groups = np.where(is_present, np.searchsorted(cuts, codes), np.nan)
    return Levels(groups, [f"<={ends[0]}", *between, f">{ends[-1]}"])
