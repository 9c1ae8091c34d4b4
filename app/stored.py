"""Reading stored records, some of which a later release may have written before a rollback."""

import logging
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from models_store import ArtifactError

Schema = TypeVar("Schema", bound=BaseModel)
Row = TypeVar("Row")
log = logging.getLogger("wrf")


def parse_stored(schema: type[Schema], document: dict[str, Any], name: object) -> Schema:
    """Validate a stored record, or raise `ArtifactError`."""
    try:
        return schema.model_validate(document)
    except ValidationError:
        raise ArtifactError(
            f"This release cannot read {name}. If a later one wrote it, upgrade wilcoxon-forest."
        ) from None


def parse_each(rows: Iterable[Row], parse: Callable[[Row], Schema]) -> list[Schema]:
    """Parse the rows that can be parsed, and log the others, so that one cannot spoil a list."""
    parsed = []
    for row in rows:
        try:
            parsed.append(parse(row))
        except ArtifactError as error:
            log.warning("%s It is left out of this list.", error)
    return parsed
