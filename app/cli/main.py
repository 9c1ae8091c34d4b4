"""The `wrf` command."""

import atexit
import gc
import io
import os
import sys
from importlib import metadata
from typing import Annotated

from typer import Exit, Option, Typer

from app.cli import administration, models, monitoring, predicting, reporting, serving, training
from app.cli.terminal import note, say

wrf = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    serving.demo,
    training.init,
    training.train,
    reporting.report,
    reporting.evaluate,
    monitoring.drift,
    monitoring.recalibrate,
    predicting.predict,
    serving.serve,
):
    wrf.command()(command)
models.commands.command()(reporting.compare)
wrf.add_typer(models.commands, name="models")
wrf.add_typer(administration.keys, name="keys")
wrf.add_typer(administration.db, name="db")


def _show_version(is_asked: bool) -> None:
    if is_asked:
        say(f"wilcoxon-forest {metadata.version('wilcoxon-forest')}")
        raise Exit


@wrf.callback()
def _describe(
    _version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Predict a patient's whole outcome distribution with Wilcoxon random forests."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A refusal is a message and the exit status 1; only a bug is a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    # BLAS would start a thread for each of the host's cores, whatever a container's quota, and
    # the engine uses it on one. joblib and polars read the quota themselves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if (threads := os.environ.get("WRF_THREADS", "")).isdecimal() and int(threads):
        os.environ.setdefault("POLARS_MAX_THREADS", threads)
    if arguments is None:  # This process is ours, and most of a short command's time is importing.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)  # Exiting then skips a last collection.
    try:
        wrf(arguments, prog_name="wrf")
    except Exception as error:
        from app.errors import InputError
        from engine import ForestError
        from models_store import RegistryError

        if not isinstance(error, InputError | ForestError | RegistryError | OSError):
            raise
        if isinstance(error, OSError) and error.filename:
            note(f"Error: {error.filename}: {error.strerror}.")
        else:
            note(f"Error: {error}")
        raise SystemExit(1) from None
