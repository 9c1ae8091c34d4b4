"""A version and its reports as one file: an uncompressed zip of the artifact and an index."""

import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from models_store.artifact import Artifact, is_artifact_file, read_artifact
from models_store.errors import ArtifactError
from models_store.registry import NewReport, Registry
from models_store.schema import Version, now

FORMAT_VERSION = 1
_INDEX = "bundle.json"
_MAX_FILES = 100
_MAX_JSON_BYTES = 256 << 20
_PARSING_ERRORS = (EOFError, LookupError, OverflowError, RuntimeError, TypeError, ValueError)


def export_bundle(registry: Registry, version: Version, path: Path) -> None:
    """Verify a version and write it to a new file, which is removed if that fails."""
    registry.load(version)
    reports = [
        {"created_at": report.created_at.isoformat(), "content": report.content}
        for report in reversed(registry.reports(version.model, version.number))
    ]
    index = {
        "format_version": FORMAT_VERSION,
        "manifest_sha256": version.manifest_sha256,
        "reports": reports,
    }
    with path.open("xb") as file:
        try:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_INDEX, json.dumps(index))
                for part in sorted((registry.storage.root / version.artifact_id).iterdir()):
                    archive.write(part, part.name)
        except BaseException:
            path.unlink()
            raise


@contextmanager
def open_bundle(path: Path) -> Iterator[tuple[Artifact, list[NewReport]]]:
    """Unpack an untrusted bundle. The caller must validate the contents of its arrays."""
    with tempfile.TemporaryDirectory(prefix="wrf-import-") as folder:
        try:
            _unpack(path, Path(folder))
            index = json.loads(Path(folder, _INDEX).read_bytes())
            if index["format_version"] != FORMAT_VERSION:
                raise ArtifactError("it has a newer format. Upgrade wilcoxon-forest")
            reports = []
            for entry in index["reports"]:
                created_at = datetime.fromisoformat(entry["created_at"]).astimezone(UTC)
                reports.append(NewReport(entry["content"], min(created_at, now())))
            artifact = read_artifact(Path(folder), index["manifest_sha256"])
        except ArtifactError as error:
            raise ArtifactError(f"{error}.") from None
        except (zipfile.BadZipFile, *_PARSING_ERRORS):
            raise ArtifactError("it is damaged, or was not made by `wrf models export`.") from None
        yield artifact, reports


def _unpack(path: Path, folder: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        names = {entry.filename for entry in entries}
        # Uncompressed entries that do not overlap cannot unpack to more than the file itself.
        is_uncompressed = all(entry.compress_type == zipfile.ZIP_STORED for entry in entries)
        if not is_uncompressed or sum(entry.file_size for entry in entries) > path.stat().st_size:
            raise ArtifactError("it is compressed, and an export is not")
        if _INDEX not in names or not len(names) == len(entries) <= _MAX_FILES:
            raise zipfile.BadZipFile
        for entry in entries:
            is_too_large = entry.filename.endswith(".json") and entry.file_size > _MAX_JSON_BYTES
            if is_too_large or not (entry.filename == _INDEX or is_artifact_file(entry.filename)):
                raise ArtifactError(f"it holds {entry.filename[:80]!r}, which no export does")
            with archive.open(entry) as source, (folder / entry.filename).open("xb") as target:
                shutil.copyfileobj(source, target)
