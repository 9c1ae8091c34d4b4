"""Predictions as the lines of a CSV or JSON Lines file."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray
from pydantic_core import to_json

from app.cli.files.source import Entry, Source
from app.datasets.encoding.encoder import REFUSED_FEATURES, outcome_kind
from app.datasets.patient_files import Patients
from app.errors import MAX_FAULTS_SHOWN, InputError, listed
from app.models.prediction_arrays import PredictionArrays
from app.problem import problem
from app.tables.results import format_number
from engine.kernels import Floats

_FORMULA = r"^(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r])"
_NEGATIVE_NUMBER = r"^-[0-9.]+(e[+-]?[0-9]+)?$"


class JsonLinesWriter:
    """Each line is the API's prediction, after the row's id and the columns that are kept."""

    header, rows_at_once = "", 1000

    def __init__(self, source: Source, id_column: str | None, kept: Sequence[str]) -> None:
        self._source, self._names = source, [*["id"] * bool(id_column), *kept]
        _check_kept(kept, [*["id"] * bool(id_column), *source.example, "error"])

    def lines(self, patients: Patients) -> str:
        """Predict a chunk of rows, and format it as JSON Lines."""
        answers = iter(self._source.predictions(patients) if len(patients.X) else ())
        carried, lines = [column.to_list() for column in patients.carried], []
        for at in range(len(patients.rows)):
            if faults := patients.faults.get(at):
                entry: Entry = {"error": problem(422, REFUSED_FEATURES, faults[:MAX_FAULTS_SHOWN])}
            else:
                entry = next(answers)
            first = {name: column[at] for name, column in zip(self._names, carried, strict=True)}
            lines.append(to_json({**first, **entry}) + b"\n")
        return b"".join(lines).decode()


class CsvWriter:
    """Writes a column for each estimate. A censored probability is blank, beside its bounds."""

    rows_at_once = 5000

    def __init__(self, source: Source, id_column: str | None, kept: Sequence[str]) -> None:
        self._source, self._outcome = source, outcome_kind(source.spec.outcome)
        self._names = [name for name, _ in self._columns(source.example_arrays)]
        _check_kept(kept, [*self._names, "error"])
        names = [*filter(None, [id_column]), *kept, *self._names, "error"]
        self.header = _as_csv(_escape(pl.Series([name])) for name in names)

    def lines(self, patients: Patients) -> str:
        """Predict a chunk of rows, and format it as CSV."""
        n_rows = len(patients.rows)
        errors = pl.Series([None] * n_rows, dtype=pl.String)
        if len(patients.X):
            columns = [column for _, column in self._columns(self._source.arrays(patients))]
        else:
            columns = [errors.clear()] * len(self._names)
        if refused := sorted(patients.faults):
            faults = (patients.faults[at][:MAX_FAULTS_SHOWN] for at in refused)
            errors = errors.scatter(refused, [" ".join(map(str, of_row)) for of_row in faults])
            indices = (errors.is_null().cum_sum().cast(pl.Int64) - 1).scatter(refused, None)
            columns = [column.gather(indices) for column in columns]
        return _as_csv([*map(_escape, patients.carried), *columns, errors])

    def _columns(self, arrays: PredictionArrays) -> Iterator[tuple[str, pl.Series]]:
        example, outcome = self._source.example, self._outcome
        for name in ("model", "version"):
            yield name, pl.repeat(str(example[name]), len(arrays.neighbours), eager=True)
        for j, quantile in enumerate(example["quantiles"]):
            name = f"q{quantile['level']}"
            values = arrays.quantiles[:, j] + 1j * arrays.censoring[:, j]
            yield name, _format_distinct(values, lambda v: outcome.text(v.real, int(v.imag)))
            for end, values in _ends(arrays.quantile_intervals, j):
                yield f"{name} confidence {end}", _format_distinct(values, outcome.value)
        for j, event in enumerate(example["probabilities"]):
            name, (least, most) = f"P({event['threshold']})", arrays.bounds[:, j].T
            is_known = least == most
            yield name, format_numbers(np.where(is_known, least, np.nan))
            if self._source.is_censored:
                yield f"{name} min", format_numbers(arrays.widest_bounds[:, j, 0])
                yield f"{name} max", format_numbers(arrays.widest_bounds[:, j, 1])
            for end, values in _ends(arrays.probability_intervals, j):
                yield f"{name} confidence {end}", format_numbers(np.where(is_known, values, np.nan))
        for k, cause in enumerate(outcome.spec.causes):
            for j, event in enumerate(example["probabilities"]):
                name = f"P({cause} {event['threshold']})"
                (least, most), widest = np.asarray(arrays.incidences)[:, k, :, j].transpose(1, 2, 0)
                yield name, format_numbers(np.where(least == most, least, np.nan))
                yield from zip(
                    (f"{name} min", f"{name} max"), map(format_numbers, widest), strict=True
                )
        if arrays.masses is not None:
            for label, masses in zip(outcome.spec.levels or (), arrays.masses.T, strict=True):
                yield f"P(={label})", format_numbers(masses)
        if arrays.means is not None:
            yield "mean", format_numbers(arrays.means)
        neighbours = np.array([round(n, 1) for n in arrays.neighbours.tolist()])
        yield "effective_neighbours", format_numbers(neighbours)
        messages = [" ".join(w["message"] for w in row) if row else None for row in arrays.warnings]
        yield "warnings", _escape(pl.Series(messages, dtype=pl.String))


Writer = CsvWriter | JsonLinesWriter


def _check_kept(kept: Sequence[str], reserved: Sequence[str]) -> None:
    if clashing := sorted(set(reserved) & set(kept)):
        advice = "the output has that name too. Rename the column."
        raise InputError(f"--keep cannot take {listed(clashing)}: {advice}")


def _ends(intervals: Floats | None, j: int) -> Iterable[tuple[str, Floats]]:
    return () if intervals is None else zip(("lower", "upper"), intervals[:, j].T, strict=True)


def _format_distinct(values: NDArray[Any], show: Callable[[Any], float | str | None]) -> pl.Series:
    """Format each distinct value once. Quantiles are training results, so few are distinct."""
    distinct, indices = np.unique(values, return_inverse=True)
    texts = [format_number(w) if isinstance(w, float) else w for w in map(show, distinct.tolist())]
    return _escape(pl.Series(texts, dtype=pl.String)).gather(indices)


def format_numbers(values: Floats) -> pl.Series:
    """As `format_number`, which polars differs from only where there is an exponent."""
    texts = pl.Series(values, nan_to_null=True).cast(pl.String).str.strip_suffix(".0")
    sizes = np.abs(values)
    if len(at := np.flatnonzero((sizes > 0) & (sizes < 1e-4) | (sizes >= 1e15))):
        texts = texts.scatter(at, list(map(format_number, values[at])))
    return texts


def _escape(cells: pl.Series) -> pl.Series:
    """Escape the cells that a spreadsheet would run as formulas (CSV injection)."""
    is_formula = cells.str.contains(_FORMULA) & ~cells.str.contains(_NEGATIVE_NUMBER)
    return ("'" + cells).zip_with(is_formula.fill_null(False), cells.replace("", None))


def _as_csv(columns: Iterable[pl.Series]) -> str:
    frame = pl.DataFrame([column.alias(str(j)) for j, column in enumerate(columns)])
    return frame.write_csv(include_header=False)
