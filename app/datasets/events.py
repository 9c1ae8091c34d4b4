"""The column that says whether a time ended in the event, or in the end of follow-up."""

import numpy as np

from app.datasets.cells import Cells
from app.errors import listed, quoted
from app.specs.spec import EventSpec
from app.specs.toml_text import as_toml
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS
from engine.data import ABOVE, BELOW, EXACT, Results

_SPELLINGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


def event_key(text: str) -> str:
    """What a cell says, however it is spelt: "1", "0", "" if missing, or else its own key."""
    key = level_key(text)
    return _SPELLINGS.get(key, "" if key in MISSING_TEXTS else key)


def apply_events(cells: Cells, spec: EventSpec, times: Results) -> None:
    """Censor, in place, the times without the event. One whose event is unknown is no result."""
    texts, seen = cells[spec.column], _seen(cells, spec)
    if spec.values is None and not set(seen) <= {"0", "1"}:
        cells.refuse_column(
            spec.column,
            f"it has the values {listed(list(seen.values()))}, not just 0 and 1. Say which mean "
            f"the event: outcome.event = {{ column = {as_toml(spec.column)}, values = [...] }}.",
        )
    keys = texts.replace_strict({text: event_key(text) for text in texts.unique()})
    is_event = keys.is_in(_event_keys(spec)).to_numpy()
    values, sides = times
    values[(keys == "").to_numpy()] = np.nan
    cells.refuse(
        spec.column,
        ~np.isnan(values) & (sides == np.where(is_event, ABOVE, BELOW)),
        lambda at: f"{quoted(texts[at])} contradicts the time's own text.",
    )
    sides[~is_event & (sides == EXACT) & ~np.isnan(values)] = ABOVE


def event_cautions(cells: Cells, spec: EventSpec) -> list[str]:
    """What a reader must know of how the column was read."""
    seen, wanted = _seen(cells, spec), _event_keys(spec)
    others = [text for key, text in seen.items() if key not in wanted]
    absent = [text for text in spec.values or () if event_key(text) not in seen]
    cautions = [f"No row has {listed(absent)} in {quoted(spec.column)}."] if absent else []
    if len(others) > 1:
        cautions.append(
            f"The values {listed(others)} of {quoted(spec.column)} are all treated as censoring. "
            "If one is another event that prevents this one, the risks are overstated: they are "
            "those of a world without it."
        )
    return cautions


def _event_keys(spec: EventSpec) -> list[str]:
    return [event_key(text) for text in spec.values or ["1"]]


def _seen(cells: Cells, spec: EventSpec) -> dict[str, str]:
    """One spelling of each value."""
    return {key: text for text in cells[spec.column].unique().sort() if (key := event_key(text))}
