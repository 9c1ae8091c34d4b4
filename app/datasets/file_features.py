"""What a file shows of its features: their levels, their labels and the order of their dates."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import polars as pl

from app.datasets.cells import Cells
from app.datasets.encoding.encoder import Encoder
from app.datasets.encoding.features import FEATURE_ENCODERS
from app.datasets.encoding.records import Records
from app.datasets.roles import are_titres
from app.datasets.summaries import Feature, describe_feature
from app.datasets.visits import unit_column_of
from app.errors import Fault, InputError, listed, quoted
from app.specs.history_spec import HistorySpec
from app.specs.outcome_spec import MAX_LEVELS, OutcomeSpec
from app.specs.spec import FeatureSpec, Spec
from app.tables import columns
from app.tables.dates import DateOrder, looks_like_a_date, orders_shown
from app.tables.files import Table
from app.tables.names import Levels, level_key, look_alikes, merged_codes, tidy
from app.tables.source import ROW, Codebook
from engine.kernels import Floats
from engine.warnings import ForestWarning

Dated = TypeVar("Dated", FeatureSpec, OutcomeSpec, HistorySpec)
_SHARED_WITH_OUTCOME = ("unit", "not_detected_limit", "upper_limit", "negative_limits")
_DAY_AS_DIGITS = r"^(19|2[0-2])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"
_TIMES_SAMPLED = 200


class TrainingEncoder(Encoder):
    """An encoder for a new model. It learns the features from the rows that it encodes."""

    def __init__(self, spec: Spec, whole: pl.DataFrame) -> None:
        super().__init__(spec, [])
        self._whole = whole

    def encode_features(self, records: Records) -> Floats:
        """Encode a (rows, features) matrix, and describe its columns in `features`."""
        assert isinstance(records, Cells)
        X = np.full((len(records), len(self.spec.features)), np.nan)
        for j, (name, spec) in enumerate(self.spec.features.items()):
            n_faults = records.n_faults
            levels = learn_levels(records, name, spec) if spec.type == "categorical" else None
            if records.n_faults == n_faults:
                encoder = FEATURE_ENCODERS[spec.type](name, spec, levels or ())
                X[:, j] = encoder.encode_column(records)
            if len(X) and records.n_faults == n_faults and np.isnan(X[:, j]).all():
                records.refuse_column(name, self._why_empty(records, name))
            self.features.append(describe_feature(name, spec, X[:, j], levels))
        return X

    def _why_empty(self, cells: Cells, name: str) -> str:
        rows = self._whole[ROW]
        is_elsewhere = ~columns.is_missing(self._whole[name]) & ~rows.is_in(cells[ROW].implode())
        if not is_elsewhere.any():
            return "it has no values. Leave it out of the spec."
        return (
            "its values are all in rows that are not used, such as row "
            f"{rows.filter(is_elsewhere)[0]}. To carry them from each patient's baseline row, "
            f"set id_column and features.{name}.baseline = true."
        )


def level_warnings(features: Sequence[Feature], cells: pl.DataFrame) -> Iterator[ForestWarning]:
    """Warn of levels that may be duplicates, and of distinct codes that were merged."""
    categorical = [(f.name, f.levels) for f in features if f.levels]
    for name, levels in categorical:
        for alike in look_alikes(levels)[:3]:
            text = (
                f"{name} has the levels {listed(alike)}, which are treated as different. If they "
                "mean the same, spell them alike."
            )
            yield ForestWarning("similar_levels", text, name)
    for name, _ in categorical:
        for codes in merged_codes(cells[name].unique().sort().to_list())[:3]:
            text = (
                f"{name} has the codes {listed(codes)}, which are equal as numbers, so they are "
                "treated as one level."
            )
            yield ForestWarning("similar_levels", text, name)


def complete_spec(
    spec: Spec, table: Table, whole: pl.DataFrame, picked: pl.DataFrame, *, is_new: bool
) -> Spec:
    """Add to a spec what the file shows, so that later files and requests are read alike."""
    outcome, features = spec.outcome, dict(spec.features)
    for name, feature in spec.features.items():
        if is_new:
            cells = (whole if spec.history else picked)[name]
            features[name] = _with_codebook(feature, table.codebook(name), cells)
        if feature.type == "date":
            shown = orders_shown(whole[name].unique())
            features[name] = settle_date_order(shown, name, features[name], table.name)
    if outcome.start_column:
        shown = orders_shown(
            text for name in outcome.time_columns() for text in whole[name].unique()
        )
        outcome = settle_date_order(shown, outcome.column, outcome, table.name)
        outcome = outcome.model_copy(update={"unit": outcome.unit or "days"})
    if is_new and not (outcome.unit or outcome.levels) and are_titres(picked[outcome.column]):
        outcome = outcome.model_copy(update={"unit": "titre"})
    spec = spec.model_copy(update={"outcome": outcome, "features": features})
    return settle_history(spec, whole, table.name, is_new=is_new)


def settle_history(spec: Spec, whole: pl.DataFrame, file_name: str, *, is_new: bool) -> Spec:
    """Settle whether the times of [history] are dates, and in which order."""
    if (history := spec.history) is None:
        return spec
    outcome, features = spec.outcome, dict(spec.features)
    if history.dates is None:
        history = history.model_copy(update={"dates": are_dates(whole[history.time_column])})
    if history.dates:
        names = [*history.columns(), *outcome.time_columns() * outcome.is_time]
        shown = orders_shown(t for name in names if name in whole for t in whole[name].unique())
        history = settle_date_order(shown, history.time_column, history, file_name)
        if outcome.is_time:
            outcome = outcome.model_copy(update={"unit": "days"})
    if is_new and (name := spec.outcome_feature()):
        features[name] = _read_as_outcome(features[name], outcome)
    for name, feature in features.items():
        if is_new and not feature.unit and (column := unit_column_of(spec, name)):
            units = columns.spelt_units(whole[column].filter(~columns.is_missing(whole[name])))
            features[name] = feature.model_copy(update={"unit": next(iter(units), None)})
    return spec.model_copy(update={"history": history, "outcome": outcome, "features": features})


def are_dates(cells: pl.Series) -> bool:
    """Whether a column of times holds dates, and not numbers."""
    present = cells.filter(~columns.is_missing(cells))
    sample = present.gather_every(len(present) // _TIMES_SAMPLED + 1)
    is_dated = sum(map(looks_like_a_date, sample)) > len(sample) / 2
    return is_dated or (len(sample) > 0 and sample.str.contains(_DAY_AS_DIGITS).all())


def _read_as_outcome(feature: FeatureSpec, outcome: OutcomeSpec) -> FeatureSpec:
    """Read the outcome's earlier results as it is read, unless the feature says otherwise."""
    keys = ["missing", *(*_SHARED_WITH_OUTCOME, "below", "above") * (feature.type == "numeric")]
    has_own_texts = bool(feature.vocabulary().listed)
    shared = {key: getattr(outcome, key) for key in keys if getattr(feature, key) is None}
    shared |= {
        key: getattr(outcome, key)
        for key in keys
        if getattr(feature, key) == [] and not has_own_texts
    }
    if "not_detected_limit" in shared and outcome.not_detected_limit is None:
        shared["not_detected_limit"] = outcome.lower_limit
    return feature.model_copy(update=shared)


def settle_date_order(shown: set[DateOrder], name: str, spec: Dated, file_name: str) -> Dated:
    """Set a column's date order to the one that a file shows. A conflict refuses the file."""
    orders = shown | ({spec.date_order} if spec.date_order else set())
    if len(orders) > 1:
        how = "both orders" if len(shown) > 1 else f"the order {shown.pop()}, not {spec.date_order}"
        reason = f"its dates have day and month in {how}. Write them as 2024-01-31."
        fault = Fault(f"column {quoted(name)}", reason)
        raise InputError(f"{file_name} has dates that could be misread.", [fault])
    return spec.model_copy(update={"date_order": next(iter(orders), None)})


def learn_levels(cells: Cells, name: str, spec: FeatureSpec) -> list[str]:
    """The levels of a categorical feature, unless they are too many."""
    # Spellings outnumber levels, but not by this much; counting them first keeps a refusal quick.
    if cells[name].n_unique() <= 10 * MAX_LEVELS:
        levels = read_coded_levels(cells[name], spec)
        if len(levels.labels) <= MAX_LEVELS:
            order = {
                level_key(text): at for at, text in enumerate(cells.factor_levels.get(name, ()))
            }
            return sorted(levels.labels, key=lambda label: order.get(level_key(label), len(order)))
    reason = f"it has more than {MAX_LEVELS:,} levels, which is the limit. Is it an id, or numeric?"
    cells.refuse_column(name, reason)
    return []


def read_coded_levels(cells: pl.Series, spec: FeatureSpec) -> Levels:
    """Read a feature's levels. A level's label stands for its code."""
    if code_of := spec.code_by_label():
        keys = {text: level_key(text) for text in cells.unique()}
        cells = cells.replace({text: code_of[key] for text, key in keys.items() if key in code_of})
    return columns.read_levels(cells, spec.missing)


def _with_codebook(spec: FeatureSpec, codebook: Codebook, cells: pl.Series) -> FeatureSpec:
    """Add to a feature the value labels and missing-value codes that its file declares."""
    listed = spec.vocabulary().listed
    unlisted = (code for code in codebook.special_missing if level_key(code) not in listed)
    special = sorted(code for code in unlisted if code not in cells)
    changes: dict[str, Any] = {"missing": [*spec.missing, *special]}
    if spec.type == "categorical" and codebook.value_labels and not spec.labels:
        changes["labels"] = usable_labels(codebook, cells)
    return spec.model_copy(update=changes)


def usable_labels(codebook: Codebook, cells: pl.Series) -> dict[str, str]:
    """A file's labels of the codes in use, except any that could be taken for another level."""
    in_use = set(cells.unique())
    labels = {
        level_key(code): tidy(label)[:200].strip()
        for code, label in codebook.value_labels.items()
        if code in in_use
    }
    counts = Counter([*map(level_key, in_use), *map(level_key, labels.values())])
    return {code: text for code, text in labels.items() if text and counts[level_key(text)] == 1}
