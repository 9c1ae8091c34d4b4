"""Artifacts in an S3-compatible store, with a verified local cache of copies."""

import errno
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from models_store.artifact import MANIFEST, Artifact, is_artifact_file
from models_store.database import TIMEOUT_SECONDS
from models_store.errors import ArtifactError, RegistryError, UnavailableError
from models_store.storage import (
    ARTIFACT_ID,
    NUMBERS,
    FolderStorage,
    disk_error,
    max_number,
    translate_errors,
)

_TRANSFER_SECONDS = 600  # for one file, in case a slow store never hits the read time-out
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


class ObjectStorage(FolderStorage):
    """S3 storage, cached under `root`. A call fails after ``timeout`` seconds with no response."""

    def __init__(
        self, url: str, root: Path, timeout: float = TIMEOUT_SECONDS, **credentials: str | None
    ) -> None:
        import fsspec

        super().__init__(root)
        self._url, self._timeout = url, timeout
        self._staging = FolderStorage(root / "outgoing")  # A server may prune `root` at any time.
        timeouts = {"connect_timeout": min(timeout, 5), "read_timeout": timeout}
        try:
            self._files, prefix = fsspec.url_to_fs(
                url,
                use_listings_cache=False,
                skip_instance_cache=True,
                config_kwargs={**timeouts, "retries": {"max_attempts": 2}},
                **credentials,
            )
        except ImportError:
            raise RegistryError("S3 needs wilcoxon-forest's `s3` extra.") from None
        self._files.retries = 1  # It would multiply botocore's attempts by five.
        self._prefix = prefix.rstrip("/")

    def put(self, artifact: Artifact) -> tuple[str, str]:
        """Upload an artifact, and keep a local copy."""
        artifact_id, manifest_sha256 = self._staging.put(artifact)
        try:
            with self._translate_errors():
                for path in (self._staging.root / artifact_id).iterdir():
                    target = f"{self._prefix}/{artifact_id}/{path.name}"
                    self._files.put_file(str(path), target, timeout=_TRANSFER_SECONDS)
                (self._staging.root / artifact_id).rename(self.root / artifact_id)
        finally:
            shutil.rmtree(self._staging.root / artifact_id, ignore_errors=True)
        return artifact_id, manifest_sha256

    def get(self, artifact_id: str, manifest_sha256: str) -> Artifact:
        """The local copy, fetched anew if it is absent or fails its checks."""
        with suppress(ArtifactError):
            return super().get(artifact_id, manifest_sha256)
        with self._translate_errors():
            names = self._names(artifact_id)  # Before the lock, so that nobody queues on a hang.
            self.root.mkdir(parents=True, exist_ok=True)
            with FileLock(self.root / f"{artifact_id}.lock", timeout=_TRANSFER_SECONDS):
                with suppress(ArtifactError):  # Workers share one download.
                    return super().get(artifact_id, manifest_sha256)
                self._download(artifact_id, list(filter(is_artifact_file, names)))
                return super().get(artifact_id, manifest_sha256)

    def remove(self, artifact_id: str) -> None:
        """Delete an artifact from the store, and this machine's copy."""
        self._staging.remove(artifact_id)
        self.remove_copy(artifact_id)
        with translate_errors(self._url):
            for name in self._names(artifact_id):
                self._files.rm_file(f"{self._prefix}/{artifact_id}/{name}", timeout=self._timeout)

    def ages(self) -> dict[str, float]:
        """The seconds since each artifact was last written to, here or in the store."""
        ages = super().ages() | self._staging.ages()
        with translate_errors(self._url):
            objects: dict[str, Any] = self._files.find(
                self._prefix, detail=True, timeout=_TRANSFER_SECONDS
            )
        for path, info in objects.items():
            artifact_id = path.removeprefix(f"{self._prefix}/").partition("/")[0]
            if ARTIFACT_ID.fullmatch(artifact_id):
                age = time.time() - info["LastModified"].timestamp()
                ages[artifact_id] = min(age, ages.get(artifact_id, age))
        return ages

    def copies(self) -> list[str]:
        """The ids of this machine's copies."""
        return [path.name for path in self.root.glob("*") if ARTIFACT_ID.fullmatch(path.name)]

    def remove_copy(self, artifact_id: str) -> None:
        """Delete this machine's copy."""
        shutil.rmtree(self.root / artifact_id, ignore_errors=True)
        with suppress(OSError):
            (self.root / f"{artifact_id}.lock").unlink()

    def probe(self, artifact_id: str) -> None:
        """Ask for one object's headers, which is the cheapest request there is."""
        bucket, _, key = f"{self._prefix}/{artifact_id}/{MANIFEST}".partition("/")
        call_s3 = partial(self._files.call_s3, Bucket=bucket, timeout=self._timeout)
        with translate_errors(self._url):
            try:
                call_s3("head_object", Key=key)
            except FileNotFoundError:  # One version may just have been deleted, but not all.
                prefix = f"{self._prefix}/".partition("/")[2]
                if not call_s3("list_objects_v2", Prefix=prefix, MaxKeys=1).get("Contents"):
                    raise UnavailableError(f"The store {self._url} is empty.") from None

    def last_number(self, model: str) -> int:
        """The highest version number that was marked for a model, or 0."""
        with translate_errors(self._url):
            return max_number(self._names(f"{NUMBERS}/{model}"))

    def mark_number(self, model: str, number: int) -> None:
        """Record that a version number has been used."""
        with translate_errors(self._url):
            path = f"{self._prefix}/{NUMBERS}/{model}/{number}"
            self._files.pipe_file(path, b"", timeout=self._timeout)

    def _names(self, folder: str) -> list[str]:
        found = self._files.find(f"{self._prefix}/{folder}", timeout=self._timeout)
        return [path.rpartition("/")[2] for path in found]

    def _download(self, artifact_id: str, names: list[str]) -> None:
        folder = self.root / artifact_id
        shutil.rmtree(folder, ignore_errors=True)  # Overwriting would crash whoever has it mapped.
        folder.mkdir()
        try:
            for name in names:
                source = f"{self._prefix}/{artifact_id}/{name}"
                self._files.get_file(source, str(folder / name), timeout=_TRANSFER_SECONDS)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)  # A partial copy would keep the disk full.
            raise

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Tell a fault of the local disk from one of the store, in a transfer between the two."""
        with translate_errors(self._url):
            try:
                yield
            except OSError as error:
                if error.errno in _DISK_ERRORS or str(error.filename).startswith(str(self.root)):
                    raise disk_error(self.root, error) from error
                raise


def open_storage(
    url: str, copies: Path, timeout: float = TIMEOUT_SECONDS, **credentials: str | None
) -> FolderStorage:
    """The storage at a path, a file:// URL or an s3:// URL. Only S3 uses the ``copies`` folder."""
    scheme, is_url, path = url.partition("://")
    if not is_url or scheme == "file":
        return FolderStorage(Path(path or url))
    if scheme != "s3":
        raise RegistryError(f"Artifacts go in a folder or at an s3:// URL, not at {scheme}://.")
    if re.match(r"[^/]*:.*@", path):
        raise RegistryError("S3 takes its credentials from the AWS_* variables, not from the URL.")
    return ObjectStorage(url, copies, timeout, **credentials)
