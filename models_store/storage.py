"""Artifacts in a folder."""

import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from models_store.artifact import Artifact, read_artifact, write_artifact
from models_store.errors import DiskError, RegistryError, UnavailableError

ARTIFACT_ID = re.compile(r"[0-9a-f]{32}")
NUMBERS = "numbers"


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
                raise disk_error(self.root, error) from error
            raise

    def get(self, artifact_id: str, manifest_sha256: str) -> Artifact:
        """The checked artifact, mapped from `root`."""
        return read_artifact(self.root / artifact_id, manifest_sha256)

    def remove(self, artifact_id: str) -> None:
        """Delete an artifact. Processes that have it mapped keep their copy."""
        with translate_errors(self.root), suppress(FileNotFoundError):
            shutil.rmtree(self.root / artifact_id)

    def ages(self) -> dict[str, float]:
        """The seconds since each artifact was last written to, by id."""
        folders = (path for path in self.root.glob("*") if ARTIFACT_ID.fullmatch(path.name))
        return {folder.name: time.time() - folder.stat().st_mtime for folder in folders}

    def check_writable(self) -> None:
        """Test by storing an empty artifact. If it cannot be removed, `wrf db clean` finds it."""
        artifact_id, _ = self.put(Artifact({}, {}))
        with suppress(UnavailableError):  # Whoever may write need not be allowed to delete.
            self.remove(artifact_id)

    def probe(self, artifact_id: str) -> None:
        """Raise `UnavailableError` if the storage cannot be asked for an artifact."""
        with translate_errors(self.root):
            (self.root / artifact_id).exists()

    def last_number(self, model: str) -> int:
        """The highest version number that was marked for a model, or 0."""
        return max_number(path.name for path in (self.root / NUMBERS / model).glob("*"))

    def mark_number(self, model: str, number: int) -> None:
        """Record a used version number outside the database, so that no restore can reuse it."""
        with translate_errors(self.root):
            (self.root / NUMBERS / model).mkdir(parents=True, exist_ok=True)
            (self.root / NUMBERS / model / str(number)).touch()


def max_number(names: Iterable[str]) -> int:
    """The highest version number among some files' names, or 0."""
    return max((int(name) for name in names if re.fullmatch(r"[0-9]{1,8}", name)), default=0)


def disk_error(folder: Path, error: OSError) -> DiskError:
    """The error for a local folder that cannot be written to."""
    cause = error.strerror or f"{error}; the disk may be full"
    return DiskError(f"Cannot write to {folder}: {cause}.")


@contextmanager
def translate_errors(place: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong with a store into `UnavailableError`."""
    try:
        yield
    except RegistryError:
        raise
    except Exception as error:  # s3fs lets botocore's and aiohttp's own errors through.
        cause = str(error) or type(error).__name__
        raise UnavailableError(f"The store {place} cannot be used: {cause}") from error
