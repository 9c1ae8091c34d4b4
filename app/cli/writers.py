"""Predictions as CSV or JSON Lines, on standard output."""

import csv
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic_core import to_json

from app.errors import InputError, listed
from app.tables.results import format_number

Entry = Mapping[str, Any]
"""A prediction, or `{"error": problem}`."""

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9.]+(?:e[+-]?[0-9]+)?")


class Layout(NamedTuple):
    """What decides the columns."""

    id_column: str | None
    kept: Sequence[str]
    example: Entry
    is_censored: bool

    @property
    def carried(self) -> list[str]:
        """The file's columns that come first."""
        return [*filter(None, [self.id_column]), *self.kept]

    def check_kept(self, own: Iterable[str]) -> None:
        """Refuse to write two columns of one name."""
        if clashing := sorted(set(own) & set(self.kept)):
            raise InputError(
                f"--keep cannot take {listed(clashing)}: the output has that name too. Rename the "
                "column."
            )


class JsonLinesWriter:
    """Each line is the API's prediction, after the row's id and the columns that are kept."""

    def __init__(self, layout: Layout) -> None:
        own = ["id"] if layout.id_column else []
        layout.check_kept([*own, *layout.example, "error"])
        self._names = [*own, *layout.kept]

    def write(self, carried: Sequence[str | None], entry: Entry) -> None:
        """Write one row."""
        line = to_json({**dict(zip(self._names, carried, strict=True)), **entry})
        sys.stdout.write(line.decode() + "\n")


class CsvWriter:
    """One column for each figure. A probability that limits hide is blank, between its bounds."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._csv = layout, csv.writer(sys.stdout, lineterminator="\n")
        self._names = [name for name, _ in self._figures(layout.example)]
        layout.check_kept([*self._names, "warnings", "error"])
        self._write(layout.carried, [*self._names, "warnings", "error"])

    def write(self, carried: Sequence[str | None], entry: Entry) -> None:
        """Write one row."""
        if "error" in entry:
            reasons = (
                f"{error['field']}: {error['message']}" for error in entry["error"]["errors"]
            )
            self._write(carried, [None] * (len(self._names) + 1) + [" ".join(reasons)])
            return
        warnings = " ".join(warning["message"] for warning in entry["warnings"])
        self._write(carried, [*(figure for _, figure in self._figures(entry)), warnings, None])

    def _figures(self, prediction: Entry) -> Iterator[tuple[str, Any]]:
        yield "model", prediction["model"]
        yield "version", prediction["version"]
        for quantile in prediction["quantiles"]:
            yield f"q{quantile['level']}", quantile["text"]
            yield from _confidence_interval(f"q{quantile['level']}", quantile)
        for event in prediction["probabilities"]:
            name, probability = f"P({event['threshold']})", event["probability"]
            yield name, probability
            if self._layout.is_censored:
                bounds = event["bounds"] or (probability, probability)
                yield from zip((f"{name} min", f"{name} max"), bounds, strict=True)
            yield from _confidence_interval(name, event)
        for level in prediction["levels"] or ():
            yield f"P(={level['level']})", level["probability"]
        if prediction["mean"] is not None:
            yield "mean", prediction["mean"]
        yield "effective_neighbours", prediction["effective_neighbours"]

    def _write(self, carried: Sequence[str | None], cells: list[Any]) -> None:
        self._csv.writerow(map(_inert, [*carried, *cells]))


Writer = CsvWriter | JsonLinesWriter


def _confidence_interval(name: str, estimate: Entry) -> Iterator[tuple[str, Any]]:
    if "confidence_interval" in estimate:
        ends = estimate["confidence_interval"] or {}
        yield from ((f"{name} confidence {end}", ends.get(end)) for end in ("lower", "upper"))


def _inert(cell: Any) -> Any:
    """A cell that a spreadsheet shows as it is, and does not run as a formula."""
    if isinstance(cell, float):
        return format_number(cell)
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell
