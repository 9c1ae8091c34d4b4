"""Where artifacts are kept: a folder, or an object store with checked local copies."""

import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from models_store.artifact import Artifact, is_artifact_file, read_artifact, write_artifact
from models_store.errors import ArtifactError, RegistryError, UnavailableError

_ARTIFACT_ID = re.compile(r"[0-9a-f]{32}")


class FolderStorage:
    """Artifacts in a local folder, each under a random id that is never used again."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def put(self, artifact: Artifact) -> tuple[str, str]:
        """Store an artifact whole or not at all. Return its id and its manifest's SHA-256."""
        artifact_id = uuid.uuid4().hex
        try:
            return artifact_id, write_artifact(self.root / artifact_id, artifact)
        except BaseException as error:
            shutil.rmtree(self.root / artifact_id, ignore_errors=True)
            if isinstance(error, OSError):
                cause = error.strerror or f"{error}; the disk may be full"
                raise UnavailableError(f"Cannot write to {self.root}: {cause}.") from error
            raise

    def get(self, artifact_id: str, manifest_sha256: str) -> Artifact:
        """The checked artifact, mapped from `root`."""
        return read_artifact(self.root / artifact_id, manifest_sha256)

    def remove(self, artifact_id: str) -> None:
        """Delete an artifact. Processes that have it mapped keep their copy."""
        shutil.rmtree(self.root / artifact_id, ignore_errors=True)

    def ages(self) -> dict[str, float]:
        """The seconds since each artifact was last written to, by id."""
        folders = (path for path in self.root.glob("*") if _ARTIFACT_ID.fullmatch(path.name))
        return {folder.name: time.time() - folder.stat().st_mtime for folder in folders}


class ObjectStorage(FolderStorage):
    """Artifacts in an S3-compatible store. `root` holds this machine's copies."""

    def __init__(self, url: str, root: Path) -> None:
        import fsspec

        super().__init__(root)
        self._url = url
        patience = {"connect_timeout": 5, "read_timeout": 30, "retries": {"max_attempts": 2}}
        try:
            self._files, prefix = fsspec.url_to_fs(
                url, use_listings_cache=False, skip_instance_cache=True, config_kwargs=patience
            )
        except ImportError:
            raise RegistryError("S3 needs wilcoxon-forest's `s3` extra.") from None
        self._prefix = prefix.rstrip("/")

    def put(self, artifact: Artifact) -> tuple[str, str]:
        """Write the local copy, then upload it."""
        artifact_id, manifest_sha256 = super().put(artifact)
        try:
            with self._explained():
                for path in (self.root / artifact_id).iterdir():
                    self._files.put_file(str(path), f"{self._prefix}/{artifact_id}/{path.name}")
        except BaseException:
            super().remove(artifact_id)
            raise
        return artifact_id, manifest_sha256

    def get(self, artifact_id: str, manifest_sha256: str) -> Artifact:
        """The local copy, fetched anew if it is absent or fails its checks."""
        with self._explained():
            self.root.mkdir(parents=True, exist_ok=True)
            with FileLock(self.root / f"{artifact_id}.lock"):  # Workers share one download.
                try:
                    return super().get(artifact_id, manifest_sha256)
                except ArtifactError:
                    self._download(artifact_id)
                return super().get(artifact_id, manifest_sha256)

    def remove(self, artifact_id: str) -> None:
        """Delete an artifact from the store, and this machine's copy."""
        with self._explained():
            for path in self._files.find(f"{self._prefix}/{artifact_id}"):
                self._files.rm_file(path)
        super().remove(artifact_id)

    def ages(self) -> dict[str, float]:
        """The seconds since each artifact was last written to, here or in the store."""
        ages = super().ages()
        with self._explained():
            objects: dict[str, Any] = self._files.find(self._prefix, detail=True)
        for path, facts in objects.items():
            artifact_id = path.removeprefix(f"{self._prefix}/").partition("/")[0]
            if _ARTIFACT_ID.fullmatch(artifact_id):
                age = time.time() - facts["LastModified"].timestamp()
                ages[artifact_id] = min(age, ages.get(artifact_id, age))
        return ages

    def _download(self, artifact_id: str) -> None:
        super().remove(artifact_id)  # Overwriting a file would crash whoever has it mapped.
        (self.root / artifact_id).mkdir()
        for path in self._files.find(f"{self._prefix}/{artifact_id}"):
            name = path.rpartition("/")[2]
            if is_artifact_file(name):
                self._files.get_file(path, str(self.root / artifact_id / name))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except RegistryError:
            raise
        except Exception as error:  # s3fs lets botocore's and aiohttp's own errors through.
            raise UnavailableError(f"The store {self._url} cannot be used: {error}") from error


def open_storage(url: str, copies: Path) -> FolderStorage:
    """The storage at a path, a file:// URL or an s3:// URL. ``copies`` serves only the last."""
    scheme, is_url, path = url.partition("://")
    if not is_url or scheme == "file":
        return FolderStorage(Path(path or url))
    if scheme != "s3":
        raise RegistryError(f"Artifacts go in a folder or at an s3:// URL, not at {scheme}://.")
    return ObjectStorage(url, copies)
