"""Data-quality warnings: signs that a file does not mean what the spec says, with the remedy."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from app.datasets import roles, value_checks
from app.datasets.long_tables import find_test
from app.datasets.parsed_file import ParsedFile
from app.datasets.value_checks import ValueCounts, heaping_at_end, heaping_at_limit
from app.errors import listed, quoted
from app.specs.toml_text import as_toml
from app.tables import columns
from app.tables.dates import read_date
from app.tables.names import level_key, name_key
from app.tables.results import format_number, stated_unit
from app.tables.source import ROW
from app.tables.vocabulary import is_inclusive
from engine.kernels import Floats
from engine.warnings import ForestWarning

_MAX_PER_CHECK = 5
_MAX_PAIRED_FEATURES = 60
_LARGEST_SCORE = 1000
_MIN_TERMS_OF_A_TOTAL = 10
_PLACEHOLDER_DAY = read_date("1900-01-01", None)
_NON_NUMERIC_LABEL = re.compile(
    r"know|refus|missing|applicable|answer|detect|limit|below|above|lo[dq]\b"
)
_LOW_WORDS = re.compile(r"<.*|neg(?:ativ[eo]?)?|non[ -]?reactive|suppressed|trace")


def data_quality_warnings(file: ParsedFile, *, is_fitted_to: bool) -> Iterator[ForestWarning]:
    """Run every check. Leakage and baselines are checked only in data that a model is fitted to."""
    used, outcome = file.picked.filter(file.is_used), file.spec.outcome
    is_one_number = not (outcome.levels or file.spec.outcome_has_dates or outcome.upper_column)
    checks = {
        "dropped_results": _check_dropped_rows(file),
        "mixed_units": _check_units(file, used),
        "misread_results": _check_results(file) if is_one_number else (),
        "labelled_number": _check_value_labels(file, used),
        "total_row": _check_total_row(file) if is_one_number else (),
    }
    yield from (ForestWarning(code, text) for code, texts in checks.items() for text in texts)
    feature_checks = {"sentinel_value": _check_sentinels(file)}
    if is_fitted_to:
        feature_checks["feature_limits"] = _check_feature_limits(file, used)
        feature_checks["leakage"] = _check_leakage(file)
        feature_checks["baseline_only"] = _check_baselines(file, used)
    for code, pairs in feature_checks.items():
        found = [ForestWarning(code, text, name) for name, text in pairs]
        if (n_more := len(found) - _MAX_PER_CHECK) > 0:
            found[
                _MAX_PER_CHECK - 1
            ].message += f" Similar warnings apply to {n_more:,} more features."
        yield from found[:_MAX_PER_CHECK]


def _check_total_row(file: ParsedFile) -> Iterator[str]:
    """Warn if the last result is the sum of the others, as at the foot of a spreadsheet."""
    results = file.results.observations.values[np.argsort(file.results.rows)]
    others, last = results[:-1], results[-1]
    with np.errstate(over="ignore", invalid="ignore"):
        is_sum = np.isclose(last, others.sum(), rtol=1e-3, atol=0)
    if is_sum and np.count_nonzero(others) >= _MIN_TERMS_OF_A_TOTAL and last > others.max():
        yield (
            f"The last result in {quoted(file.spec.outcome.column)} is the sum of all the others, "
            "and is being used as a patient's. If that row is a total, delete it from the file."
        )


def _check_dropped_rows(file: ParsedFile) -> Iterator[str]:
    """Warn if dropped rows look censored, since leaving those out would bias the model."""
    outcome = file.spec.outcome
    codebook, is_dropped = file.table.codebook(outcome.column), ~file.is_used
    dropped = file.stored[outcome.column].filter(is_dropped)
    for text, count in dropped.value_counts(name=ROW).sort(outcome.column).head(100).rows():
        label = codebook.value_labels.get(text)
        is_listed = level_key(text) in map(level_key, outcome.missing)
        wording = name_key(label or text)
        is_censored = roles.side_in_words(wording) or _LOW_WORDS.fullmatch(wording)
        is_labelled_limit = label and re.search("detect|limit|lo[dq]", wording)
        is_unexplained = text in codebook.special_missing and not (label or is_listed)
        if is_censored or is_labelled_limit or is_unexplained:
            yield (
                f"{count:,} rows with the result {quoted(text)}{f' ({label})' if label else ''} "
                "are left out as missing. If that text means beyond the limit, list it in "
                "outcome.below or outcome.above, and not in outcome.missing."
            )
    without_result = file.picked.filter(is_dropped)
    if fuller := roles.find_fuller_outcome(without_result, file.other_columns(), outcome.column):
        yield (
            f"Rows with no result are left out, but {quoted(fuller)} has results beyond a limit "
            f"for some. To keep them, set outcome.column = {as_toml(fuller)}."
        )
    if not file.dataset.observations.is_exact.any() and outcome.censoring:
        yield "Every result is beyond a limit. Is outcome.censoring the wrong way round?"
    if outcome.limit_column and not outcome.censoring:
        has_limit = ~columns.is_missing(without_result[outcome.limit_column])
        if count := ((without_result[outcome.column] == "") & has_limit).sum():
            yield (
                f"{count:,} rows with a limit and a blank result are left out. If they were below "
                'it, name their flag in outcome.censoring, or set outcome.below = [""].'
            )


def _check_value_labels(file: ParsedFile, used: pl.DataFrame) -> Iterator[str]:
    """Warn of numbers whose value label, such as "refused", shows that they are codes."""
    spec, outcome = file.spec, file.spec.outcome
    for name in spec.features_of("numeric") + ([] if outcome.levels else [outcome.column]):
        key = f"features.{name}" if name in spec.features else "outcome"
        column = spec.features.get(name, outcome)
        for code, label in file.table.codebook(name).value_labels.items():
            is_listed = level_key(code) in column.vocabulary().listed
            if _NON_NUMERIC_LABEL.search(name_key(label)) and not is_listed and code in used[name]:
                yield (
                    f"{quoted(name)} has {code}, labelled {quoted(label)}, and it is read as a "
                    f"number. If it is not a measurement, list it in {key}.missing, {key}.below "
                    f"or {key}.above."
                )


def _check_units(file: ParsedFile, used: pl.DataFrame) -> Iterator[str]:
    spec, headers, names = file.spec, file.table.headers, file.other_columns()
    unfiltered = [name for name in (*names, *file.unrelated) if name not in spec.where]
    if test := find_test(used, unfiltered, spec.outcome.column, spec.id_column):
        tests = listed(used[test].unique(maintain_order=True).to_list()[:10])
        yield f"The results are of several tests, by {quoted(test)}: {tests}. Pick one in [where]."
    candidates = [] if spec.outcome.unit_column else names
    column = roles.find_unit(used, candidates, spec.outcome.column, headers)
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


def _check_results(file: ParsedFile) -> Iterator[str]:
    outcome, observed = file.spec.outcome, file.results.observations
    texts, numbers = file.picked[outcome.column], observed.values
    readings = columns.read_results(texts, file.notation[outcome.column], outcome.vocabulary())
    exact = np.where(file.is_used, readings.exact_values, np.nan)
    names = [] if outcome.censoring or outcome.is_time else file.other_columns()
    headers = file.table.headers
    if flag := roles.find_flag(file.picked, names, outcome.column, readings.values, headers):
        is_misread = columns.is_among(file.picked[flag.column], [*flag.below, *flag.above])
        is_misread[file.is_used] &= observed.is_exact
        if n_misread := is_misread.sum():
            yield (
                f"{quoted(flag.column)} seems to flag {n_misread:,} results as beyond a limit, "
                "but they are read as exact. If it does, set outcome.censoring = "
                f"{as_toml(flag)}, and remove it from [features]."
            )
    stated = ValueCounts.of(exact)
    codes = value_checks.sentinel_values(stated)
    if outcome.negative_limits is None and (negative := value_checks.negative_sentinels(stated)):
        codes = [code for code in codes if code >= 0]
        yield (
            f"The outcome has the negative values {_format_numbers(negative)}, far from the other "
            "results. If -50 means <50 and -1 undetectable, set outcome.negative_limits = true; "
            "if they mean no result, list them in outcome.missing; if they are results, set "
            "outcome.negative_limits = false."
        )
    if codes := [code for code in codes if code in numbers or code < 0]:
        yield _sentinel_message("The outcome", _format_numbers(codes), "outcome")
    if outcome.at_limit is None and not outcome.is_time:
        yield from _check_heaping(file, codes)
    worded = texts.filter(file.is_used & np.isnan(exact)).unique().sort()
    is_a_score = (numbers == np.round(numbers)).all() and np.abs(numbers).max() <= _LARGEST_SCORE
    may_be_whole = outcome.whole_numbers is None and is_a_score
    if may_be_whole and (inclusive := list(filter(is_inclusive, worded))):
        yield (
            f"Results such as {listed(inclusive[:3])} are read as an assay's limits, so their "
            '"or equal" is ignored. For a count or a score, set outcome.whole_numbers = true. '
            "For an assay, set it to false."
        )
    if outcome.unit:
        yield from _check_magnitudes(texts, exact)


def _check_heaping(file: ParsedFile, codes: list[float]) -> Iterator[str]:
    outcome, observed = file.spec.outcome, file.results.observations
    exact, p_exact = ValueCounts.of(observed.values[observed.is_exact]), observed.is_exact.mean()
    keys = ("lower_limit", "upper_limit")
    for side, key, n_censored in zip((-1, 1), keys, observed.count_censored(), strict=True):
        limit = getattr(outcome, key)
        if limit is not None and (share := heaping_at_limit(exact, limit)):
            yield (
                f"{share * p_exact:.0%} of the results equal the limit, {format_number(limit)}, "
                'and are read as exact. If that means beyond it, set outcome.at_limit = "beyond"; '
                'if not, "exact".'
            )
        elif limit is None and not n_censored and (share := heaping_at_end(exact, side)):
            end, name = (exact.values[0], "lowest") if side < 0 else (exact.values[-1], "highest")
            if end not in codes and end != -1:
                yield (
                    f"{share * p_exact:.0%} of the results equal the {name}, {format_number(end)}. "
                    f"If that stands for results beyond a limit, set outcome.{key} to the limit "
                    'and outcome.at_limit = "beyond"; if not, outcome.at_limit = "exact".'
                )


def _check_magnitudes(texts: pl.Series, numbers: Floats) -> Iterator[str]:
    """Warn if the results that state a unit differ in magnitude from those that do not."""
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


def _check_sentinels(file: ParsedFile) -> Iterator[tuple[str, str]]:
    """Look for sentinel values, such as 999, that stand for no value."""
    for column, (name, feature) in zip(file.dataset.X.T, file.spec.features.items(), strict=False):
        subject, key = f"The feature {quoted(name)}", f"features.{name}"
        if feature.type == "date" and (column == _PLACEHOLDER_DAY).any():
            yield name, _sentinel_message(subject, "1900-01-01", key)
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
                yield name, _sentinel_message(subject, _format_numbers(found), key) + advice


def _sentinel_message(subject: str, codes: str, key: str) -> str:
    advice = f"If they are codes for no value, list them in {key}.missing."
    return f"{subject} has the values {codes}, far from the rest. {advice}"


def _check_feature_limits(file: ParsedFile, used: pl.DataFrame) -> Iterator[tuple[str, str]]:
    """A feature's `<10` is ordered just below 10, which misplaces it among another assay's 5s."""
    for column, (name, feature) in zip(file.dataset.X.T, file.spec.features.items(), strict=False):
        if feature.type != "numeric" or file.spec.history or not _has_limits(used[name]):
            continue
        for sign, side in (("<", 1), (">", -1)):
            if (limit := value_checks.limit_among_values(side * column)) is not None:
                result = f"{sign}{format_number(side * limit)}"
                message = (
                    f"The feature {quoted(name)} has many results of {result}, and many that "
                    f"another assay measured beyond that limit. {result} is read as nearly "
                    f"{result[1:]}, which biases the predictions for those patients. Write every "
                    f"result beyond that limit as {result}, both here and in requests."
                )
                yield name, message


def _has_limits(texts: pl.Series) -> bool:
    return bool(texts.cast(pl.String).str.contains("(?i)[<>≤≥]|less|greater|below|above").any())


def _check_leakage(file: ParsedFile) -> Iterator[tuple[str, str]]:
    X, observed, features = file.dataset.X, file.dataset.observations, file.spec.features
    order = np.nextafter(observed.values, observed.lower / 2 + observed.upper / 2)
    censoring, has_censoring = observed.censoring.astype(float), not observed.is_exact.all()
    for column, (name, feature) in zip(X.T, features.items(), strict=False):
        if feature.history:  # A result may well be close to the one before it.
            continue
        if feature.type == "categorical":
            is_copy = value_checks.partitions_the_outcome(column, order)
        else:
            is_copy = value_checks.nearly_copies(column, order)
        levels = np.nan_to_num(column, nan=np.inf)
        if is_copy or (has_censoring and value_checks.partitions_the_outcome(levels, censoring)):
            message = (
                f"The feature {quoted(name)} nearly copies the outcome, or flags it, so every "
                "score will be too optimistic. Unless it is known at the time of prediction, "
                "remove it from [features]. A flag belongs in outcome.censoring."
            )
            yield name, message
    numeric = [j for j, feature in enumerate(features.values()) if feature.type == "numeric"]
    if pair := value_checks.pair_that_sums_to(
        X[:, numeric[:_MAX_PAIRED_FEATURES]], observed.values
    ):
        one, other = (list(features)[numeric[at]] for at in pair)
        message = f"The outcome follows exactly from {quoted(one)} and {quoted(other)}."
        yield other, f"{message} Remove the later one from [features]."


def _check_baselines(file: ParsedFile, used: pl.DataFrame) -> Iterator[tuple[str, str]]:
    spec, id_column = file.spec, file.spec.id_column
    if not id_column or spec.history or used[id_column].n_unique() > used.height / 1.5:
        return
    for column, (name, feature) in zip(file.dataset.X.T, spec.features.items(), strict=True):
        has_gaps = feature.baseline is None and np.isnan(column).any()
        if has_gaps and roles.is_given_at_baseline(file.picked[name], file.picked[id_column]):
            message = (
                f"The feature {quoted(name)} is given only in each patient's first row, so is "
                f"missing in the others. To carry it to them, set features.{name}.baseline = true."
            )
            yield name, message


def _format_numbers(values: list[float]) -> str:
    return ", ".join(map(format_number, values))
