"""What is done to a table by its id column: filling in merged cells, and joining other tables."""

from collections.abc import Iterator, Sequence

import polars as pl

from app.errors import InputError, listed, quoted
from app.tables.names import is_numeral, level_key, name_key, tidy
from app.tables.results import ABSENT, MISSING_TEXTS
from app.tables.source import ROW, Codebook, Source, as_written

_MANY_BLANK = 0.25
_EXAMPLES = 3


def are_merged_cells(ids: pl.Series) -> bool:
    """Whether ids stand only in each patient's first row: none repeats, and many are blank."""
    is_blank = ids.str.strip_chars() == ""
    given = ids.filter(~is_blank)
    return (
        len(given) > 1
        and not is_blank[0]
        and is_blank.sum() >= _MANY_BLANK * len(ids)
        and given.n_unique() == len(given)
    )


def filled_down(ids: pl.Series, before: str = "") -> pl.Series:
    """Give each blank cell the id above it. ``before`` is the one above the first."""
    return ids.str.strip_chars().replace("", None).fill_null(strategy="forward").fill_null(before)


def with_filled_ids(source: Source, id_column: str) -> Source:
    """Fill the id column down, if its first rows look like merged cells."""
    if len(found := _positions(source, id_column)) != 1:
        return source
    first = next(source.chunks(found), None)
    if first is None or not are_merged_cells(first.to_series()):
        return source

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        last = ""
        for chunk in source.chunks(positions):
            if found[0] in positions:
                ids = filled_down(chunk.to_series(positions.index(found[0])), last)
                last = ids[-1]
                yield chunk.with_columns(ids)
            else:
                yield chunk

    message = (
        f"{quoted(id_column)} is blank in many rows and never repeats, as with merged cells. Each "
        "blank is taken for the patient above it. If that is wrong, give every row its id."
    )
    return source._replace(chunks=chunks, cautions=(*source.cautions, ("filled_ids", message)))


def joined(
    main: Source, name: str, other: Source, other_name: str, id_column: str | None
) -> Source:
    """Add to each row the columns of the other table's row that has its id."""
    key = _common_id(main, name, other, other_name, id_column)
    (id_at,), (other_id_at,) = _positions(main, key), _positions(other, key)
    flat = (at for at, header in enumerate(other.headers) if header not in other.nested)
    added = [at for at in flat if at != other_id_at]
    if not (parts := list(other.chunks(read := sorted([other_id_at, *added])))):
        raise InputError(f"{other_name} has a header but no rows.")
    table, other_id_at = pl.concat(parts), read.index(other_id_at)
    table = table.filter(_keys(table.to_series(other_id_at)) != "")
    keys = _keys(table.to_series(other_id_at))
    _refuse_repeats(table, other_id_at, keys, other_name)
    ids = pl.concat([pl.Series(dtype=pl.String), *(c.to_series() for c in main.chunks([id_at]))])
    cautions = _unmatched(ids, name, table.to_series(other_id_at), other_name, key)
    n_main, rows = len(main.headers), pl.int_range(len(keys), eager=True)

    def chunks(positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        own = sorted({id_at, *(at for at in positions if at < n_main)})
        for chunk in main.chunks(own):
            matches = _keys(chunk.to_series(own.index(id_at))).replace_strict(
                keys, rows, default=None, return_dtype=pl.Int64
            )
            cells = (
                chunk.to_series(own.index(at))
                if at < n_main
                else table.to_series(read.index(added[at - n_main])).gather(matches).fill_null("")
                for at in positions
            )
            yield pl.DataFrame([*(c.alias(str(k)) for k, c in enumerate(cells)), chunk[ROW]])

    def codebook(at: int) -> Codebook:
        return main.codebook(at) if at < n_main else other.codebook(added[at - n_main])

    return Source(
        [*main.headers, *(other.headers[at] for at in added)],
        chunks,
        main.has_typed_numbers and other.has_typed_numbers,
        main.is_semicolon_separated or other.is_semicolon_separated,
        (*main.notes, *other.notes),
        codebook,
        joined_by=key,
        nested=main.nested,
        cautions=(*main.cautions, *cautions),
    )


def _positions(source: Source, column: str) -> list[int]:
    alike = [at for at, header in enumerate(source.headers) if name_key(header) == name_key(column)]
    return [at for at in alike if tidy(source.headers[at]) == column] or alike


def _keys(ids: pl.Series) -> pl.Series:
    """Ids as they are compared, without regard to letter case. No id is ""."""
    keys = as_written(ids.str.strip_chars()).str.to_lowercase()
    return keys.replace([*MISSING_TEXTS, ABSENT], "")


def _common_id(main: Source, name: str, other: Source, other_name: str, wanted: str | None) -> str:
    """The column to join by, which must be the only one that the tables share."""
    known = set(map(name_key, main.headers)) - {""}
    shared = [tidy(header) for header in other.headers if name_key(header) in known]
    if wanted is None and len(shared) != 1:
        raise InputError(
            f"{name} and {other_name} must share one column, the id, and share "
            f"{listed(shared) or 'none'}. Give the id one name in both, and any others two."
        )
    key = wanted or shared[0]
    for source, file_name in ((main, name), (other, other_name)):
        if len(_positions(source, key)) != 1:
            has = listed([tidy(header) for header in source.headers if header])
            raise InputError(
                f"{file_name} needs one column {quoted(key)} to join by. It has {has}."
            )
    if clashing := [header for header in shared if name_key(header) != name_key(key)]:
        raise InputError(
            f"{other_name} cannot be joined: {name}, or a table joined before, has "
            f"{listed(clashing)} too. Rename or remove such a column in one of them."
        )
    return key


def _refuse_repeats(table: pl.DataFrame, id_at: int, keys: pl.Series, name: str) -> None:
    if (is_repeated := keys.is_duplicated()).any():
        repeats = table.filter(keys == keys.filter(is_repeated)[0])
        rows = " and ".join(map(str, repeats[ROW].head(2)))
        raise InputError(
            f"{name} cannot be joined, since it must have one row for each id. "
            f"{keys.filter(is_repeated).n_unique():,} ids are repeated, such as "
            f"{quoted(repeats.to_series(id_at)[0])} in rows {rows}."
        )


def _unmatched(
    ids: pl.Series, name: str, other_ids: pl.Series, other_name: str, column: str
) -> list[tuple[str, str]]:
    """Warn of rows that match nothing, and refuse ids such as 007 and 7, which may be one."""
    keys, other_keys = _keys(ids), _keys(other_ids)
    if not len(lost := keys.filter(~keys.is_in(other_keys.implode()))):
        return []
    distinct = lost.unique(maintain_order=True).to_list()
    by_number = {number: key for key in other_keys if is_numeral(number := level_key(key))}
    if near := [(key, by_number[n]) for key in distinct if (n := level_key(key)) in by_number]:
        raise InputError(
            f"{len(near):,} ids in {quoted(column)} are written in two ways, such as "
            f"{quoted(near[0][0])} in {name} and {quoted(near[0][1])} in {other_name}. A "
            "spreadsheet may have rewritten them as numbers. If they are the same patients, write "
            "them alike."
        )
    if len(lost) == len(keys):
        raise InputError(
            f"No id of {name}, such as {listed(distinct[:_EXAMPLES])}, is in {other_name}, which "
            f"has {listed(other_ids.head(_EXAMPLES).to_list()) or 'none'}."
        )
    message = (
        f"{len(lost):,} of {len(keys):,} rows of {name}, with {len(distinct):,} ids, match no row "
        f"of {other_name}. Its columns are missing for them."
    )
    return [("unmatched_rows", message)]
