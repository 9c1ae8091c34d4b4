"""Signs that a follow-up table is read in a way that gives wrong risks, with the remedy."""

from collections.abc import Iterator

import numpy as np

from app.datasets import follow_up_roles as roles
from app.datasets.encoding.events import may_mean_censored, means_censored
from app.datasets.parsed_file import ParsedFile
from app.errors import InputError, quoted
from app.specs.toml_text import as_toml
from engine.warnings import ForestWarning

_MANY_LIMITS = 12


def refuse_lost_survivors(file: ParsedFile) -> None:
    """Refuse a time that is blank for those without the event, whose last contact is elsewhere."""
    outcome = file.spec.outcome
    if outcome.event or outcome.follow_up_column or outcome.upper_column:
        return
    are_dates, others = file.spec.outcome_has_dates, file.other_columns()
    if not (are_dates or roles.is_named_time_of_event(outcome.column)):
        return
    if column := roles.find_follow_up(file.picked, others, outcome.column, are_dates=are_dates):
        raise InputError(
            f"{np.sum(~file.is_used):,} rows have no {quoted(outcome.column)} but have "
            f"{quoted(column)}, so every censored row would be lost, and all risks overstated. "
            f"Set outcome.follow_up_column = {as_toml(column)}."
        )


def follow_up_warnings(file: ParsedFile) -> Iterator[ForestWarning]:
    """Warn of columns that describe follow-up, but are ignored or read the wrong way round."""
    for check in (_ignored_event, _ignored_entry, _inverted_event):
        yield from check(file)


def _ignored_event(file: ParsedFile) -> Iterator[ForestWarning]:
    outcome = file.spec.outcome
    if outcome.is_time or file.results.observations.limits():
        return
    if column := roles.find_event(file.picked, file.other_columns(), outcome.column):
        yield ForestWarning(
            "ignored_event",
            f"{quoted(column)} looks like an event indicator, but every {quoted(outcome.column)} "
            "is taken to be the time of an event. If some patients were censored, every risk is "
            "overstated: name the column in outcome.event.",
        )


def _ignored_entry(file: ParsedFile) -> Iterator[ForestWarning]:
    outcome, observed = file.spec.outcome, file.results.observations
    if outcome.event and not (outcome.entry_column or outcome.start_column or file.spec.history):
        used = file.picked.filter(file.is_used)
        if column := roles.find_entry(used, file.other_columns(), observed.values):
            yield ForestWarning(
                "late_entry",
                f"{quoted(column)} looks like the time at which each row came under observation, "
                "but every row is taken to be at risk from 0, which understates risks. Set "
                f"outcome.entry_column = {as_toml(column)}, and remove it from [features].",
            )


def _inverted_event(file: ParsedFile) -> Iterator[ForestWarning]:
    outcome = file.spec.outcome
    flags, limits = outcome.censoring, file.results.observations.limits()
    is_of_times = flags and (means_censored(flags.column) or may_mean_censored(flags.column))
    n_lower_limits = sum(limit.comparator == "<" for limit in limits)
    if (
        flags
        and is_of_times
        and roles.is_named_time(outcome.column)
        and n_lower_limits > _MANY_LIMITS
    ):
        event = as_toml({"column": flags.column, "censored": flags.below})
        yield ForestWarning(
            "inverted_event",
            f"The times that {quoted(flags.column)} flags are read as events before that time. If "
            "they are patients who had no event by then, every risk is overstated: replace "
            f"outcome.censoring by outcome.event = {event}.",
        )
