"""A report on patients whose results were posted. They are read as a file's rows would be."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from app.datasets.contents import Dataset, apply_limit, tally
from app.datasets.feature_values import RefusedValueError, unknown_level
from app.datasets.summaries import DataSummary
from app.errors import MOST_FAULTS_SHOWN, Fault, InputError, quoted
from app.models.inputs import A_NUMBER, check_size, finite_number
from app.models.model import Features, Model
from app.progress import silent
from app.reports.assessment import Assessment
from app.reports.rows import SMALLEST_GROUP
from app.reports.schema import ReportContent
from app.specs.spec import OutcomeSpec
from app.tables.names import Levels, level_key, tidy
from app.tables.results import MISSING_TEXTS, Kind, UnreadableError
from engine.data import ABOVE, BELOW, EXACT, Results, number_patients
from engine.kernels import Floats

Posted = tuple[str | int | None, Features, Any]
"""An id, features, and an outcome."""

_OFTEN_CENSORED = 0.05
_NONE_CENSORED = (
    "No posted time is censored, though {:.0%} were in training. Send a patient who is without the "
    'event after 365 as ">365". Leaving them out, or sending 365, overstates the observed risk.'
)


def assess_posted(model: Model, posted: Sequence[Posted], sha256: str) -> ReportContent:
    """The report, or a refusal of all: to leave out a patient who is at fault could bias it."""
    dataset = _as_dataset(model, posted, sha256)
    return Assessment(model.details, dataset, 1, silent).on_new_data(model.predictor)


def _as_dataset(model: Model, posted: Sequence[Posted], sha256: str) -> Dataset:
    spec, features, trained_on = model.details.spec, model.details.features, model.details.data
    X, outcomes, ids = _read(model, posted)
    numbers: dict[str | int, int] = {}
    patients = [numbers.setdefault(own, len(numbers)) for own in ids]
    if len(numbers) < SMALLEST_GROUP:
        message = (
            f"{len(numbers)} have a result, and at least {SMALLEST_GROUP} must, so that the "
            "report tells of no single one."
        )
        raise InputError("No report can be made.", [Fault("patients", message)])
    has_ids = any(isinstance(own, str) for own in ids)
    distinct = {row.tobytes() for row in np.column_stack([X, *outcomes])}
    summary = DataSummary(
        file="posted results",
        sha256=sha256,
        rows_read=len(posted),
        rows_without_outcome=len(posted) - len(X),
        patients=len(numbers) if has_ids else None,
        duplicated_rows=0 if has_ids else len(X) - len(distinct),
        **tally(spec, X, outcomes),
    )
    # A number's groups would be named by some patients' own values.
    subgroups = {
        feature.name: Levels(X[:, j], feature.level_labels or feature.levels)
        for j, feature in enumerate(features)
        if feature.levels and feature.name in spec.report.subgroups
    }
    censored = (trained_on.rows_above or 0) / trained_on.rows_used
    is_suspect = spec.outcome.event and censored > _OFTEN_CENSORED and not summary.rows_above
    cautions = [_NONE_CENSORED.format(censored)] if is_suspect else []
    codes = number_patients(np.array(patients), len(X))
    return Dataset(X, outcomes, codes, features, subgroups, summary, [], cautions, spec)


def _read(model: Model, posted: Sequence[Posted]) -> tuple[Floats, Results, list[str | int]]:
    """The rows that have a result. Each has its id as a text, or else its place in the request."""
    outcome, faults = model.details.spec.outcome, []
    rows, results, ids = [], [], list[str | int]()
    for at, (given_id, features, given) in enumerate(posted):
        try:
            if not math.isnan((result := _read_result(given, outcome))[0]):
                rows.append(model.reader.read(features))
                results.append(result)
                ids.append(tidy("" if given_id is None else str(given_id)).lower() or at)
        except (RefusedValueError, UnreadableError) as error:
            faults.append(Fault(f"patients.{at}.outcome", str(error)))
        except InputError as error:
            faults += error.within(f"patients.{at}").faults
        if len(faults) >= MOST_FAULTS_SHOWN:
            break
    if faults:
        raise InputError("Some patients cannot be used, so no report was made.", faults)
    values, sides = np.reshape(results, (-1, 2)).T
    return np.array(rows), Results(values.copy(), sides.astype(np.int8)), ids


def _read_result(given: Any, spec: OutcomeSpec) -> tuple[float, int]:
    """A value and its side of a limit. No result is NaN."""
    if given is None:
        return math.nan, EXACT
    check_size(given, "a level" if spec.levels else A_NUMBER)
    if spec.levels:
        return _read_level(given, spec, spec.levels), EXACT
    kind, value = spec.vocabulary().read(
        given if type(given) is str else finite_number(given, A_NUMBER)
    )
    if kind in (Kind.NOT_DETECTED, Kind.OVER_RANGE):
        kind, value = _at_its_limit(given, kind, spec)
    if math.isnan(value):
        return value, EXACT
    if spec.event and value < 0:
        raise RefusedValueError(f"{value:g} is before the start.")
    result = Results(np.array([value]), np.array([kind.value]))
    for side, limit in [(BELOW, spec.lower_limit), (ABOVE, spec.upper_limit)]:
        apply_limit(result, side, limit, is_inclusive=spec.at_limit == "beyond")
    if spec.scale == "log10" and result.values[0] <= 0:
        raise RefusedValueError(f'{value:g} has no logarithm. Give its limit, as in "<40".')
    return result.values.item(), result.censoring.item()


def _at_its_limit(given: Any, kind: Kind, spec: OutcomeSpec) -> tuple[Kind, float]:
    lower = spec.lower_limit if spec.not_detected_limit is None else spec.not_detected_limit
    kind, limit = (
        (Kind.BELOW, lower) if kind is Kind.NOT_DETECTED else (Kind.ABOVE, spec.upper_limit)
    )
    if limit is None:
        example = "<40" if kind is Kind.BELOW else ">1000"
        raise RefusedValueError(f'{quoted(given)} needs its limit. Send it as in "{example}".')
    return kind, limit


def _read_level(given: Any, spec: OutcomeSpec, labels: list[str]) -> float:
    key, keys = level_key(given), [level_key(label) for label in labels]
    if key in keys:
        return keys.index(key)
    if key in MISSING_TEXTS or key in map(level_key, spec.missing):
        return math.nan
    raise RefusedValueError(unknown_level(given, labels))
