"""Data-quality warnings: signs that a file does not mean what the spec says, with the remedy."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.datasets import roles, value_checks
from app.datasets.contents import Dataset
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
from engine.kernels import Floats
from engine.warnings import ForestWarning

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
    dataset: Dataset


def data_quality_warnings(read: Read, *, is_fitted_to: bool) -> Iterator[ForestWarning]:
    """Run every check. The choice of features is questioned only where a model is fitted."""
    used = read.picked.filter(read.is_used)
    checks = {
        "dropped_results": _of_dropped_rows(read),
        "patient_id": _of_ids(read.spec, used),
        "mixed_units": _of_units(read, used),
        "misread_results": () if read.spec.outcome.levels else _of_results(read, used),
        "labelled_number": _of_labelled_numbers(read, used),
    }
    yield from (ForestWarning(code, text) for code, texts in checks.items() for text in texts)
    feature_checks = {"sentinel_value": _of_feature_values(read)}
    if is_fitted_to:
        feature_checks |= {"leakage": _of_leakage(read), "baseline_only": _of_baselines(read, used)}
    for code, pairs in feature_checks.items():
        found = [ForestWarning(code, text, name) for name, text in pairs]
        if (n_more := len(found) - _MOST_OF_A_KIND) > 0:
            found[_MOST_OF_A_KIND - 1].message += f" The like holds for {n_more:,} more features."
        yield from found[:_MOST_OF_A_KIND]
    if n_rows := read.dataset.summary.duplicated_rows:
        yield ForestWarning(
            "duplicated_rows",
            f"{n_rows:,} duplicated rows. If they are the same patients, they flatter every "
            "score: remove them, or set id_column.",
        )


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
    if not read.dataset.observations.is_exact.any() and outcome.censoring:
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
    readings = columns.read_results(texts, read.notation[outcome.column], outcome.vocabulary())
    written, exact = readings.values, np.where(read.is_used, readings.exact_values, np.nan)
    numbers = read.dataset.observations.values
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
    stated = ValueCounts.of(exact)
    codes = value_checks.sentinel_values(stated)
    if outcome.negative_limits is None and (negative := value_checks.negative_sentinels(stated)):
        codes = [code for code in codes if code >= 0]
        yield (
            f"The outcome has the negative values {_numbers(negative)}, apart from the rest. If "
            "-50 means <50 and -1 undetectable, set outcome.negative_limits = true; if they mean "
            "no result, list them in outcome.missing; if they are results, set "
            "outcome.negative_limits = false."
        )
    if codes := [code for code in codes if code in numbers or code < 0]:
        yield _of_codes("The outcome", _numbers(codes), "outcome")
    if outcome.at_limit is None and not outcome.event:
        yield from _of_heaping(read, codes)
    worded = texts.filter(read.is_used & np.isnan(exact)).unique().sort()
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
        yield from _of_scales(texts, exact)


def _is_beyond(read: Read) -> NDArray[np.bool_]:
    is_beyond = np.zeros(len(read.is_used), dtype=bool)
    is_beyond[read.is_used] = ~read.dataset.observations.is_exact
    return is_beyond


def _of_heaping(read: Read, codes: list[float]) -> Iterator[str]:
    outcome, observed = read.spec.outcome, read.dataset.observations
    exact, of_all = ValueCounts.of(observed.values[observed.is_exact]), observed.is_exact.mean()
    keys = ("lower_limit", "upper_limit")
    for side, key, n_censored in zip((-1, 1), keys, observed.count_censored(), strict=True):
        limit = getattr(outcome, key)
        if limit is not None and (share := value_checks.heaping_at_limit(exact, limit)):
            yield (
                f"{share * of_all:.0%} of the results equal the limit, {format_number(limit)}, "
                'and are read as exact. If that means beyond it, set outcome.at_limit = "beyond"; '
                'if not, "exact".'
            )
        elif (
            limit is None and not n_censored and (share := value_checks.heaping_at_end(exact, side))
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


def _of_feature_values(read: Read) -> Iterator[tuple[str, str]]:
    """Look for sentinel values, such as 999, that stand for no value."""
    for column, (name, feature) in zip(read.dataset.X.T, read.spec.features.items(), strict=True):
        subject, key = f"The feature {quoted(name)}", f"features.{name}"
        if feature.type == "date" and (column == _PLACEHOLDER_DAY).any():
            yield name, _of_codes(subject, "1900-01-01", key)
        if feature.type == "numeric":
            counted = ValueCounts.of(column)
            codes = {*value_checks.sentinel_values(counted)}
            if feature.negative_limits is None:
                codes |= {*value_checks.negative_sentinels(counted)}
            middle = counted.values[len(counted.values) // 2] if codes else 0
            # A stated bound vouches for whatever it lets in on its side.
            found = sorted(c for c in codes if (feature.min if c < middle else feature.max) is None)
            advice = " If they are real, give its `min` and `max`."
            if sum(code < 0 for code in found) > 1:
                advice = f" If -50 means <50, set {key}.negative_limits = true.{advice}"
            if found:
                yield name, _of_codes(subject, _numbers(found), key) + advice


def _of_codes(subject: str, codes: str, key: str) -> str:
    return (
        f"{subject} has the values {codes}, far from the rest. If they are codes for "
        f"no value, list them in {key}.missing."
    )


def _of_leakage(read: Read) -> Iterator[tuple[str, str]]:
    X, observed, features = read.dataset.X, read.dataset.observations, read.spec.features
    order = np.nextafter(observed.values, observed.lower / 2 + observed.upper / 2)
    for column, (name, feature) in zip(X.T, features.items(), strict=True):
        if feature.type == "categorical":
            is_copy = value_checks.partitions_the_outcome(column, order)
        else:
            is_copy = value_checks.nearly_copies(column, order)
        is_flag = not observed.is_exact.all() and value_checks.partitions_the_outcome(
            np.nan_to_num(column, nan=np.inf), observed.censoring.astype(float)
        )
        if is_copy or is_flag:
            message = (
                f"The feature {quoted(name)} nearly copies the outcome, or flags it, which "
                "flatters every score. Unless it is known beforehand, remove it from [features]; "
                "a flag belongs in outcome.censoring."
            )
            yield name, message
    numeric = [j for j, feature in enumerate(features.values()) if feature.type == "numeric"]
    if pair := value_checks.pair_that_sums_to(X[:, numeric[:_MOST_PAIRED]], observed.values):
        one, other = (list(features)[numeric[at]] for at in pair)
        message = f"The outcome follows exactly from {quoted(one)} and {quoted(other)}."
        yield other, f"{message} Remove the later one from [features]."


def _of_baselines(read: Read, used: pl.DataFrame) -> Iterator[tuple[str, str]]:
    if (id_column := read.spec.id_column) and used[id_column].n_unique() <= used.height / 1.5:
        for column, (name, feature) in zip(
            read.dataset.X.T, read.spec.features.items(), strict=True
        ):
            has_gaps = feature.baseline is None and np.isnan(column).any()
            if has_gaps and roles.is_given_at_baseline(read.picked[name], read.picked[id_column]):
                message = (
                    f"The feature {quoted(name)} is given only in each patient's first row, so is "
                    f"missing in the others. To carry it to them, set features.{name}.baseline = "
                    "true."
                )
                yield name, message


def _numbers(values: list[float]) -> str:
    return ", ".join(map(format_number, values))
