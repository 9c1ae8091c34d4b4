"""Predicting a whole file, here or at a running service."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any

from app.cli import options
from app.cli.files.source import Source, typical_patient
from app.cli.files.writers import Writer
from app.cli.terminal import progress_bars, warn
from app.datasets.encoding.encoder import NO_HISTORY
from app.datasets.encoding.history import HistoryEncoder
from app.datasets.patient_files import PatientFile, Patients, id_column_of
from app.datasets.visit_files import VisitFile
from app.errors import MAX_FAULTS_SHOWN, Fault, InputError, quoted
from app.models.model import Model
from app.progress import silent
from app.tables.files import DataFile, open_table
from engine.kernels import n_threads


def parse_request(
    quantiles: str | None, thresholds: str | None, confidence: float | None, *, cdf: bool
) -> dict[str, Any]:
    """Convert the command's options to those of an API request."""
    try:
        levels = None if quantiles is None else [float(part) for part in _parts(quantiles)]
    except ValueError:
        message = f"--quantiles takes levels such as 0.1,0.9, not {quoted(quantiles)}."
        raise InputError(message) from None
    texts = None if thresholds is None else _parts(thresholds)
    return {"quantiles": levels, "thresholds": texts, "confidence": confidence, "cdf": cdf}


@contextmanager
def open_source(
    name: str, version: str, url: str | None, request: dict[str, Any]
) -> Iterator[Source]:
    """The version, from the registry or from the service at ``url``."""
    if url is not None:
        from app.cli.files import remote

        with remote.connect(url) as client:
            yield remote.source_at(client, name, version, request)
        return
    with options.open_registry() as registry:
        model = Model.load(registry, registry.resolve(name, version))
        options.warn_if_retired(registry, name)
    question, details = model.question(**request), model.details
    typical = typical_patient(details.spec, details.columns).X
    yield Source(
        details.spec,
        details.outcome_type == "censored",
        details.columns,
        lambda patients: model.predict_rows(patients.X, question),
        lambda patients: model.predict_arrays(patients.X, question),
        n_threads(options.n_jobs()),
        model.predict_rows(typical, question)[0],
        model.predict_arrays(typical, question),
    )


def predict_file(
    source: Source, file: DataFile, keep: Sequence[str], writer: type[Writer], horizon: float | None
) -> None:
    """Write an entry for each row or patient. If any is refused, raise `InputError` at the end."""
    _check_horizon(source, horizon)
    spec, n_faults = source.spec, 0
    faults: list[Fault] = []
    opened = open_table(
        file, list(spec.features), spec.id_column, spec.sources(), fills_ids=bool(spec.history)
    )
    with opened as table, progress_bars() as bars:
        id_column = id_column_of(table, spec)
        kept = [name for name in dict.fromkeys(keep) if name != id_column]
        output = writer(source, id_column, kept)
        arguments = table, spec, source.columns, [*filter(None, [id_column]), *kept]
        patients = VisitFile(*arguments, horizon) if spec.history else PatientFile(*arguments)
        for warning in patients.warnings():
            warn(warning)
        sys.stdout.write(output.header)
        shows_bar = sys.stderr.isatty() and not sys.stdout.isatty()
        advance = (bars if shows_bar else silent)("Predicting", patients.n_rows)
        chunks = patients.chunks(output.rows_at_once)
        for chunk, text in _in_order(output.lines, chunks, source.n_threads):
            sys.stdout.write(text)
            for at, row_faults in sorted(chunk.faults.items()):
                n_faults += len(row_faults)
                for field, message in row_faults[: MAX_FAULTS_SHOWN - len(faults)]:
                    column = field.removeprefix("features.")
                    where = field if column == field else f"column {quoted(column)}"
                    row = "the patient of row" if spec.history else "row"
                    faults.append(Fault(f"{row} {chunk.rows[at]}, {where}", message))
            advance(len(chunk.rows))
    sys.stdout.flush()
    if faults:
        raise InputError(f"Some rows of {table.name} were not predicted.", faults, n_faults)


def _check_horizon(source: Source, horizon: float | None) -> None:
    spec, reason = source.spec, None if horizon is None else NO_HISTORY
    if spec.history:
        ends = spec.history.horizon or ()
        is_needed = horizon is not None or (len(set(ends)) > 1 and not spec.outcome.is_time)
        reason = (
            HistoryEncoder(spec, source.columns).why_not_horizon(horizon) if is_needed else None
        )
    if reason:
        raise InputError("The request cannot be answered.", [Fault("--horizon", reason)])


def _in_order(
    work: Callable[[Patients], str], chunks: Iterator[Patients], n_threads: int
) -> Iterator[tuple[Patients, str]]:
    """Work on several chunks at once, but read only a few ahead of what has been written."""
    with ThreadPoolExecutor(n_threads) as threads:
        started = ((chunk, threads.submit(work, chunk)) for chunk in chunks)
        ahead = deque(islice(started, n_threads + 1))
        while ahead:
            chunk, lines = ahead.popleft()
            ahead.extend(islice(started, 1))
            yield chunk, lines.result()


def _parts(text: str) -> list[str]:
    return [part for part in text.split(",") if part.strip()]
