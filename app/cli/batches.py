"""Predicting a whole file, here or at a running service."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from app.api.problems import problem
from app.cli import options, remote
from app.cli.terminal import note, progress_bars
from app.cli.writers import Entry, Layout, Writer
from app.datasets.patient_files import FilePatient, PatientFile, id_column_of
from app.datasets.summaries import Feature
from app.errors import MOST_FAULTS_SHOWN, Fault, InputError, quoted
from app.models.inputs import REFUSED_FEATURES
from app.models.model import Features, Model
from app.progress import silent
from app.specs.spec import Spec
from app.tables.files import DataFile, open_table


class Source(NamedTuple):
    """One version of a model, wherever it is."""

    spec: Spec
    is_censored: bool
    features: Sequence[Feature]
    predict: Callable[[Sequence[Features]], Iterator[Entry]]


def parse_request(
    quantiles: str | None, thresholds: str | None, confidence: float | None, *, cdf: bool
) -> dict[str, Any]:
    """The command's options, as the API's."""
    try:
        levels = None if quantiles is None else [float(part) for part in _parts(quantiles)]
    except ValueError:
        raise InputError(
            f"--quantiles takes levels such as 0.1,0.9, not {quoted(quantiles)}."
        ) from None
    texts = None if thresholds is None else _parts(thresholds)
    return {"quantiles": levels, "thresholds": texts, "confidence": confidence, "cdf": cdf}


@contextmanager
def open_source(
    name: str, version: str, url: str | None, request: dict[str, Any]
) -> Iterator[Source]:
    """The version, from the registry or from the service at ``url``."""
    if url is not None:
        with remote.connect(url) as client:
            info = remote.describe(client, name, version)
            yield Source(
                Spec.model_validate(info.lineage.spec),
                info.outcome.type == "censored",
                info.features,
                lambda patients: remote.predict(client, info, patients, request),
            )
        return
    with options.open_registry() as registry:
        model = Model.load(registry, registry.resolve(name, version))
        options.warn_if_retired(registry, name)
    question = model.question(**request)
    yield Source(
        model.details.spec,
        model.details.outcome_type == "censored",
        model.details.features,
        lambda patients: map(_entry, model.predict_each(patients, question)),
    )


def predict_file(
    source: Source, file: DataFile, keep: Sequence[str], writer: Callable[[Layout], Writer]
) -> None:
    """Write one entry for each row. If any row was refused, raise `InputError` at the end."""
    spec, faults, n_faults = source.spec, [], 0
    (example,) = source.predict([{feature.name: feature.typical for feature in source.features}])
    with open_table(file, list(spec.features), spec.id_column) as table, progress_bars() as bars:
        id_column = id_column_of(table, spec)
        layout = Layout(
            id_column,
            [name for name in dict.fromkeys(keep) if name != id_column],
            example,
            source.is_censored,
        )
        patients = PatientFile(table, spec, source.features, layout.carried)
        if patients.n_blank and not layout.carried:
            note(
                f"Warning: {patients.n_blank:,} empty rows are skipped, so the output is that "
                "much shorter."
            )
        if patients.n_not_picked:
            note(f"Warning: {patients.n_not_picked:,} rows are skipped by the spec's [where].")
        for remark in table.source.notes:
            note(f"Warning: {remark}")
        output = writer(layout)
        shows_bar = sys.stderr.isatty() and not sys.stdout.isatty()
        advance = (bars if shows_bar else silent)("Predicting", patients.n_rows)
        for chunk in patients.chunks():
            for patient, entry in zip(chunk, _entries(source, chunk), strict=True):
                output.write(patient.carried, entry)
                for error in entry["error"]["errors"] if "error" in entry else ():
                    n_faults += 1
                    if n_faults <= MOST_FAULTS_SHOWN:
                        column = quoted(error["field"].removeprefix("features."))
                        faults.append(
                            Fault(f"row {patient.row}, column {column}", error["message"])
                        )
            advance(len(chunk))
    sys.stdout.flush()
    if faults:
        raise InputError(f"Some rows of {table.name} were not predicted.", faults, n_faults)


def _entries(source: Source, chunk: list[FilePatient]) -> Iterator[Entry]:
    answers = source.predict([patient.features for patient in chunk if not patient.faults])
    for patient in chunk:
        yield (
            _entry(InputError(REFUSED_FEATURES, patient.faults))
            if patient.faults
            else next(answers)
        )


def _entry(answer: Entry | InputError) -> Entry:
    if isinstance(answer, InputError):
        return {"error": problem(422, answer.summary, answer.faults)}
    return answer


def _parts(text: str) -> list[str]:
    return [part for part in text.split(",") if part.strip()]
