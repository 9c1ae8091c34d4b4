"""Files whose values carry their own types: Parquet and JSON Lines."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from app.errors import InputError, odd_character, quoted
from app.tables.results import ABSENT
from app.tables.sizes import check_size
from app.tables.source import COULD_BE_THOUSANDS, ROW, Source, as_typed, chunk_rows

COMMENT = re.compile(r"\s*(?://|#|/\*)")


def open_parquet(path: Path) -> Source:
    """Open a Parquet file. A float32 becomes the decimal that it prints as."""
    try:
        frame = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        schema, n_rows = frame.collect_schema(), frame.select(pl.len()).collect().item()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise _not_parquet(path, error) from error
    check_size(path, n_rows=n_rows, n_columns=len(schema))

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        for at in positions:
            if schema.dtypes()[at].is_nested():
                name = schema.names()[at]
                raise InputError(f"The column {quoted(name)} holds lists, not values.")
        cells = {at: pl.nth(at).cast(pl.String).fill_null("") for at in positions}
        texts = frame.select(
            as_typed(c) if schema.dtypes()[at].is_numeric() else c for at, c in cells.items()
        )
        size = 4 * chunk_rows(len(positions))
        try:
            for start in range(0, n_rows, size):
                chunk = texts.slice(start, size).collect()
                yield chunk.with_columns((pl.int_range(pl.len()) + start + 1).alias(ROW))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise _not_parquet(path, error) from error

    nested = tuple(name for name, kind in schema.items() if kind.is_nested())
    return Source(schema.names(), chunks, has_typed_numbers=True, nested=nested)


def open_json_lines(path: Path, encoding: str, id_column: str | None) -> Source:
    """Open a file of flat objects, or of the API's `{"id": ..., "features": {...}}`."""
    keys: dict[str, None] = {}
    for _, record in _records(path, encoding, id_column):
        keys.update(dict.fromkeys(record))
        check_size(path, n_columns=len(keys))
    headers = list(keys)

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        records = _records(path, encoding, id_column)
        while batch := list(islice(records, chunk_rows(len(headers)))):
            columns = {
                str(at): [_text(record.get(headers[at], ABSENT)) for _, record in batch]
                for at in positions
            }
            yield pl.DataFrame({**columns, ROW: [number for number, _ in batch]})

    return Source(headers, chunks, has_typed_numbers=True)


def _not_parquet(path: Path, error: BaseException) -> InputError:
    cause = str(error).partition("\n")[0]
    return InputError(f"{path.name} cannot be read as Parquet: {cause}")


def _records(path: Path, encoding: str, id_column: str | None) -> Iterator[tuple[int, Any]]:
    with path.open(encoding=encoding) as file:
        for number, line in enumerate(file, start=1):
            if not line.strip():
                continue
            try:
                record = json.loads(line, parse_float=_typed, parse_int=str, parse_constant=str)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise InputError(
                    f"Row {number} of {path.name} is not one whole JSON object. {_why_not(line)}"
                )
            if isinstance(record.get("features"), dict):
                record = {id_column or "id": record.get("id"), **record["features"]}
            yield number, record


def _why_not(line: str) -> str:
    if COMMENT.match(line):
        return "This line is a comment, and JSON has none: remove it."
    if line.strip() in ("{", "[") or line.lstrip().startswith("["):
        return "JSON Lines has one object on each line, with no list around them: jq -c '.[]' FILE"
    try:
        json.loads(line)
    except json.JSONDecodeError as error:
        return f"At character {error.pos + 1}: {error.msg}.{odd_character(line[error.pos :][:1])}"
    except (ValueError, RecursionError):
        pass
    return 'Each line must be like {"age": 40}.'


def _typed(number: str) -> str:
    """Mark one JSON number as typed, as `as_typed` does for a column."""
    return f"{number}e0" if re.match(COULD_BE_THOUSANDS, number) else number


def _text(value: object) -> str:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return "" if value is None else json.dumps(value)
