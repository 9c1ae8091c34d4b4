"""A table's outcome column, read as the spec says."""

import numpy as np

from app.datasets.cells import Cells
from app.datasets.events import apply_events
from app.datasets.feature_values import no_limit_for_not_detected
from app.errors import listed, quoted
from app.specs.spec import CensoringSpec, OutcomeSpec
from app.tables.columns import Notation, read_levels, read_results, recode
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS, Kind
from engine.data import ABOVE, BELOW, EXACT, Results

_MISSING_HINT = " If it means no result, list it in outcome.missing."
_UNLISTED = 9


def read_outcomes(cells: Cells, spec: OutcomeSpec, notation: Notation) -> Results:
    """Read results, apply flags and common limits, and refuse unknown text. No result is NaN."""
    if spec.levels:
        return _read_ordinal(cells, spec, spec.levels)
    values, kinds, refused = read_results(cells[spec.column], notation, spec.unit, spec.missing)
    cells.refuse_texts(spec.column, refused, _MISSING_HINT)

    not_detected = kinds == Kind.NOT_DETECTED.value
    limit = spec.lower_limit if spec.not_detected_limit is None else spec.not_detected_limit
    if limit is None:
        reason = no_limit_for_not_detected("outcome.not_detected_limit or outcome.lower_limit")
        texts = cells[spec.column]
        cells.refuse(spec.column, not_detected, lambda at: f"{quoted(texts[at])}: {reason}")
    else:
        values[not_detected], kinds[not_detected] = limit, BELOW
    outcomes = Results(values, np.where(np.isnan(values), EXACT, kinds).astype(np.int8))

    if spec.censoring:
        _apply_flags(cells, spec.censoring, outcomes, {BELOW: limit, ABOVE: spec.upper_limit})
    if spec.event:
        apply_events(cells, spec.event, outcomes)
        cells.refuse(
            spec.column,
            values < 0,
            lambda at: f"{values[at]:g} is before the start.{_MISSING_HINT}",
        )
    _apply_common_limits(outcomes, spec.lower_limit, spec.upper_limit)
    if spec.scale == "log10":
        cells.refuse(
            spec.column,
            values <= 0,
            lambda at: (
                f"{values[at]:g} has no logarithm. Set outcome.lower_limit, or drop `scale`."
            ),
        )
    return outcomes


def _apply_common_limits(outcomes: Results, lower: float | None, upper: float | None) -> None:
    """Tie together, in place, whatever is known to lie beyond a limit."""
    values, censoring = outcomes
    if lower is not None:
        is_below = (values < lower) & (censoring != ABOVE)
        values[is_below], censoring[is_below] = lower, BELOW
    if upper is not None:
        is_above = (values > upper) & (censoring != BELOW)
        values[is_above], censoring[is_above] = upper, ABOVE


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


def _flag_key(text: str) -> str:
    key = level_key(text)
    return {"true": "1", "false": "0"}.get(key, "" if key in MISSING_TEXTS else key)


def _apply_flags(
    cells: Cells, spec: CensoringSpec, outcomes: Results, limits: dict[int, float | None]
) -> None:
    """One unlisted flag is taken to mean exact. A second could be anything, so it is refused."""
    meanings = {EXACT: spec.exact or [], BELOW: spec.below, ABOVE: spec.above}
    side_of_key = {_flag_key(flag): side for side, flags in meanings.items() for flag in flags}
    flags = cells[spec.column]
    keys = flags.replace_strict({text: _flag_key(text) for text in flags.unique()})
    sides = keys.replace_strict(side_of_key, default=_UNLISTED).to_numpy(writable=True)
    for side, limit in limits.items():  # Dropping these rows would drop only extreme results.
        is_bare = (
            np.isnan(outcomes.values)
            & (sides == side)
            & ~cells.is_refused
            & (keys != "").to_numpy()
        )
        if limit is None:
            key = "not_detected_limit" if side == BELOW else "upper_limit"
            reason = f"this flag has no limit beside it. Give the limit, or set outcome.{key}."
            cells.refuse(spec.column, is_bare, reason)
        else:
            outcomes.values[is_bare] = limit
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
