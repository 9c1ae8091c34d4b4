"""Arguments and options that several commands share."""

import getpass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from app.tables.files import DataFile
    from models_store import Registry


class Mark(StrEnum):
    """A decimal mark."""

    POINT = "point"
    COMMA = "comma"


_READING = "Reading the file"

Name = Annotated[str, Argument(metavar="NAME", help="The model's name.")]
Data = Annotated[
    Path,
    Argument(
        metavar="DATA", help="A CSV, TSV, xlsx, Parquet or JSON Lines file; - for standard input."
    ),
]
Version = Annotated[
    str | None, Option(help="A number or an alias. Left out: production, or else the newest.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Grow trees on this Dask cluster, which gets the data."),
]
Decimal = Annotated[
    Mark | None,
    Option(help="The decimal mark, where 1,250 could be either.", rich_help_panel=_READING),
]
Encoding = Annotated[
    str | None,
    Option(help="For text that is not UTF-8, UTF-16 or Windows-1252.", rich_help_panel=_READING),
]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.", rich_help_panel=_READING)]


def data_file(
    path: Path, decimal: Mark | None, encoding: str | None, sheet: str | None
) -> "DataFile":
    """A file, with the options that say how to read it."""
    from app.tables.files import DataFile

    marks: dict[Mark | None, Any] = {Mark.POINT: ".", Mark.COMMA: ",", None: None}
    return DataFile(path, marks[decimal], encoding, sheet)


def open_registry() -> "Registry":
    """The registry that the environment names."""
    from app.settings import Settings

    return Settings.from_environment().open_registry()


def n_jobs(scheduler: str | None = None) -> int:
    """The threads that the environment allows. One job would never leave for a cluster."""
    from app.settings import Settings

    threads = Settings.from_environment().threads or -1
    return 2 if scheduler and threads == 1 else threads


def actor() -> str:
    """Who is running this command, for the history of aliases."""
    try:
        return f"user {getpass.getuser()}"
    except (KeyError, OSError):  # A container may run under an id that has no name.
        return "an unnamed user"
