"""A table's outcome column, read as the spec says."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from app.datasets.cells import Cells
from app.datasets.contents import apply_limit
from app.datasets.events import apply_events
from app.datasets.feature_values import (
    no_limit_for_not_detected,
    no_limit_for_over_range,
    why_unreadable,
)
from app.errors import listed, quoted
from app.specs.spec import CensoringSpec, OutcomeSpec
from app.tables.columns import Notation, read_levels, read_results, recode, spelt_units
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS, Kind, same_unit
from app.tables.vocabulary import Vocabulary
from engine.data import ABOVE, BELOW, EXACT, Results
from engine.kernels import Floats

_MISSING_HINT = " If it means no result, list it in outcome.missing."
_UNLISTED = 9


def read_outcomes(cells: Cells, spec: OutcomeSpec, notation: Mapping[str, Notation]) -> Results:
    """Read results, apply flags and limits, and refuse unknown text. No result is NaN."""
    if spec.levels:
        return _read_ordinal(cells, spec, spec.levels)
    texts = cells[spec.column]
    values, kinds, refused = read_results(texts, notation[spec.column], spec.vocabulary())
    cells.refuse_texts(spec.column, {t: why_unreadable(e, "outcome") for t, e in refused.items()})
    own = _own_limits(cells, spec, notation)
    if spec.limit_column and not spec.censoring and np.isnan(own[kinds == EXACT]).all():
        # Limits are given only where there is no number, so they stand for the result.
        kinds[(texts == "").to_numpy() & ~np.isnan(own)] = Kind.NOT_DETECTED.value

    common = spec.lower_limit if spec.not_detected_limit is None else spec.not_detected_limit
    lower = np.where(np.isnan(own), np.nan if common is None else common, own)
    upper = np.full(len(own), np.nan if spec.upper_limit is None else spec.upper_limit)
    keys = "outcome.not_detected_limit, outcome.lower_limit or outcome.limit_column"
    for kind, side, limits, reason in [
        (Kind.NOT_DETECTED, BELOW, lower, no_limit_for_not_detected(keys)),
        (Kind.OVER_RANGE, ABOVE, upper, no_limit_for_over_range("outcome.upper_limit")),
    ]:
        is_beyond = kinds == kind.value
        cells.refuse_quoting(spec.column, is_beyond & np.isnan(limits), reason)
        values[is_beyond], kinds[is_beyond] = limits[is_beyond], side
    outcomes = Results(values, np.where(np.isnan(values), EXACT, kinds).astype(np.int8))

    if spec.censoring:
        _apply_flags(cells, spec.censoring, outcomes, {BELOW: lower, ABOVE: upper})
    if spec.event:
        apply_events(cells, spec.event, outcomes)
        cells.refuse(
            spec.column,
            values < 0,
            lambda at: f"{values[at]:g} is before the start.{_MISSING_HINT}",
        )
    is_inclusive = spec.at_limit == "beyond"
    for side, limit in [(BELOW, own), (BELOW, spec.lower_limit), (ABOVE, spec.upper_limit)]:
        apply_limit(outcomes, side, limit, is_inclusive=is_inclusive)
    if spec.scale == "log10":
        cells.refuse(spec.column, values <= 0, lambda at: _no_logarithm(values[at]))
    return outcomes


def settle_unit(cells: Cells, spec: OutcomeSpec, has_result: NDArray[np.bool_]) -> str | None:
    """The one unit of all results, by the spec's `unit_column`. A second is refused."""
    if spec.unit_column is None:
        return spec.unit
    units = cells[spec.unit_column]
    found = spelt_units(units.filter(has_result))
    unit = spec.unit or next(iter(found), None)
    if others := [other for other in found if not same_unit(other, unit or "")]:
        counts = ", ".join(f"{quoted(name)} ({n:,} rows)" for name, n in list(found.items())[:10])
        wanted = f" The spec's is {quoted(unit)}." if spec.unit else ""
        cells.refuse_column(
            spec.unit_column,
            f"the results are in {counts}.{wanted} If these are different tests, pick one in "
            f"[where]; if they are one, convert {listed(others[:10])} to {quoted(unit)}.",
        )
    return unit


def _no_logarithm(value: float) -> str:
    advice = "Set outcome.lower_limit, or drop `scale`."
    if value < 0:
        advice = (
            "If -50 means <50, set outcome.negative_limits = true; if it is a code for no result, "
            "list it in outcome.missing; otherwise set outcome.lower_limit, or drop `scale`."
        )
    return f"{value:g} has no logarithm. {advice}"


def _own_limits(cells: Cells, spec: OutcomeSpec, notation: Mapping[str, Notation]) -> Floats:
    """Each row's limit, or NaN."""
    if (column := spec.limit_column) is None:
        return np.full(len(cells), np.nan)
    limits, _, refused = read_results(cells[column], notation[column], Vocabulary(spec.unit))
    cells.refuse_texts(column, {text: str(error) for text, error in refused.items()})
    return limits


def _read_ordinal(cells: Cells, spec: OutcomeSpec, labels: list[str]) -> Results:
    levels = read_levels(cells[spec.column], spec.missing, kept=labels)
    places, unknown = recode(levels, labels)
    cells.refuse(
        spec.column,
        np.isin(levels.codes, unknown),
        lambda at: (
            f"{quoted(cells[spec.column][at])} is not one of outcome.levels: "
            f"{listed(labels)}.{_MISSING_HINT}"
        ),
    )
    return Results(places, np.zeros(len(places), np.int8))


def flag_key(text: str) -> str:
    """What a flag says, however it is spelt; "" if nothing."""
    key = level_key(text)
    return {"true": "1", "false": "0"}.get(key, "" if key in MISSING_TEXTS else key)


def _apply_flags(
    cells: Cells, spec: CensoringSpec, outcomes: Results, limits: dict[int, Floats]
) -> None:
    """One unlisted flag is taken to mean exact. A second could be anything, so it is refused."""
    meanings = {EXACT: spec.exact or [], BELOW: spec.below, ABOVE: spec.above}
    side_of_key = {flag_key(flag): side for side, flags in meanings.items() for flag in flags}
    flags = cells[spec.column]
    keys = flags.replace_strict({text: flag_key(text) for text in flags.unique()})
    sides = keys.replace_strict(side_of_key, default=_UNLISTED).to_numpy(writable=True)
    for side, limit in limits.items():  # Dropping these rows would drop only extreme results.
        is_bare = (
            np.isnan(outcomes.values)
            & (sides == side)
            & ~cells.is_refused
            & (keys != "").to_numpy()
        )
        keys_to_set = (
            "not_detected_limit or outcome.limit_column" if side == BELOW else "upper_limit"
        )
        reason = f"this flag has no limit beside it. Give the limit, or set outcome.{keys_to_set}."
        cells.refuse(spec.column, is_bare & np.isnan(limit), reason)
        outcomes.values[is_bare] = limit[is_bare]
    has_result = ~np.isnan(outcomes.values)
    if spec.exact is None and (has_result & (sides == _UNLISTED)).any():
        unlisted = keys.gather(np.flatnonzero(has_result & (sides == _UNLISTED)))
        sides[(keys == unlisted.mode().sort()[0]).to_numpy()] = EXACT
    cells.refuse(
        spec.column,
        has_result & (sides == _UNLISTED),
        lambda at: (
            f"the flag {quoted(flags[at])} has no meaning. List the flags in "
            "outcome.censoring under `below`, `above` and `exact`."
        ),
    )
    is_flagged = has_result & np.isin(sides, (BELOW, ABOVE))
    cells.refuse(
        spec.column,
        is_flagged & (outcomes.censoring == -sides),
        lambda at: f"the flag {quoted(flags[at])} contradicts the result's own text.",
    )
    outcomes.censoring[is_flagged] = sides[is_flagged]
