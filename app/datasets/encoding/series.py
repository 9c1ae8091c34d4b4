"""The columns that [history] adds for each history feature, and the clock that orders them."""

import math
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from app.datasets.encoding.features import DateFeature
from app.datasets.encoding.records import RefusedValueError, read_json_result
from app.datasets.summaries import Feature
from app.errors import quoted
from app.specs.history_spec import HORIZON, TIME, HistorySpec
from app.specs.spec import FeatureSpec, Spec
from app.tables.dates import format_date, looks_like_a_date
from app.tables.results import Kind
from app.tables.vocabulary import Vocabulary
from engine.data import SUMMARIES, Landmarks, MixedModel, Series
from engine.kernels import Floats

AGE = "time since the last result"
_FIRST_DAY = date(1970, 1, 1).toordinal()
_DIGITS = 9


class Summary(NamedTuple):
    """One of the columns that follow the features."""

    owner: str  # the feature that it is computed from, or the horizon
    kind: str

    @property
    def name(self) -> str:
        """Its name in a report."""
        return f"{self.owner}, {self.kind}" if self.kind else self.owner


def summaries_of(spec: Spec) -> list[Summary]:
    """The columns that a spec's [history] adds, in order."""
    if spec.history is None:
        return []
    names, found = spec.history_features(), []
    can_be_stale = len(names) > 1 or bool(spec.history.landmark_column)
    for name in names:
        kinds = [*SUMMARIES * is_ordered(spec, name), *[AGE] * can_be_stale]
        found += [Summary(name, kind) for kind in kinds]
    return found if spec.outcome.is_time else [*found, Summary(HORIZON, "")]


def is_ordered(spec: Spec, name: str) -> bool:
    """Whether a history feature is numeric, or holds the levels of an ordinal outcome."""
    is_ordinal = bool(spec.outcome.levels) and name == spec.outcome_feature()
    return is_ordinal or spec.features[name].type == "numeric"


def elapsed(start: Any, end: Any) -> Any:
    """A difference of times, rounded so that 0.8 less 0.2 is 0.6."""
    return np.round(end - start, _DIGITS)


class SeriesEncoder:
    """Writes one history feature's last value and its summaries into encoded rows."""

    def __init__(self, spec: Spec, feature: Feature) -> None:
        names, model = list(spec.features), feature.history
        assert model is not None
        self._column, self._n_levels = names.index(feature.name), len(feature.levels or ())
        own = [
            (j, summary.kind)
            for j, summary in enumerate(summaries_of(spec), len(names))
            if summary.owner == feature.name
        ]
        self._age = next((j for j, kind in own if kind == AGE), None)
        self._summaries = slice(own[0][0], own[0][0] + len(SUMMARIES)) if own else slice(0)
        self._values, self._scores = np.reshape(model.scores, (-1, 2)).T.copy()
        self._model = model.variances and MixedModel(*model.variances)

    def fill(self, X: Floats, series: Series, landmarks: Landmarks, horizons: Floats) -> None:
        """Fill the feature's columns of X, which has a row for each landmark."""
        X[:, self._column], ages = series.last_known(landmarks)
        if self._age is not None:
            X[:, self._age] = ages
        if self._model:
            X[:, self._summaries] = self._model.summarise(self.scored(series), landmarks, horizons)

    def scored(self, series: Series) -> Series:
        """The series as normal scores. A level that training did not see has none."""
        if self._n_levels:
            series = series.take(series.values < self._n_levels)
        return series._replace(values=np.interp(series.values, self._values, self._scores))


class Clock:
    """Reads the times of a request. A date is in days since 1970."""

    def __init__(self, spec: HistorySpec) -> None:
        dates = DateFeature(TIME, FeatureSpec(type="date", date_order=spec.date_order))
        self._dates = dates if spec.dates else None

    def read(self, value: Any) -> float:
        """One time. Raises `RefusedValueError`."""
        if self._dates is None:
            if type(value) in (int, float) and abs(value) < 1e300:
                return float(value)
            is_date = type(value) is str and looks_like_a_date(value)
            kind, time = read_json_result(None if is_date else value, Vocabulary(None))
            time = time if kind is Kind.EXACT and abs(time) < 1e300 else math.nan
        else:
            if type(value) is str and len(value) == 10 and value[:2] in ("19", "20"):
                try:  # The usual form is read many times faster than the others.
                    if value[4] == value[7] == "-":
                        return float(date.fromisoformat(value).toordinal() - _FIRST_DAY)
                except ValueError:
                    pass
            time = self._dates.encode(value)
        if math.isnan(time):
            needed = "a date, such as 2024-01-31," if self._dates else "a number"
            given = "null" if value is None else quoted(value)
            raise RefusedValueError(f"{needed} is needed, not {given}.")
        return time

    def write(self, time: float) -> float | str:
        """One time, as a request would give it."""
        return format_date(time) if self._dates else time
