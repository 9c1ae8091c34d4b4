"""Finding the column that places the visits of a long table in time."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.drafting.survey import Survey
from app.datasets.encoding.features import DateFeature
from app.datasets.file_features import are_dates
from app.specs.spec import FeatureSpec
from app.tables.columns import is_missing
from app.tables.dates import orders_shown
from app.tables.names import words
from engine.data import Series
from engine.kernels import Floats

_A_TIME = re.compile(
    r"\b(?:\w*date\w*|\w*time\w*|dt|dat|\w\wdtc|a?dy|\w\wdy|adt|fecha|data|datum|t|"
    r"(?:day|week|wk|month|mo|year|yr|hour|visit|wave|occasion|period)s?(?: ?(?:num|no|n))?)\b"
)
_OF_BIRTH = re.compile(r"birth|\bdob\b|brth")
_SECOND_CHOICE = re.compile(
    r"wave|occasion|period|stor|enter|entry|verif|report|^visit(?: ?n\w+)?$"
)
_FEWEST_PATIENTS, _FEWEST_PAIRS = 5, 10


class Timeline(NamedTuple):
    """How the rows of a table of visits are placed in time."""

    column: str
    times: Floats
    patients: pl.Series
    has_dates: bool
    horizon: list[float] | None  # None for a time to an event

    def varies(self, cells: pl.Series) -> bool:
        """Whether a column changes within many patients."""
        table = pl.DataFrame({"id": self.patients, "value": cells}).filter(~is_missing(cells))
        counts = table.group_by("id").agg(n=pl.n_unique("value"))["n"].to_numpy()
        return bool(len(counts) and np.mean(counts > 1) > 0.2)

    def only_grows(self, numbers: Floats) -> bool:
        """Whether numbers never fall as time passes, as an age and a visit's number do not."""
        ids = self.patients.rank("dense").to_numpy().astype(np.int64)
        series = Series.of(
            ids, self.times, np.where(np.isnan(self.times), np.nan, numbers), are_levels=False
        )
        steps = np.diff(series.values)[np.diff(series.patients) == 0]
        return bool(len(steps) and np.mean(steps < 0) < 0.02)

    def names_the_visit(self, cells: pl.Series) -> bool:
        """Whether a column has another value at nearly each of a patient's visits."""
        table = pl.DataFrame({"id": self.patients, "time": self.times, "value": cells})
        return table.n_unique(["id", "value"]) >= 0.9 * table.n_unique(["id", "time"])

    def is_of_the_visit(self, cells: pl.Series) -> bool:
        """Whether a column is the same in the rows of all tests from one visit."""
        table = pl.DataFrame({"id": self.patients, "time": self.times, "value": cells})
        return table.n_unique() <= 1.1 * table.n_unique(["id", "time"])


def find_timeline(
    survey: Survey, names: Sequence[str], is_outcome_row: pl.Series, *, is_time: bool
) -> Timeline | None:
    """Find the column of times, if most patients have results at several of them."""
    if survey.id_column is None:
        return None
    frame, found = survey.frame, {}
    ids = frame[survey.id_column].str.to_lowercase()
    patients = ids.rank("dense").to_numpy().astype(np.int64)
    has_result = (is_outcome_row & ~is_missing(frame[survey.outcome])).to_numpy()
    for name in names:
        has_dates = are_dates(frame[name])
        if not (has_dates or _A_TIME.search(words(name))) or _OF_BIRTH.search(words(name)):
            continue
        times = _times(frame[name], survey, has_dates)
        if times is None or np.isnan(times).mean() > 0.1:
            continue
        is_counted = ~np.isnan(times) & (has_result | is_time)
        visits = Series.of(patients, times, np.where(is_counted, 0.0, np.nan), are_levels=False)
        is_gap = np.diff(visits.patients) == 0
        gaps, n_repeated = (
            np.diff(visits.times)[is_gap],
            len(np.unique(visits.patients[1:][is_gap])),
        )
        is_unique = len(visits.times) >= 0.8 * is_counted.sum() or is_time
        if (
            is_unique
            and len(gaps) >= _FEWEST_PAIRS
            and n_repeated >= max(_FEWEST_PATIENTS, patients.max() / 3)
        ):
            timeline = Timeline(name, times, ids, has_dates, None if is_time else _horizon(gaps))
            found[has_dates, not _SECOND_CHOICE.search(words(name)), len(np.unique(gaps))] = (
                timeline
            )
    best = found[max(found)] if found else None
    return best if best and is_time != best.varies(frame[survey.outcome]) else None


def _times(cells: pl.Series, survey: Survey, has_dates: bool) -> Floats | None:
    """A column's times, or None if training would refuse any."""
    if has_dates:
        records, orders = Cells(survey.frame, ""), orders_shown(cells.unique())
        dates = FeatureSpec(type="date", date_order=min(orders, default=None))
        times = DateFeature(cells.name, dates).encode_column(records)
        return None if records.n_faults else times
    guess = survey.guess(cells.name)
    is_usable = guess.is_numeric and not (guess.results.refused or guess.limits() or guess.unit)
    return guess.results.values if is_usable else None


def _horizon(gaps: Floats) -> list[float]:
    """Round numbers that hold most of the gaps between consecutive results."""
    low, high = np.round(np.quantile(gaps, [0.1, 0.9], method="nearest"), 9).tolist()
    ends = []
    for end, rounded in ((low, math.floor), (high, math.ceil)):
        step = 10.0 ** (math.floor(math.log10(end or high or 1)) - 1)
        ends.append(float(f"{rounded(round(end / step, 6)) * step:.2g}"))
    return ends
