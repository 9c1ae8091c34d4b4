"""A first spec for a file, with a comment on each guess."""

import json
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from app.datasets.events import event_key
from app.specs.spec import MAX_LEVELS
from app.tables import columns
from app.tables.columns import Notation, Readings
from app.tables.files import DataFile, Table, open_table
from app.tables.names import is_numeral, level_key, name_key
from app.tables.results import Kind, format_number, stated_unit

_ID = re.compile(
    r"(?:.*[ ._-])?(?:id|mrn)|(?:id|pid|ptid|usubjid)(?:num|[ ._-].*)?"
    r"|(?:pat(?:ient)?|subj(?:ect)?|participant|record|person)[ ._-]?(?:id|no|num|number)?"
)
_DATE = r"^\d{4}-\d\d-\d\d|^\d\d?[./-]\d\d?[./-]\d{2,4}"
_FLAG = re.compile(r"cens|cen$|flag|qual|remark|bdl|blq")
_TIME = re.compile(
    r"time|days|weeks|months|years|duration|surv|follow|^(os|pfs|dfs|rfs|tte|fu|t)(\b|_)"
)
_EVENT = re.compile(r"status|event|death|dead|died|recur|relapse|fail|progress|delta|stat$")
_FEW_VALUES = 10
_MANY_LEVELS = 50
_MOSTLY = 0.8


def draft_spec(file: DataFile, outcome: str) -> str:
    """The text of a spec that predicts ``outcome`` from the file's other columns."""
    with open_table(file, [outcome]) as table:
        counts = Counter(table.headers)
        others = [name for name in counts if name and counts[name] == 1]
        outcome = next((name for name in others if name_key(name) == name_key(outcome)), outcome)
        frame = table.read([outcome, *others] if outcome in others else [outcome])
    others.remove(outcome)
    notation = _notation(table, frame, [outcome, *others])
    id_column = next((name for name in others if _is_id(name, frame[name])), None)
    flag = next((name for name in others if _is_flag(name, frame[name])), None)
    events = [name for name in others if _is_event(name, frame[name], outcome) and name != flag]
    name = re.sub(r"[^a-z0-9]+", "-", f"{file.path.stem}-{outcome}".lower()).strip("-")[:64]
    lines = [
        f"# A draft from {frame.height:,} rows. Check each guess before training.",
        f"name = {_string(name or 'model')}",
        '# description = "What this model predicts, and for whom"',
        _id_line(id_column, frame),
        "",
        "[outcome]",
        f"column = {_string(outcome)}",
        *_outcome_lines(frame[outcome], notation[outcome]),
        *_event_lines(events, frame),
        *(_flag_lines(flag, frame[flag]) if flag else []),
        "",
        "[features]",
        "# Keep only what is known at the time of prediction.",
        *(
            _feature_line(name, frame[name], notation[name], frame[outcome])
            for name in others
            if name not in (id_column, flag, *events)
        ),
        "",
        "[forest]",
        "# Left out, the guide, the criterion, max_features and min_samples_leaf are tuned.",
    ]
    return "\n".join(lines) + "\n"


def _notation(table: Table, frame: pl.DataFrame, names: list[str]) -> dict[str, Notation]:
    """Only types are guessed here, so any decimal mark will do where nothing shows it."""
    found = columns.find_notation(table, [frame], names)
    return {name: own._replace(decimal=own.decimal or ".") for name, own in found.items()}


def _is_id(name: str, cells: pl.Series) -> bool:
    is_named = _ID.fullmatch(name_key(name)) and not columns.is_missing(cells).any()
    return bool(is_named and cells.n_unique() > min(_FEW_VALUES, len(cells) / 2))


def _is_flag(name: str, cells: pl.Series) -> bool:
    return bool(_FLAG.search(name_key(name))) and 2 <= cells.n_unique() <= 4


def _is_event(name: str, cells: pl.Series, outcome: str) -> bool:
    is_named = _TIME.search(name_key(outcome)) and _EVENT.search(name_key(name))
    return bool(is_named) and 2 <= cells.n_unique() <= _FEW_VALUES


def _event_lines(names: list[str], frame: pl.DataFrame) -> Iterator[str]:
    if names:
        yield "# For a time to an event, name its column. Without it, every time is an event."
    for name in names:
        labels = columns.read_levels(frame[name]).labels
        if {event_key(label) for label in labels} <= {"0", "1"}:
            yield f"# event = {_string(name)}  # 1 or TRUE is an event."
        else:
            table = f"{{ column = {_string(name)}, values = [] }}"
            yield f"# event = {table}  # List those of {_list(labels)} that are the event."


def _id_line(id_column: str | None, frame: pl.DataFrame) -> str:
    if id_column is None:
        return '# id_column = ""  # Set this if a patient can have several rows.'
    return f"id_column = {_string(id_column)}  # {frame[id_column].n_unique():,} patients"


def _read(cells: pl.Series, notation: Notation) -> tuple[Readings, str | None, bool]:
    """A column as results, the unit that its texts give, and whether it is mostly numeric."""
    sample = cells.filter(~columns.is_missing(cells)).head(2000)
    units = Counter(filter(None, map(stated_unit, sample)))
    unit = units.most_common(1)[0][0] if units else None
    refused = columns.read_results(sample, notation, unit).refused
    is_numeric = len(sample) > 0 and sample.is_in(list(refused)).sum() <= (1 - _MOSTLY) * len(
        sample
    )
    return columns.read_results(cells if is_numeric else sample, notation, unit), unit, is_numeric


def _limits(results: Readings) -> list[tuple[str, float, int]]:
    return [
        (comparator, limit, count)
        for comparator, kind in [("<", Kind.BELOW), (">", Kind.ABOVE)]
        for limit, count in sorted(Counter(results.values[results.kinds == kind.value]).items())
    ]


def _outcome_lines(cells: pl.Series, notation: Notation) -> list[str]:
    results, unit, is_numeric = _read(cells, notation)
    if not is_numeric:
        labels = columns.read_levels(cells).labels[:MAX_LEVELS]
        return [
            "# Put these in order, lowest first, and remove the #.",
            f"# levels = {_list(labels)}",
        ]
    lines = [f"unit = {_string(unit)}" if unit else '# unit = ""']
    numbers = results.values[~np.isnan(results.values)]
    if len(numbers):
        median = format_number(float(np.quantile(numbers, 0.5, method="lower")))
        lines.append(f'# thresholds = ["<={median}"]  # Answered by default; assessed in reports.')
        if numbers.min() > 0 and numbers.max() / numbers.min() >= 1000:
            lines.append('scale = "log10"  # The results span orders of magnitude.')
    if limits := _limits(results):
        seen = ", ".join(
            f"{sign}{format_number(at)} ({count:,})" for sign, at, count in limits[:20]
        )
        lines.append(f"# Limits seen, each read as written: {seen}")
    elif 2 <= len(distinct := np.unique(numbers)) <= _FEW_VALUES:
        lines.append(f"# levels = {_list(list(map(format_number, distinct)))}  # If it is a scale.")
    else:
        lines.append("# lower_limit = 0  # Set this if smaller values stand for 'below the limit'.")
    if n_not_detected := (results.kinds == Kind.NOT_DETECTED.value).sum():
        lines.append(f"# not_detected_limit = 20  # Needed: {n_not_detected:,} were not detected.")
    if results.refused:
        lines.append(f"# missing = {_list(list(results.refused)[:20])}  # If these mean no result.")
    return lines


def _flag_lines(flag: str, cells: pl.Series) -> list[str]:
    labels = columns.read_levels(cells).labels
    below = [label for label in labels if level_key(label) in ("1", "true", "<", "yes", "y")]
    return [
        f"# If this column, with {_list(labels)}, flags results beyond a limit, say how:",
        f"# censoring = {{ column = {_string(flag)}, below = {_list(below)}, above = [] }}",
    ]


def _feature_line(name: str, cells: pl.Series, notation: Notation, outcome: pl.Series) -> str:
    key = name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _string(name)
    present = cells.filter(~columns.is_missing(cells))
    n_distinct, n_missing = present.n_unique(), len(cells) - len(present)
    if n_distinct <= MAX_LEVELS:
        n_distinct = len(columns.read_levels(present).labels)
    results, unit, is_numeric = _read(cells, notation)
    is_numeric &= n_distinct > 2 or not all(
        is_numeral(level_key(text)) for text in present.unique()
    )
    kind = '"numeric"' if is_numeric else '"categorical"'
    if is_numeric and unit:
        kind = f"{{ type = {kind}, unit = {_string(unit)} }}"
    digits = [column.str.replace_all(r"[^0-9]", "") for column in (cells, outcome)]
    for applies, reason in [
        (n_distinct <= 1, "it never varies"),
        (present.str.contains(_DATE).all(), "dates are not features"),
        (is_numeric and (digits[0] == digits[1]).all(), "it repeats the outcome"),
        (
            not is_numeric and n_distinct > max(_MANY_LEVELS, len(present) / 2),
            "its values are all but unique",
        ),
        (
            len(cells) > _FEW_VALUES
            and (cells == pl.int_range(1, len(cells) + 1, eager=True).cast(pl.String)).all(),
            "it numbers the rows",
        ),
    ]:
        if applies:
            return f"# {key} = {kind}  # Left out: {reason}."
    remarks = [
        (not is_numeric, f"{n_distinct:,} levels"),
        (
            is_numeric and n_distinct <= _FEW_VALUES,
            f'{n_distinct} values: "categorical" if they are codes',
        ),
        (n_missing, f"{n_missing:,} missing"),
        (is_numeric and _limits(results), "has limits"),
        (is_numeric and Kind.NOT_DETECTED.value in results.kinds, "needs a not_detected_limit"),
        (is_numeric and results.refused, f"cannot read {_list(list(results.refused)[:3])}"),
    ]
    comment = "; ".join(remark for applies, remark in remarks if applies)
    return f"{key} = {kind}" + (f"  # {comment}" if comment else "")


def _string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _list(texts: list[str]) -> str:
    return f"[{', '.join(map(_string, texts))}]"
