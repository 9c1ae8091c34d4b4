"""The draft's `[features]`."""

import re
from typing import Any

import numpy as np
import polars as pl

from app.datasets import roles, value_checks
from app.datasets.drafting.survey import Guess, Survey
from app.datasets.encoding.features import DateFeature
from app.datasets.encoding.records import RefusedValueError
from app.datasets.file_features import usable_labels
from app.specs.outcome_spec import MAX_LEVELS
from app.specs.spec import FeatureSpec
from app.specs.toml_text import as_key, as_toml
from app.tables import columns
from app.tables.dates import looks_like_a_date, orders_shown
from app.tables.names import is_numeral, level_key, name_key, words

_FEW_VALUES = 10
_MANY_LEVELS = 50
_COUNTER = re.compile(
    r"row ?(?:names?|num|number|no)?|index|unnamed 0|obs(?: no)?|(?:\w\w)?seq|.* id|id"
)
_ADAM_OUTCOME_COLUMNS = ("adt", "ady", "evntdesc", "cnsdtdsc", "srcdom", "srcvar", "srcseq")
_CODE = re.compile(r".* (?:id|code)")


def feature_line(
    name: str,
    survey: Survey,
    all_rows: Survey,
    history: tuple[str, Any] | None = None,
    *,
    is_outcome: bool = False,
    **more: Any,
) -> str:
    """A column's line in the draft: a feature, or a comment that says why it is left out.

    For a history feature, ``history`` is its name and the value of that key. With
    ``is_outcome``, it is read by the outcome's keys. ``more`` are further keys.
    """
    guess, id_column = survey.guess(name), all_rows.id_column
    keys, whole = _keys(name, guess, survey) | more, all_rows.frame[name]
    is_carried = id_column and roles.is_given_at_baseline(whole, all_rows.frame[id_column])
    if history:
        keys["history"], is_carried = history[1], False
    elif is_carried:
        keys["baseline"] = True
    key = as_key(history[0] if history else name)
    line = f"{key} = {as_toml(keys if len(keys) > 1 else keys['type'])}"
    is_past_outcome = history and name == survey.outcome
    reason = (
        None
        if is_past_outcome
        else _why_left_out(
            whole, keys["type"], guess, survey, is_carried=bool(is_carried or history)
        )
    )
    if reason := reason or (None if is_outcome else _why_unreadable(keys, guess)):
        return f"# {line}  # Left out: {reason}."
    is_numeric, results, n_distinct = keys["type"] == "numeric", guess.results, guess.n_distinct
    n_missing = survey.frame.height - len(guess.present)
    codes = is_numeric and value_checks.sentinel_values(value_checks.ValueCounts.of(results.values))
    may_be_codes = is_numeric and n_distinct <= _FEW_VALUES
    remarks = [
        (keys["type"] == "categorical", f"{n_distinct:,} levels"),
        (may_be_codes, f'{n_distinct} values: "categorical" if they are codes'),
        (is_carried, "carried from each patient's first row: is that the baseline?"),
        (n_missing and not is_carried, f"{n_missing:,} missing"),
        (codes, f"are {as_toml(codes)} codes for `missing`?"),
        (is_numeric and guess.limits(), "has limits"),
        (is_numeric and guess.unstated_limits(), "check the assay's limits"),
    ]
    comment = "; ".join(remark for applies, remark in remarks if applies)
    return line + (f"  # {comment}" if comment else "")


def _keys(name: str, guess: Guess, survey: Survey) -> dict[str, Any]:
    codebook, present, n_distinct = survey.table.codebook(name), guess.present, guess.n_distinct
    labels = usable_labels(codebook, present) if codebook.value_labels else {}
    are_codes = (
        len(labels) > n_distinct / 2
        or codebook.levels
        or guess.has_lettered_codes()
        or (_CODE.fullmatch(words(name)) and n_distinct <= MAX_LEVELS)
        or (n_distinct <= 2 and all(is_numeral(level_key(text)) for text in present.unique()))
    )
    sample = present.head(200)
    keys: dict[str, Any] = {"type": "categorical", "labels": labels}
    if len(sample) and sum(map(looks_like_a_date, sample)) >= 0.8 * len(sample):
        keys = {"type": "date"}
    elif guess.is_numeric and not are_codes:
        keys = {"type": "numeric", "unit": guess.unit, **guess.unstated_limits()}
    keys["label"] = (codebook.label or "").strip()[:200]
    return {key: value for key, value in keys.items() if value or value == 0}


def _why_unreadable(keys: dict[str, Any], guess: Guess) -> str | None:
    """Why training would refuse a feature as it is drafted, if it would."""
    if keys["type"] == "categorical" and guess.n_distinct > MAX_LEVELS:
        return "it has too many levels"
    if keys["type"] != "numeric":
        return None
    if texts := [text[:60] for text in list(guess.results.refused)[:3]]:
        return f"cannot read {as_toml(texts)}. List such texts in `missing`, `below` or `above`"
    return "it has no number" if np.isnan(guess.results.values).all() else None


def _why_left_out(
    whole: pl.Series, kind: str, guess: Guess, survey: Survey, *, is_carried: bool
) -> str | None:
    """Why a column should not be a feature, or None. ``whole`` also has the unsurveyed rows."""
    name, cells = whole.name, survey.frame[whole.name]
    present, n_distinct = guess.present, guess.n_distinct
    if n_distinct <= 1 and (len(present) or whole.n_unique() <= 2):
        return "it never varies"
    if name_key(name) in map(name_key, [survey.outcome, survey.id_column or ""]):
        return "only letter case tells it from the outcome or the id"
    if roles.is_named_id(name) and n_distinct > 2:
        return "it is an id"
    if roles.is_derived_by_name(name, survey.outcome):
        return "it is derived from the outcome"
    if name_key(name) in _ADAM_OUTCOME_COLUMNS and "cnsr" in map(name_key, survey.frame.columns):
        return "it describes the outcome"
    if _numbers_the_rows(name, whole):
        return "it numbers the rows"
    if not (is_carried or (~columns.is_missing(cells) & survey.has_result).any()):
        return "it has no value where the outcome has one"
    if kind == "date":
        order = next(iter(orders_shown(whole.unique())), None)
        encoder = DateFeature(name, FeatureSpec(type="date", date_order=order))
        try:
            for text in cells.unique().sort():
                encoder.encode(text)
        except RefusedValueError as error:
            return str(error).rstrip(".")
        return None
    if (
        kind == "categorical"
        and _CODE.fullmatch(words(name))
        and n_distinct > max(_MANY_LEVELS, len(present) / 2)
    ):
        return "nearly all of its values are different"
    if kind == "categorical" and not guess.is_numeric:
        n_words = present.head(2000).str.count_matches(r"\S+").to_numpy()
        is_wordy = len(present) and n_words.mean() >= 4
        if is_wordy and n_distinct > max(_FEW_VALUES, len(present) / 5):
            return "it is free text"
        has_too_many = n_distinct > min(max(_MANY_LEVELS, len(present) / 2), MAX_LEVELS)
        if has_too_many or n_distinct == len(present) > _FEW_VALUES:
            return "nearly all of its values are different"
    digits = [survey.frame[c].str.replace_all(r"[^0-9]", "") for c in (name, survey.outcome)]
    if guess.is_numeric and (digits[0] == digits[1]).all():
        return "it repeats the outcome"
    if kind == "numeric" and value_checks.nearly_copies(guess.results.values, survey.numbers):
        return "it nearly copies the outcome"
    if kind == "categorical" and value_checks.partitions_the_outcome(
        columns.read_levels(cells).codes, survey.numbers
    ):
        return "it seems to be derived from the outcome"
    return None


def _numbers_the_rows(name: str, cells: pl.Series) -> bool:
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    if len(cells) <= _FEW_VALUES or np.isnan(numbers).any():
        return False
    if numbers[0] in (0, 1) and (np.diff(numbers) == 1).all():
        return True
    is_named = bool(_COUNTER.fullmatch(words(name)))
    return is_named and (name.lower().endswith("seq") or cells.is_unique().all())
