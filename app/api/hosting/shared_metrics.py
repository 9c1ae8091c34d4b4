"""Multiprocess metrics in memory-mapped files, so that any worker can report those of all.

prometheus-client keeps such values only in their files, and loses them when something cleans the
temporary folder. These are kept in memory too, so that a deleted file can be rewritten.
"""

import os
import threading
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, multiprocess, values
from prometheus_client.mmap_dict import MmapedDict, mmap_key

FOLDER_VARIABLE = "PROMETHEUS_MULTIPROC_DIR"


class _File:
    """The file that holds one process's values of one metric type."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._mapped = self._open()
        self.values = {key: value for key, value, _ in self._mapped.read_all_values()}

    def write(self, key: str, amount: float, *, adds: bool) -> None:
        with self._lock:
            value = self.values[key] = amount + (self.values.get(key, 0.0) if adds else 0.0)
            self._mapped.write_value(key, value, 0.0)

    def restore(self) -> None:
        with self._lock:
            if not self._path.exists():
                lost, self._mapped = self._mapped, self._open()
                lost.close()
                for key, value in self.values.items():
                    self._mapped.write_value(key, value, 0.0)

    def _open(self) -> Any:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        return MmapedDict(str(self._path))  # type: ignore[no-untyped-call]


class _Value:
    """One metric value, with the interface of prometheus-client's `ValueClass`."""

    _multiprocess = True

    def __init__(self, kind: str, *names: Any, multiprocess_mode: str = "", **_: Any) -> None:
        prefix = f"{kind}_{multiprocess_mode}" if kind == "gauge" else kind
        path = Path(os.environ[FOLDER_VARIABLE], f"{prefix}_{os.getpid()}.db")
        with _files_lock:
            self._file = _files[path] = _files.get(path) or _File(path)
        self._key = mmap_key(*names)
        self.inc(0.0)

    def inc(self, amount: float) -> None:
        self._file.write(self._key, amount, adds=True)

    def set(self, value: float, timestamp: float | None = None) -> None:
        self._file.write(self._key, value, adds=False)

    def get(self) -> float:
        return float(self._file.values[self._key])


_files: dict[Path, _File] = {}
_files_lock = threading.Lock()


def share() -> CollectorRegistry | None:
    """With several workers, share all later metrics, and return a registry that collects them."""
    if not (folder := os.environ.get(FOLDER_VARIABLE)):
        return None
    values.ValueClass = _Value
    Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    all_workers = CollectorRegistry()
    multiprocess.MultiProcessCollector(all_workers)  # type: ignore[no-untyped-call]
    return all_workers


def restore() -> None:
    """Write this worker's files again, if they were removed."""
    for file in list(_files.values()):
        file.restore()
