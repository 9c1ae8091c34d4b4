"""Calling a running service."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote

import httpx
import numpy as np

from app.cli.files.source import Entry, Source, typical_patient
from app.datasets.patient_files import Patients
from app.errors import InputError
from app.models.catalog import VersionInfo
from app.models.prediction_arrays import PredictionArrays
from app.secrets import secret
from app.specs.spec import Spec
from engine.data import COMPARATORS
from engine.kernels import Floats

_BATCH_ROWS = 1000
RETRY_PAUSES = (0.5, 1, 2, 4, 8)
_TRANSIENT_STATUSES = (408, 429, 502, 503, 504)


class _TooLargeError(InputError):
    """The service takes only smaller batches."""


def connect(url: str) -> httpx.Client:
    """A client for the service, with the key in WRF_API_KEY if there is one."""
    key = (secret("WRF_API_KEY") or "").strip()
    if not (key.isascii() and key.isprintable()):
        raise InputError("WRF_API_KEY has characters that no key has.")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    try:
        return httpx.Client(base_url=url, headers=headers, timeout=httpx.Timeout(120, connect=10))
    except httpx.InvalidURL as error:
        raise InputError(f"--url is not a URL: {error}.") from None


def source_at(client: httpx.Client, name: str, version: str, request: dict[str, Any]) -> Source:
    """The version that a number or an alias now names."""
    path = f"v1/models/{quote(name, safe='')}"
    info = VersionInfo.model_validate(_call(client, "GET", path, params={"version": version}))

    spec = Spec.model_validate(info.lineage.spec)
    columns = [*info.features, *(info.history.summaries if info.history else ())]

    def predictions(patients: Patients, **options: Any) -> list[Entry]:
        bodies = [{"features": profile, **profile.given()} for profile in patients.profiles] or [
            {"features": {f.name: f.value(n) for f, n in zip(columns, row, strict=True)}}
            for row in patients.X.tolist()
        ]
        return list(_predict(client, info, bodies, request | options))

    def arrays(entries: Sequence[Entry]) -> PredictionArrays:
        return _to_arrays(entries, info.outcome.levels, request["confidence"] is not None)

    # The example is no patient. A server too old to know of recalibration counts nothing anyway.
    counts = "recalibration" in info.lineage.model_fields_set
    examples = predictions(
        typical_patient(spec, columns), **({"count_drift": False} if counts else {})
    )
    return Source(
        spec,
        info.outcome.type == "censored",
        columns,
        predictions,
        lambda patients: arrays(predictions(patients)),
        n_threads=1,
        example=examples[0],
        example_arrays=arrays(examples),
    )


def _to_arrays(
    entries: Sequence[Entry], labels: list[str] | None, has_intervals: bool
) -> PredictionArrays:
    """Convert the API's predictions back into arrays."""

    def number(value: Any) -> Any:
        return labels.index(value) if labels else value

    def table(key: str, cell: Callable[[Any], Any], *shape: int) -> Floats:
        cells = np.array([list(map(cell, entry[key])) for entry in entries], dtype=np.float64)
        return cells.reshape(len(entries), len(entries[0][key]), *shape)

    def ends(estimate: Entry) -> list[Any]:
        return [(estimate["confidence_interval"] or {}).get(end) for end in ("lower", "upper")]

    def identified(event: Entry) -> Any:
        return event["bounds"] if event["probability"] is None else [event["probability"]] * 2

    def widest(event: Entry) -> Any:
        return event["bounds"] or [event["probability"]] * 2

    def incidence(cause: Entry) -> Any:
        return [list(map(bounds, cause["probabilities"])) for bounds in (identified, widest)]

    n_thresholds = len(entries[0]["probabilities"])
    side_of = {comparator: side for side, comparator in COMPARATORS.items()}
    return PredictionArrays(
        table("quantiles", lambda quantile: number(quantile["value"])),
        table("quantiles", lambda quantile: side_of[quantile["comparator"]]).astype(np.int8),
        table("probabilities", identified, 2),
        table("probabilities", widest, 2),
        np.array([entry["effective_neighbours"] for entry in entries], dtype=np.float64),
        [entry["warnings"] for entry in entries],
        None if entries[0]["mean"] is None else np.array([entry["mean"] for entry in entries]),
        table("levels", lambda level: level["probability"]) if labels else None,
        None,
        table("quantiles", lambda q: list(map(number, ends(q))), 2) if has_intervals else None,
        table("probabilities", ends, 2) if has_intervals else None,
        table("causes", incidence, 2, n_thresholds, 2) if entries[0].get("causes") else None,
    )


def _predict(
    client: httpx.Client,
    info: VersionInfo,
    patients: Sequence[Mapping[str, Any]],
    request: dict[str, Any],
) -> Iterator[Entry]:
    """Predict by the version's number, so that a promotion midway changes nothing."""
    start, size = 0, _BATCH_ROWS
    while batch := patients[start : start + size]:
        body = {"patients": batch, **request}
        path = f"v1/models/{info.name}/predict/batch"
        try:
            answer = _call(client, "POST", path, params={"version": info.version}, json=body)
        except _TooLargeError:
            if len(batch) == 1:
                raise
            size = len(batch) // 2
            continue
        for entry in answer["predictions"]:
            if "error" in entry:  # Rows were checked here, by the same rules.
                raise InputError(f"The service refused a row: {entry['error']['detail']}")
            del entry["id"]
            yield entry
        start += len(batch)


def _call(client: httpx.Client, method: str, path: str, **arguments: Any) -> Any:
    try:
        response = _with_retries(client, method, path, arguments)
    except (httpx.HTTPError, ValueError) as error:
        raise InputError(f"The service at --url cannot be asked: {error}.") from None
    status = response.status_code
    try:
        document = response.json()
        if response.is_success:
            return document
        detail = document["detail"]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"--url answered {status}, but not as this service does.") from None
    hint = " Set WRF_API_KEY." if status == httpx.codes.UNAUTHORIZED else ""
    kind = _TooLargeError if status == 413 else InputError
    raise kind(f"The service answered {status}: {detail}{hint}")


def _with_retries(
    client: httpx.Client, method: str, path: str, arguments: dict[str, Any]
) -> httpx.Response:
    """Retry transient failures with back-off, which is safe because predicting is idempotent."""
    for pause in RETRY_PAUSES:
        try:
            response = client.request(method, path, **arguments)
            if response.status_code not in _TRANSIENT_STATUSES:
                return response
        except (httpx.NetworkError, httpx.RemoteProtocolError, httpx.ConnectTimeout) as error:
            is_first_call = method == "GET"
            if is_first_call and isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
                raise  # The URL is likelier wrong than the service restarting.
        time.sleep(pause)
    return client.request(method, path, **arguments)
