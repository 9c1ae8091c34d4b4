"""The base class of a spec's TOML tables, and the types of value that they share."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints

from app.errors import quoted
from app.tables.names import level_key


def _as_text(value: Any) -> Any:
    if isinstance(value, date):  # TOML reads 2024-01-31 as one.
        return value.isoformat()
    return level_key(value) if isinstance(value, int | float) else value


def as_list(value: Any) -> Any:
    """Let one value stand for a list of it."""
    return value if isinstance(value, list) else [value]


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200)]
Text = Annotated[str, StringConstraints(max_length=200), BeforeValidator(_as_text)]
Where = dict[Name, Annotated[list[Text], Field(min_length=1), BeforeValidator(as_list)]]
"""Picks the rows in which each of some columns has one of some values."""


class Section(BaseModel):
    """A table of the spec. An unknown key is an error, and no value is converted."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def _refuse(self, keys: Sequence[str], reason: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"`{key}` does not apply {reason}.")


def shorthand_for(key: str) -> BeforeValidator:
    """Let a plain text stand for a table that has only this key."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


def require_distinct(texts: Sequence[str], thing: str) -> None:
    """Refuse a list that names one level twice, however it is spelt."""
    seen = set()
    for text in texts:
        if level_key(text) in seen:
            raise ValueError(f"the {thing} {quoted(text)} is listed twice.")
        seen.add(level_key(text))


def require_increasing(section: Section, low: str, high: str) -> None:
    """Refuse two keys whose values are the wrong way round."""
    values = getattr(section, low), getattr(section, high)
    if None not in values and values[0] >= values[1]:
        raise ValueError(f"`{low}` must be less than `{high}`.")
