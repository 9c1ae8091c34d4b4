"""The draft's `[outcome]`."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.datasets import roles, value_checks
from app.datasets.drafting.follow_up_lines import FollowUp, find_follow_up, follow_up_lines
from app.datasets.drafting.survey import Survey
from app.datasets.value_checks import ValueCounts
from app.specs.outcome_spec import CensoringSpec
from app.specs.toml_text import as_toml
from app.tables import columns
from app.tables.names import name_key, words
from app.tables.results import Kind, UnknownTextError, format_number

_FEW_VALUES = 10
_MAX_LEVELS = 50
_MAX_TEXTS = 20


class AuxiliaryColumns(NamedTuple):
    """The columns that say how to read the outcome: its flag, limits, unit and follow-up."""

    flag: CensoringSpec | None
    flag_column: str | None  # without `flag`, only its name suggests that it is one
    limits: list[str]
    unit: str | None
    follow_up: FollowUp

    def columns(self) -> list[str | None]:
        """The names of all these columns."""
        return [self.flag_column, self.unit, *self.limits, *self.follow_up.columns()]


def find_auxiliary_columns(survey: Survey, names: list[str]) -> AuxiliaryColumns:
    """Find the outcome's auxiliary columns among ``names``."""
    frame, outcome, headers = survey.frame, survey.outcome, survey.table.headers
    follow_up = find_follow_up(survey, names)
    names = [name for name in names if name not in follow_up.columns()]
    flag = roles.find_flag(frame, names, outcome, survey.numbers, headers)
    few = [name for name in names if 2 <= frame[name].n_unique() <= _FEW_VALUES]
    named_flags = [n for n in few if roles.is_named_flag(n) and frame[n].n_unique() <= 4]
    possible = (name for name in named_flags if roles.named_after(name, headers) in ("", outcome))
    flag_column = flag.column if flag else next(possible, None)
    limits = [
        name
        for name in roles.find_limit(names, outcome, headers)
        if name != flag_column
        and survey.guess(name).is_numeric
        and (words(name) != "limit" or _lacks_limits(survey, flag))
    ]
    unit = roles.find_unit(frame, names, outcome, headers)
    return AuxiliaryColumns(flag, flag_column, limits, unit, follow_up)


def outcome_lines(survey: Survey, auxiliary: AuxiliaryColumns) -> Iterator[str]:
    """The lines of `[outcome]`. A key that is only a guess is commented out."""
    yield f"column = {as_toml(survey.outcome)}"
    if fuller := roles.find_fuller_outcome(survey.frame, survey.frame.columns[:-1], survey.outcome):
        yield f"# Use {as_toml(fuller)} instead: it has results beyond a limit where this is blank."
    if label := (survey.table.codebook(survey.outcome).label or "").strip():
        yield f"label = {as_toml(label[:200])}"
    if "start_column" in auxiliary.follow_up.keys:
        yield '# thresholds = ["<=365"]  # In days. Answered by default; assessed in reports.'
    elif survey.outcome_guess.is_numeric and not survey.table.codebook(survey.outcome).is_ordered:
        yield from _unit_lines(survey, auxiliary.unit)
        yield from _scale_lines(survey)
        yield from () if auxiliary.follow_up.columns() else _limit_lines(survey, auxiliary)
        yield from _text_lines(survey)
    else:
        yield from _level_lines(survey)
    yield from follow_up_lines(survey, auxiliary.follow_up)


def _lacks_limits(survey: Survey, flag: CensoringSpec | None) -> bool:
    """Whether some result is below a limit that it does not state."""
    if not survey.outcome_guess.is_numeric:
        return False
    is_below = survey.outcome_guess.results.kinds == Kind.NOT_DETECTED.value
    if flag:
        is_flagged = columns.is_among(survey.frame[flag.column], flag.below)
        is_below |= is_flagged & np.isnan(survey.numbers)
    return bool(is_below.any())


def _level_lines(survey: Survey) -> Iterator[str]:
    cells, refused = survey.frame[survey.outcome], survey.outcome_guess.results.refused
    causes = [error for error in refused.values() if not isinstance(error, UnknownTextError)]
    labels = columns.read_levels(cells).labels if cells.n_unique() <= 10 * _MAX_LEVELS else None
    codebook = survey.table.codebook(survey.outcome)
    if codebook.is_ordered and len(codebook.levels) > 1:
        yield f"levels = {as_toml([*codebook.levels])}  # The factor's order, lowest first."
    elif len(causes) > len(refused) / 2:
        yield f"# These results cannot be read: {causes[0]}"
    elif labels is None or len(labels) > _MAX_LEVELS:
        some = as_toml([text[:60] for text in list(refused)[:5]])
        yield f"# Too many different texts for a scale, and too few numbers. Unreadable: {some}"
    else:
        yield "# Put these in order, lowest first, and remove the #."
        yield f"# levels = {as_toml([*codebook.levels] or labels)}"


def _unit_lines(survey: Survey, column: str | None) -> Iterator[str]:
    unit = survey.outcome_guess.unit
    if column:
        units = list(columns.spelt_units(survey.frame[column]))
        remark = f"  # Needs one unit, and has {as_toml(units[:10])}." * (len(units) > 1)
        yield f"unit_column = {as_toml(column)}{remark}"
    if unit or not column:
        yield f"unit = {as_toml(unit)}" if unit else '# unit = ""'


def _scale_lines(survey: Survey) -> Iterator[str]:
    if len(numbers := survey.numbers[~np.isnan(survey.numbers)]):
        median = format_number(float(np.quantile(numbers, 0.5, method="lower")))
        yield f'# thresholds = ["<={median}"]  # Answered by default; assessed in reports.'
        if numbers.min() > 0 and numbers.max() / 1000 >= numbers.min():
            yield 'scale = "log10"  # The results span orders of magnitude.'


def _limit_lines(survey: Survey, auxiliary: AuxiliaryColumns) -> Iterator[str]:
    guess, flag = survey.outcome_guess, auxiliary.flag
    exact = ValueCounts.of(guess.results.exact_values)
    if limits := guess.limits():
        yield f"# Limits seen, each read as written: {limits}"
    elif not flag and 2 <= len(exact.values) <= _FEW_VALUES:
        scale = np.setdiff1d(exact.values, value_checks.survey_codes(exact))
        yield f"# levels = {as_toml(list(map(format_number, scale)))}  # If it is a scale."
    else:
        yield "# lower_limit = 0  # Set this if smaller values stand for 'below the limit'."
    if flag:
        n_flagged = columns.is_among(survey.frame[flag.column], [*flag.below, *flag.above]).sum()
        yield f"censoring = {as_toml(flag)}  # {n_flagged:,} results are beyond a limit."
        if re.fullmatch(r"(?:lb|ur)d\w+lc", name_key(flag.column)):
            advice = "set lower_limit to the limit."
            yield f"# NHANES stores these as the limit over the root of 2: {advice}"
    elif column := auxiliary.flag_column:
        labels = columns.read_levels(survey.frame[column]).labels
        below = roles.flags_meaning_below(column, labels)
        yield f"# If this column, with {as_toml(labels)}, flags results beyond a limit, say how:"
        yield f"# censoring = {as_toml({'column': column, 'below': below, 'above': []})}"
    is_needed = _lacks_limits(survey, flag)
    for at, column in enumerate(auxiliary.limits):
        mark = "" if is_needed and not at else "# "
        yield f"{mark}limit_column = {as_toml(column)}  # Each row's own limit."
    if is_needed and not auxiliary.limits and not np.isnan(survey.numbers).all():
        lowest = as_toml(float(np.nanmin(survey.numbers)))
        yield f"not_detected_limit = {lowest}  # The lowest number. Give the assay's limit."
    if (highest := guess.unstated_limits().get("upper_limit")) is not None:
        yield f"upper_limit = {as_toml(highest)}  # The highest number. Give the assay's limit."
    negative = value_checks.negative_sentinels(exact)
    for side, key in [(-1, "lower_limit"), (1, "upper_limit")]:
        if not (flag or negative) and (share := value_checks.heaping_at_end(exact, side)):
            end = format_number(exact.values[0 if side < 0 else -1])
            remark = f"With {key} = {end}, if the {share:.0%} at {end} are beyond it."
            yield f'# at_limit = "beyond"  # {remark}'
    if negative:
        yield "# negative_limits = true  # If -50 means <50, and -1 undetectable."


def _text_lines(survey: Survey) -> Iterator[str]:
    refused, codebook = survey.outcome_guess.results.refused, survey.table.codebook(survey.outcome)
    texts = [text for text, error in refused.items() if isinstance(error, UnknownTextError)]
    if others := [error for error in refused.values() if not isinstance(error, UnknownTextError)]:
        yield f"# {len(others):,} different results will be refused. {others[0]}"
    if texts := [text[:200] for text in texts[:_MAX_TEXTS]]:
        yield "# Needed: put each of these texts in one of the two lists, or in `above`."
        yield f"# below = {as_toml(texts)}  # Below the limit, which must then be set."
        yield f"# missing = {as_toml(texts)}  # No result: these rows are left out."
    elif codes := value_checks.sentinel_values(ValueCounts.of(survey.numbers)):
        yield f"# missing = {as_toml(codes)}  # If these mean no result."
    if special := sorted(codebook.special_missing)[:_MAX_TEXTS]:
        meanings = as_toml([codebook.value_labels.get(code, code) for code in special])
        remark = f"Special missing values, {meanings}: keep any that mean below the limit."
        yield f"# below = {as_toml(special)}  # {remark}"
