"""The model registry. It stores named arrays and JSON, and knows nothing of forests."""

from models_store.artifact import Artifact
from models_store.database import Database
from models_store.errors import (
    ArtifactError,
    DiskError,
    NotFoundError,
    RegistryError,
    UnavailableError,
)
from models_store.object_storage import open_storage
from models_store.queries import PRODUCTION
from models_store.registry import Holdings, NewReport, Registry, Snapshot, Stored
from models_store.schema import AliasMove, StoredReport, Version

__all__ = [
    "PRODUCTION",
    "AliasMove",
    "Artifact",
    "ArtifactError",
    "Database",
    "DiskError",
    "Holdings",
    "NewReport",
    "NotFoundError",
    "Registry",
    "RegistryError",
    "Snapshot",
    "Stored",
    "StoredReport",
    "UnavailableError",
    "Version",
    "open_storage",
]
