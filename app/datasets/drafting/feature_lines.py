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
from app.specs.spec import MAX_LEVELS, FeatureSpec
from app.specs.toml_text import as_key, as_toml
from app.tables import columns
from app.tables.dates import looks_like_a_date, orders_shown
from app.tables.names import is_numeral, level_key, name_key
from app.tables.results import Kind

_FEW_VALUES = 10
_MANY_LEVELS = 50
_COUNTER = re.compile(
    r"row ?(?:names?|num|number|no)?|index|unnamed 0|obs(?: no)?|(?:\w\w)?seq|.* id|id"
)
_CODE = re.compile(r".* (?:id|code)")


def feature_line(name: str, survey: Survey, everything: Survey) -> str:
    """One column, as a feature or as a comment that says why not."""
    cells = survey.frame[name]
    present = cells.filter(~columns.is_missing(cells))
    n_distinct = present.n_unique()
    if n_distinct <= MAX_LEVELS:
        n_distinct = len(columns.read_levels(present).labels)
    guess = survey.guess(name)
    keys = _keys(name, present, n_distinct, guess, survey)
    if everything.id_column and roles.is_given_at_baseline(
        everything.frame[name], everything.frame[everything.id_column]
    ):
        keys["baseline"] = True
    line = f"{as_key(name)} = {as_toml(keys if len(keys) > 1 else keys['type'])}"
    is_carried = "baseline" in keys
    if reason := _why_not(name, keys["type"], present, n_distinct, guess, survey, everything):
        return f"# {line}  # Left out: {reason}."
    is_numeric, n_missing, results = (
        keys["type"] == "numeric",
        len(cells) - len(present),
        guess.results,
    )
    codes = is_numeric and value_checks.sentinel_values(value_checks.ValueCounts.of(results.values))
    remarks = [
        (keys["type"] == "categorical", f"{n_distinct:,} levels"),
        (
            is_numeric and n_distinct <= _FEW_VALUES,
            f'{n_distinct} values: "categorical" if they are codes',
        ),
        (is_carried, "carried from each patient's first row: is that the baseline?"),
        (n_missing and not is_carried, f"{n_missing:,} missing"),
        (codes, f"are {as_toml(codes)} codes for `missing`?"),
        (is_numeric and guess.limits(), "has limits"),
        (is_numeric and Kind.NOT_DETECTED.value in results.kinds, "needs a not_detected_limit"),
        (is_numeric and Kind.OVER_RANGE.value in results.kinds, "needs an upper_limit"),
        (
            is_numeric and results.refused,
            f"cannot read {as_toml([text[:60] for text in list(results.refused)[:3]])}",
        ),
    ]
    comment = "; ".join(remark for applies, remark in remarks if applies)
    return line + (f"  # {comment}" if comment else "")


def _keys(
    name: str, present: pl.Series, n_distinct: int, guess: Guess, survey: Survey
) -> dict[str, Any]:
    codebook = survey.table.codebook(name)
    labels = usable_labels(codebook, present) if codebook.value_labels else {}
    are_codes = (
        len(labels) > n_distinct / 2
        or (_CODE.fullmatch(roles.words(name)) and n_distinct <= MAX_LEVELS)
        or (n_distinct <= 2 and all(is_numeral(level_key(text)) for text in present.unique()))
    )
    sample = present.head(200)
    keys: dict[str, Any] = {"type": "categorical", "labels": labels}
    if len(sample) and sum(map(looks_like_a_date, sample)) >= 0.8 * len(sample):
        keys = {"type": "date"}
    elif guess.is_numeric and not are_codes:
        keys = {"type": "numeric", "unit": guess.unit}
    keys["label"] = (codebook.label or "").strip()[:200]
    return {key: value for key, value in keys.items() if value}


def _why_not(
    name: str,
    kind: str,
    present: pl.Series,
    n_distinct: int,
    guess: Guess,
    survey: Survey,
    everything: Survey,
) -> str | None:
    cells, whole = survey.frame[name], everything.frame[name]
    if n_distinct <= 1 and (len(present) or whole.n_unique() <= 2):
        return "it never varies"
    if name_key(name) in map(name_key, [survey.outcome, survey.id_column or ""]):
        return "only letter case tells it from the outcome or the id"
    if roles.is_named_id(name) and n_distinct > 2:
        return "it is an id"
    if roles.is_derived_by_name(name, survey.outcome):
        return "it is derived from the outcome"
    if _numbers_the_rows(name, whole):
        return "it numbers the rows"
    if kind == "date":
        order = next(iter(orders_shown(whole.unique())), None)
        encoder = DateFeature(name, FeatureSpec(type="date", date_order=order))
        try:
            for text in cells.unique().sort():
                encoder.encode(text)
        except RefusedValueError as error:
            return str(error).rstrip(".")
        return None
    if kind == "categorical" and not guess.is_numeric:
        n_words = present.head(2000).str.count_matches(r"\S+").to_numpy()
        is_prose = (
            len(present) and n_words.mean() >= 4 and n_distinct > max(_FEW_VALUES, len(present) / 5)
        )
        is_unique = (
            n_distinct > max(_MANY_LEVELS, len(present) / 2)
            or n_distinct == len(present) > _FEW_VALUES
        )
        if is_prose or is_unique or n_distinct > MAX_LEVELS:
            return "it is free text" if is_prose else "its values are all but unique"
    digits = [
        column.str.replace_all(r"[^0-9]", "") for column in (cells, survey.frame[survey.outcome])
    ]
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
    is_counting = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    is_named = _COUNTER.fullmatch(roles.words(name))
    return bool(
        is_counting or (is_named and (name.lower().endswith("seq") or cells.is_unique().all()))
    )
