"""`wrf predict`."""

import math
from enum import StrEnum
from typing import Annotated

from typer import Option

from app.cli import options


class Format(StrEnum):
    """How predictions are written."""

    CSV = "csv"
    JSONL = "jsonl"


@options.reads_file
def predict(
    reading: options.Reading,
    name: options.Name,
    data: options.Data,
    version: Annotated[str, Option(help="A version's number, or an alias.")] = "production",
    quantiles: Annotated[
        str | None, Option(help="The levels of the quantiles to predict, such as 0.1,0.9.")
    ] = None,
    thresholds: Annotated[
        str | None,
        Option(help="The thresholds whose probabilities are wanted, such as '<=200,<80'."),
    ] = None,
    confidence: Annotated[
        float | None,
        Option(
            help="Add confidence intervals at this level, such as 0.95. The model must have been "
            "trained with honest = true."
        ),
    ] = None,
    event_free_until: Annotated[
        float | None,
        Option(
            metavar="TIME",
            help="Predict for patients who are known to be free of the event at this time.",
        ),
    ] = None,
    horizon: Annotated[
        float | None,
        Option(
            metavar="TIME",
            help="How far ahead to predict, for a model that forecasts from a history.",
        ),
    ] = None,
    keep: Annotated[
        str, Option(metavar="COLUMNS", help="Columns to copy to the output, such as visit,date.")
    ] = "",
    output_format: Annotated[Format, Option("--format")] = Format.CSV,
    no_cdf: Annotated[bool, Option("--no-cdf", help="Leave the CDF out of jsonl.")] = False,
    url: Annotated[
        str | None,
        Option(help="Send the rows to the service at this URL. Its key is read from WRF_API_KEY."),
    ] = None,
) -> None:
    """Predict each row of a file, or each patient of a table of visits."""
    from app.cli.files import batches, writers
    from app.errors import InputError

    is_csv = output_format is Format.CSV
    request = batches.parse_request(quantiles, thresholds, confidence, cdf=not (is_csv or no_cdf))
    if event_free_until is not None:  # An older service knows no such field.
        request["event_free_until"] = event_free_until
    if horizon is not None:
        if not math.isfinite(horizon):
            raise InputError(f"--horizon must be a finite number, not {horizon}.")
        request["horizon"] = horizon
    writer = writers.CsvWriter if is_csv else writers.JsonLinesWriter
    kept = [name.strip() for name in keep.split(",") if name.strip()]
    with batches.open_source(name, version, url, request) as source:
        batches.predict_file(source, reading.file(data), kept, writer, horizon)
