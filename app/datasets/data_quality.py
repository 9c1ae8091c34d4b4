"""Signs that a file does not mean what the spec says. Each names the key that settles it."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.datasets import roles, value_checks
from app.datasets.value_checks import ValueCounts
from app.errors import listed, quoted
from app.specs.spec import ColumnSpec, Spec
from app.specs.toml_text import as_toml
from app.tables import columns
from app.tables.columns import Notation
from app.tables.dates import read_date
from app.tables.files import Table
from app.tables.names import level_key, name_key
from app.tables.results import format_number, is_inclusive, stated_unit
from app.tables.source import ROW
from engine.data import EXACT, Results
from engine.kernels import Floats

_MOST_OF_A_KIND = 5
_MOST_PAIRED = 60
_LARGEST_SCORE = 1000
_PLACEHOLDER_DAY = read_date("1900-01-01", None)
_NO_NUMBER = re.compile(r"know|refus|missing|applicable|answer|detect|limit|below|above|lo[dq]\b")
_LOW_WORDS = re.compile(r"<.*|neg(?:ativ[eo]?)?|non[ -]?reactive|suppressed|trace")


class Read(NamedTuple):
    """A file as the spec has read it."""

    spec: Spec
    table: Table
    stored: pl.DataFrame  # the rows that `where` picks, as the file stores them
    picked: pl.DataFrame  # the same rows, as they were read
    is_used: NDArray[np.bool_]  # by picked row
    notation: Mapping[str, Notation]
    X: Floats
    outcomes: Results


def find_cautions(read: Read, *, is_new: bool) -> list[str]:
    """All of them. The choice of features is questioned only for a new model."""
    used = read.picked.filter(read.is_used)
    found = [*_of_dropped_rows(read), *_of_ids(read.spec, used), *_of_units(read, used)]
    if not read.spec.outcome.levels:
        found += _of_results(read, used)
    found += _of_labelled_numbers(read, used)
    for kind in [
        _of_feature_values(read),
        *([_of_copies(read), _of_baselines(read, used)] if is_new else []),
    ]:
        cautions = list(kind)
        found += cautions[:_MOST_OF_A_KIND]
        if (n_more := len(cautions) - _MOST_OF_A_KIND) > 0:
            found[-1] += f" The like holds for {n_more:,} more features."
    return found


def _unclaimed(spec: Spec, frame: pl.DataFrame) -> list[str]:
    claimed = {ROW, spec.outcome.column, spec.id_column, *spec.outcome.companions().values()}
    return [name for name in frame.columns if name not in claimed]


def _of_dropped_rows(read: Read) -> Iterator[str]:
    """Leaving out the results beyond a limit would leave a model of the others alone."""
    outcome = read.spec.outcome
    codebook, is_dropped = read.table.codebook(outcome.column), ~read.is_used
    for text, count in (
        read.stored[outcome.column]
        .filter(is_dropped)
        .value_counts(name=ROW)
        .sort(outcome.column)
        .head(100)
        .rows()
    ):
        label = codebook.value_labels.get(text)
        is_listed = level_key(text) in map(level_key, outcome.missing)
        said = name_key(label or text)
        is_a_side = (
            roles.side_in_words(said)
            or _LOW_WORDS.fullmatch(said)
            or (label and re.search("detect|limit|lo[dq]", said))
        )
        if is_a_side or (text in codebook.special_missing and not (label or is_listed)):
            yield (
                f"{count:,} rows with the result {quoted(text)}{f' ({label})' if label else ''} "
                "are left out as having none. If it means beyond the limit, list it in "
                "outcome.below or outcome.above, and not in outcome.missing."
            )
    if fuller := roles.find_fuller_outcome(
        read.picked.filter(is_dropped), _unclaimed(read.spec, read.picked), outcome.column
    ):
        yield (
            f"Rows with no result are left out, but {quoted(fuller)} has results beyond a limit "
            f"for some. To keep them, set outcome.column = {as_toml(fuller)}."
        )
    if (read.outcomes.censoring != EXACT).all() and outcome.censoring:
        yield "Every result is beyond a limit. Is outcome.censoring the wrong way round?"
    if outcome.limit_column and not outcome.censoring:
        is_blank = (read.picked[outcome.column] == "") & ~columns.is_missing(
            read.picked[outcome.limit_column]
        )
        if count := is_blank.filter(is_dropped).sum():
            yield (
                f"{count:,} rows with a limit and a blank result are left out. If they were below "
                'it, name their flag in outcome.censoring, or set outcome.below = [""].'
            )


def _of_labelled_numbers(read: Read, used: pl.DataFrame) -> Iterator[str]:
    """A file may say, by a label, that one of a column's numbers is none."""
    spec = read.spec
    numeric: dict[str, tuple[str, ColumnSpec]] = {
        n: (f"features.{n}", f) for n, f in spec.features.items() if f.type == "numeric"
    }
    if not spec.outcome.levels:
        numeric[spec.outcome.column] = ("outcome", spec.outcome)
    for name, (key, column) in numeric.items():
        for code, label in read.table.codebook(name).value_labels.items():
            is_listed = level_key(code) in column.vocabulary().listed
            if _NO_NUMBER.search(name_key(label)) and not is_listed and code in used[name]:
                yield (
                    f"{quoted(name)} has {code}, labelled {quoted(label)}, and it is read as a "
                    f"number. If it is none, list it in {key}.missing, {key}.below or {key}.above."
                )


def _of_ids(spec: Spec, used: pl.DataFrame) -> Iterator[str]:
    names = _unclaimed(spec, used)
    likely = roles.find_id(used, [*names, *filter(None, [spec.id_column])])
    if likely is None or likely == spec.id_column:
        return
    n_ids = used[likely].n_unique()
    has_repeats = spec.id_column and used[spec.id_column].n_unique() < used.height
    if n_ids < used.height and not has_repeats:
        yield (
            f"{quoted(likely)} looks like the patient: it has {n_ids:,} values in {used.height:,} "
            f"rows. Repeats flatter every score unless you set id_column = {as_toml(likely)}."
        )
    elif likely in spec.features:
        yield (
            f"The feature {quoted(likely)} looks like an id. Make it the id_column, or leave it "
            "out."
        )


def _of_units(read: Read, used: pl.DataFrame) -> Iterator[str]:
    spec, headers, names = read.spec, read.table.headers, _unclaimed(read.spec, used)
    if test := roles.find_test(
        used, [name for name in names if name not in spec.where], spec.outcome.column
    ):
        tests = used[test].unique(maintain_order=True).to_list()
        yield (
            f"The results are of several tests, by {quoted(test)}: {listed(tests[:10])}. Pick one "
            "in [where]."
        )
    column = (
        None
        if spec.outcome.unit_column
        else roles.find_unit(used, names, spec.outcome.column, headers)
    )
    if column and len(units := columns.spelt_units(used[column])) > 1:
        yield (
            f"The results are in mixed units, by {quoted(column)}: {listed(list(units)[:10])}. "
            "Convert them or pick rows in [where], and set outcome.unit_column = "
            f"{as_toml(column)}."
        )
    for column in filter(roles.is_named_unit, names):
        owner = roles.named_after(column, headers)
        if owner in spec.features and len(units := columns.spelt_units(used[column])) > 1:
            yield (
                f"The feature {quoted(owner)} is in mixed units, by {quoted(column)}: "
                f"{listed(list(units)[:10])}. Convert it, or pick rows in [where]."
            )


def _of_results(read: Read, used: pl.DataFrame) -> Iterator[str]:
    spec, outcome = read.spec, read.spec.outcome
    texts = read.picked[outcome.column]
    written, kinds, _ = columns.read_results(
        texts, read.notation[outcome.column], outcome.vocabulary()
    )
    names = _unclaimed(spec, used)
    is_declared = outcome.censoring or outcome.event
    if not is_declared and (
        flag := roles.find_flag(read.picked, names, outcome.column, written, read.table.headers)
    ):
        is_flagged = columns.is_among(read.picked[flag.column], [*flag.below, *flag.above])
        if n_misread := (is_flagged & ~_is_beyond(read)).sum():
            yield (
                f"{quoted(flag.column)} seems to flag {n_misread:,} results as beyond a limit, "
                f"which are not read so. If it does, set outcome.censoring = {as_toml(flag)}, and "
                "make it no feature."
            )
    stated = ValueCounts.of(written[read.is_used & (kinds == EXACT)])
    codes = value_checks.sentinel_values(stated)
    if outcome.negative_limits is None and (negative := value_checks.negative_sentinels(stated)):
        codes = [code for code in codes if code >= 0]
        yield (
            f"The outcome has the negative values {_numbers(negative)}, apart from the rest. If "
            "-50 means <50 and -1 undetectable, set outcome.negative_limits = true; if they mean "
            "no result, list them in outcome.missing; if they are results, set "
            "outcome.negative_limits = false."
        )
    if codes := [code for code in codes if code in read.outcomes.values or code < 0]:
        yield _of_codes("The outcome", _numbers(codes), "outcome")
    if outcome.at_limit is None and not outcome.event:
        yield from _of_piles(read, codes)
    worded = texts.filter(read.is_used & (kinds != EXACT)).unique().sort()
    numbers = read.outcomes.values
    is_a_score = (numbers == np.round(numbers)).all() and np.abs(numbers).max() <= _LARGEST_SCORE
    if (
        outcome.whole_numbers is None
        and is_a_score
        and (inclusive := list(filter(is_inclusive, worded)))
    ):
        yield (
            f'Results such as {listed(inclusive[:3])} are read without their "or equal", as an '
            "assay's are. For a count or a score, set outcome.whole_numbers = true; for an assay, "
            "false."
        )
    if outcome.unit:
        yield from _of_scales(texts, np.where(read.is_used & (kinds == EXACT), written, np.nan))


def _is_beyond(read: Read) -> NDArray[np.bool_]:
    is_beyond = np.zeros(len(read.is_used), dtype=bool)
    is_beyond[read.is_used] = read.outcomes.censoring != EXACT
    return is_beyond


def _of_piles(read: Read, codes: list[float]) -> Iterator[str]:
    outcome, (values, censoring) = read.spec.outcome, read.outcomes
    exact = ValueCounts.of(values[censoring == EXACT])
    of_all = float(np.mean(censoring == EXACT))
    for side, key, limit in [
        (-1, "lower_limit", outcome.lower_limit),
        (1, "upper_limit", outcome.upper_limit),
    ]:
        if limit is not None and (share := value_checks.heaping_at_limit(exact, limit)):
            yield (
                f"{share * of_all:.0%} of the results equal the limit, {format_number(limit)}, "
                'and are read as exact. If that means beyond it, set outcome.at_limit = "beyond"; '
                'if not, "exact".'
            )
        elif (
            limit is None
            and side not in censoring
            and (share := value_checks.heaping_at_end(exact, side))
        ):
            end, name = (exact.values[0], "lowest") if side < 0 else (exact.values[-1], "highest")
            if end not in codes and end != -1:
                yield (
                    f"{share * of_all:.0%} of the results equal the {name}, {format_number(end)}. "
                    f"If that stands for results beyond a limit, set outcome.{key} to the limit "
                    'and outcome.at_limit = "beyond"; if not, outcome.at_limit = "exact".'
                )


def _of_scales(texts: pl.Series, numbers: Floats) -> Iterator[str]:
    """A unit that only some results state may not be that of the others."""
    with_letters = texts.filter(texts.str.contains(r"[^0-9.,eE+ -]")).unique().head(5000)
    has_unit = texts.is_in([text for text in with_letters if stated_unit(text)]).to_numpy()
    sizes = [np.abs(part[~np.isnan(part)]) for part in (numbers[has_unit], numbers[~has_unit])]
    if all(map(len, sizes)):
        small, large = sorted(sizes, key=np.median)
        if np.quantile(large, 0.25) > 5 * small.max() and min(map(len, sizes)) > 1:
            yield (
                f"Results that state their unit are near {np.median(sizes[0]):.3g}, and the "
                f"others near {np.median(sizes[1]):.3g}, so they may be in mixed units. All must "
                "be in outcome.unit."
            )


def _of_feature_values(read: Read) -> Iterator[str]:
    for column, (name, feature) in zip(read.X.T, read.spec.features.items(), strict=True):
        if feature.type == "date" and (column == _PLACEHOLDER_DAY).any():
            yield _of_codes(f"The feature {quoted(name)}", "1900-01-01", f"features.{name}")
        if feature.type == "numeric":
            counted = ValueCounts.of(column)
            codes = {*value_checks.sentinel_values(counted)}
            if feature.negative_limits is None:
                codes |= {*value_checks.negative_sentinels(counted)}
            middle = counted.values[len(counted.values) // 2] if codes else 0
            # A stated bound vouches for whatever it lets in on its side.
            if found := sorted(
                c for c in codes if (feature.min if c < middle else feature.max) is None
            ):
                advice = f" If -50 means <50, set features.{name}.negative_limits = true." * (
                    sum(c < 0 for c in found) > 1
                )
                yield (
                    _of_codes(f"The feature {quoted(name)}", _numbers(found), f"features.{name}")
                    + advice
                    + " If they are real, give its `min` and `max`."
                )


def _of_codes(subject: str, codes: str, key: str) -> str:
    return (
        f"{subject} has the values {codes}, far from the rest. If they are codes for "
        f"no value, list them in {key}.missing."
    )


def _of_copies(read: Read) -> Iterator[str]:
    values, censoring = read.outcomes
    order = np.where(
        censoring == EXACT, values, np.nextafter(values, np.copysign(np.inf, censoring))
    )
    for column, (name, feature) in zip(read.X.T, read.spec.features.items(), strict=True):
        is_copy = (
            value_checks.partitions_the_outcome
            if feature.type == "categorical"
            else value_checks.nearly_copies
        )
        is_flag = censoring.any() and value_checks.partitions_the_outcome(
            np.nan_to_num(column, nan=np.inf), censoring.astype(float)
        )
        if is_copy(column, order) or is_flag:
            yield (
                f"The feature {quoted(name)} nearly copies the outcome, or flags it, which "
                "flatters every score. Unless it is known beforehand, remove it from [features]; "
                "a flag belongs in outcome.censoring."
            )

    numeric = [
        j for j, feature in enumerate(read.spec.features.values()) if feature.type == "numeric"
    ]
    if pair := value_checks.pair_that_sums_to(read.X[:, numeric[:_MOST_PAIRED]], values):
        one, other = (quoted(list(read.spec.features)[numeric[at]]) for at in pair)
        yield (
            f"The outcome follows exactly from {one} and {other}. Remove the later one from "
            "[features]."
        )


def _of_baselines(read: Read, used: pl.DataFrame) -> Iterator[str]:
    if (id_column := read.spec.id_column) and used[id_column].n_unique() <= used.height / 1.5:
        for column, (name, feature) in zip(read.X.T, read.spec.features.items(), strict=True):
            has_gaps = feature.baseline is None and np.isnan(column).any()
            if has_gaps and roles.is_given_at_baseline(read.picked[name], read.picked[id_column]):
                yield (
                    f"The feature {quoted(name)} is given only in each patient's first row, so is "
                    f"missing in the others. To carry it to them, set features.{name}.baseline = "
                    "true."
                )


def _numbers(values: list[float]) -> str:
    return ", ".join(map(format_number, values))
