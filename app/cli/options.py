"""Arguments and options that several commands share."""

import getpass
import os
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
        metavar="DATA",
        help="CSV, Excel, Parquet, JSON Lines, SAS, Stata or SPSS; - for standard input.",
    ),
]
Version = Annotated[
    str | None, Option(help="A number or an alias. Left out: production, or else the newest.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Html = Annotated[Path | None, Option(metavar="FILE", help="Also write the page.")]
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


def open_registry(timeout: float | None = None) -> "Registry":
    """The registry that the environment names. Its ``timeout`` gives way to the environment's."""
    from app.settings import Settings

    settings = Settings.from_environment()
    if timeout and "registry_timeout_seconds" not in settings.model_fields_set:
        settings = settings.model_copy(update={"registry_timeout_seconds": timeout})
    return settings.open_registry()


def warn_if_retired(registry: "Registry", name: str) -> None:
    """Say so, if a model that is being looked at was withdrawn."""
    from app.cli.terminal import note

    if name in registry.snapshot().retired:
        note(f"Warning: {name} is retired, and no server answers for it.")


def n_jobs(scheduler: str | None = None) -> int:
    """The threads that the environment allows. One job would never leave for a cluster."""
    from app.settings import Settings

    threads = Settings.from_environment().threads or -1
    return 2 if scheduler and threads == 1 else threads


def actor() -> str:
    """Who is running this command, for the records of aliases and keys."""
    try:
        return f"user {getpass.getuser()}"
    except (KeyError, OSError):  # A container may run under an id that has no name.
        return f"user id {os.getuid()}" if os.name == "posix" else "an unnamed user"
