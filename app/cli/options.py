"""Arguments and options that several commands share."""

import getpass
import os
from collections.abc import Callable
from enum import StrEnum
from functools import partial, wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from app.cli.terminal import note

if TYPE_CHECKING:
    from app.tables.files import DataFile
    from models_store import Registry


class Mark(StrEnum):
    """A decimal mark."""

    POINT = "point"
    COMMA = "comma"


_FORMATS = (
    "The data file, in CSV, Excel, Parquet, JSON Lines, R, SAS, Stata or SPSS format. Give - to "
    "read standard input."
)
_reading = partial(Option, rich_help_panel="Reading the file")

Name = Annotated[str, Argument(metavar="NAME", help="The model's name.")]
Data = Annotated[Path, Argument(metavar="DATA", help=_FORMATS)]
Version = Annotated[
    str | None,
    Option(
        help="A version's number, or an alias. The default is the version in production, or else "
        "the newest."
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Html = Annotated[
    Path | None, Option(metavar="FILE", help="Also write the result to this HTML file.")
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Grow the trees on the Dask cluster at this address. The data are sent to it.",
    ),
]


class Reading(NamedTuple):
    """The options that say how to read a file. Every `reads_file` command has each field."""

    decimal: Annotated[
        Mark | None,
        _reading(
            help="The decimal mark. It is needed only if the file has ambiguous numbers, such as "
            "1,250."
        ),
    ] = None
    encoding: Annotated[
        str | None, _reading(help="The text encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    ] = None
    sheet: Annotated[
        str | None,
        _reading(
            help="The sheet to read from a workbook, or the data frame to read from an .RData file."
        ),
    ] = None
    join: Annotated[
        list[Path] | None,
        _reading(
            metavar="FILE",
            help="Add the columns of a table that has one row for each patient. This can be "
            "repeated.",
        ),
    ] = None

    def file(self, path: Path) -> "DataFile":
        """The file at a path, to be read with these options."""
        from app.tables.files import DataFile

        marks: dict[Mark | None, Any] = {Mark.POINT: ".", Mark.COMMA: ",", None: None}
        return DataFile(path, marks[self.decimal], self.encoding, self.sheet, (*(self.join or ()),))


def reads_file(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `Reading` in place of a command's ``reading`` parameter."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        reading = Reading(*map(arguments.pop, Reading._fields))
        command(reading=reading, **arguments)

    others = [p for p in signature(command).parameters.values() if p.name != "reading"]
    run.__signature__ = Signature([*others, *signature(Reading).parameters.values()])  # type: ignore[attr-defined]
    return run


def open_registry(timeout: float | None = None) -> "Registry":
    """Open the registry that the environment names. A timeout set there overrides ``timeout``."""
    from app.settings import Settings

    settings = Settings.from_environment()
    if timeout and "registry_timeout_seconds" not in settings.model_fields_set:
        settings = settings.model_copy(update={"registry_timeout_seconds": timeout})
    return settings.open_registry()


def warn_if_retired(registry: "Registry", name: str) -> None:
    """Warn if the model has been retired."""
    if name in registry.snapshot().retired:
        note(f"Warning: {name} is retired, and no server answers for it.")


def n_jobs(scheduler: str | None = None) -> int:
    """The threads that the environment allows; two for a cluster, as joblib keeps one job here."""
    from app.settings import Settings

    threads = Settings.from_environment().threads or -1
    return 2 if scheduler and threads == 1 else threads


def actor() -> str:
    """Who is running this command, for the records of aliases and keys."""
    try:
        return f"user {getpass.getuser()}"
    except (KeyError, OSError):  # A container may run under an id that has no name.
        return f"user id {os.getuid()}" if os.name == "posix" else "an unnamed user"
