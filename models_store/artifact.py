"""The artifact format: a folder of .npy arrays and a JSON manifest. Nothing in it is executed."""

import errno
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from models_store.errors import ArtifactError, UnavailableError
from models_store.mapping import map_array

FORMAT_VERSION = 3
"""Format 2 has the layout of format 1, plus arrays and details that a format 1 reader refuses."""
MANIFEST = "manifest.json"
_ARRAY_NAME = re.compile(r"[a-z][a-z0-9_.]{0,63}")


class Artifact(NamedTuple):
    """Named arrays, and the JSON that describes them."""

    arrays: Mapping[str, NDArray[Any]]
    details: dict[str, Any]


def write_artifact(folder: Path, artifact: Artifact) -> str:
    """Write an artifact durably into a new folder. Return its manifest's SHA-256."""
    folder.mkdir(parents=True)
    listing = {}
    for name, array in artifact.arrays.items():
        with _synced_file(folder / f"{name}.npy") as file:
            np.save(file, array, allow_pickle=False)
        listing[name] = {"shape": array.shape, "sha256": sha256_of(folder / f"{name}.npy")}
    manifest = {"format_version": FORMAT_VERSION, "details": artifact.details, "arrays": listing}
    with _synced_file(folder / MANIFEST) as file:
        file.write(json.dumps(manifest, indent=1, allow_nan=False).encode())
    _sync_folder(folder)
    _sync_folder(folder.parent)
    return sha256_of(folder / MANIFEST)


def read_artifact(folder: Path, manifest_sha256: str) -> Artifact:
    """Check an artifact's files against their checksums, and map its arrays read-only."""
    _verify(folder / MANIFEST, manifest_sha256)
    try:
        with _reading(folder / MANIFEST):
            manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format_version"] not in range(1, FORMAT_VERSION + 1):
            raise ArtifactError(
                f"it has format {manifest['format_version']!r}, and this program reads formats "
                f"up to {FORMAT_VERSION}. Upgrade wilcoxon-forest"
            )
        arrays = {name: _map(folder, name, entry) for name, entry in manifest["arrays"].items()}
        return Artifact(arrays, dict(manifest["details"]))
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise ArtifactError(f"{MANIFEST} is not a manifest") from error


def is_artifact_file(name: str) -> bool:
    """Whether an artifact could hold a file of this name, which is then safe in a path."""
    return name == MANIFEST or (name.endswith(".npy") and bool(_ARRAY_NAME.fullmatch(name[:-4])))


def sha256_of(path: Path) -> str:
    """A file's checksum."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _map(folder: Path, name: str, entry: Mapping[str, Any]) -> NDArray[Any]:
    if not _ARRAY_NAME.fullmatch(name):
        raise ArtifactError(f"{name!r} is not the name of an array")
    path = folder / f"{name}.npy"
    _verify(path, entry["sha256"])
    try:
        with _reading(path):
            array = map_array(path)
    except (ArtifactError, UnavailableError):
        raise
    except Exception as error:  # numpy's header parser raises many kinds.
        raise ArtifactError(f"{path.name} is not a plain array") from error
    if list(array.shape) != entry["shape"]:
        raise ArtifactError(f"{path.name} has another shape than the manifest gives")
    return array


def _verify(path: Path, sha256: str) -> None:
    with _reading(path):
        if sha256_of(path) != sha256:
            raise ArtifactError(f"{path.name} does not match its checksum")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM):  # No fault of the artifact.
            raise UnavailableError(
                f"This process has reached a limit ({error.strerror}). See `ulimit`."
            ) from error
        raise ArtifactError(f"{path.name} cannot be read ({error.strerror})") from error


@contextmanager
def _synced_file(path: Path) -> Iterator[BinaryIO]:
    with path.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
