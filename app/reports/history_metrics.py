"""What a report adds for a model with [history]: horizons, and the last result carried forward."""

from collections.abc import Iterator

import numpy as np

from app.datasets.summaries import DataSummary
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.estimates import stored
from app.reports.rows import Grouping, ScoredRows
from app.reports.schema import Finding
from app.tables.names import Levels
from engine.assessment import ClusteredSample
from engine.data import CensoredValues
from engine.kernels import Booleans, Floats

_MAX_GROUPS = 4


def horizon_groups(horizons: Floats) -> Levels:
    """Group landmarks by their horizon: each one by itself if they are few, or else by quartile."""
    ends = distinct = np.unique(horizons)
    if len(distinct) > _MAX_GROUPS:
        ends = np.unique(np.quantile(horizons, np.arange(1, 5) / 4, method="lower"))
    starts = distinct[np.append(0, distinct.searchsorted(ends[:-1], "right"))]
    labels = [
        " to ".join(dict.fromkeys(f"{end:.6g}" for end in pair))
        for pair in zip(starts, ends, strict=True)
    ]
    return Levels(ends.searchsorted(horizons).astype(np.float64), labels)


def compare_with_last_result(
    rows: ScoredRows, last_results: Floats, by_horizon: Grouping
) -> list[schema.CarriedForward]:
    """Compare the model with the last observation carried forward, overall and by horizon."""
    if rows.options.scored_range.is_empty:
        return []
    scale, weights = rows.options.scored_range, rows.weighted(rows.ipcw and rows.ipcw.in_range)
    observed = scale.positions(rows.observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        carried = np.abs(observed - scale.positions(CensoredValues(last_results, last_results)))
    medians = rows.scores.quantile(0.5)
    errors = np.abs(observed - scale.positions(medians))

    def compare(horizon: str | None, is_in: Booleans) -> Iterator[schema.CarriedForward]:
        is_in = is_in & np.isfinite(carried) & (weights > 0)
        if len(np.unique(rows.patients[is_in])) >= SMALLEST_GROUP:
            sample = ClusteredSample(rows.patients[is_in], weights[is_in])
            yield schema.CarriedForward(
                horizon=horizon,
                landmarks=is_in.sum(),
                patients=sample.n_patients,
                error_of_last_result=stored(sample.mean(carried[is_in], least=0)),
                error_of_median=stored(sample.mean(errors[is_in], least=0)),
                skill=stored(sample.skill(errors[is_in], carried[is_in])),
            )

    groups = [(label, by_horizon.codes == code) for code, label in by_horizon.labels.items()]
    return [
        row for group in [(None, np.ones(len(errors), bool)), *groups] for row in compare(*group)
    ]


def history_findings(
    data: DataSummary, comparisons: list[schema.CarriedForward], *, is_time: bool
) -> Iterator[Finding]:
    """Say how the model fares against the last result, and how many landmarks had no outcome."""
    if comparisons and (skill := comparisons[0].skill):
        text = {
            1: "The predicted median is closer to the result than the last result carried forward",
            0: "The predicted median is not clearly better than carrying the last result forward",
            -1: "Carrying the last result forward does better than the predicted median",
        }[skill.side_of(0)]
        text += f": the model's skill against it, by absolute error, is {skill:.0%}."
        yield Finding(subject="last_result", verdict=None, text=text)
    if data.landmarks is not None:
        n_lost = data.landmarks - data.rows_used
        later = "no later follow-up" if is_time else "no later result within the horizon"
        text = (
            f"{n_lost:,} of {data.landmarks:,} landmarks ({n_lost / data.landmarks:.0%}) had "
            f"{later}, and are left out"
        )
        if n_lost:
            text += (
                ". Patients who do not return are seldom like those who do, and these figures "
                "hold only for those who did"
            )
        if data.patients_not_used:
            text += f". {data.patients_not_used:,} patients have no landmark with an outcome"
        text += "."
        yield Finding(subject="landmarks", verdict=None, text=text)
