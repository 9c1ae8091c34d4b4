"""The model registry. It stores named arrays and JSON, and knows nothing of forests."""

from models_store.artifact import Artifact
from models_store.database import Database
from models_store.errors import ArtifactError, NotFoundError, RegistryError, UnavailableError
from models_store.registry import PRODUCTION, Holdings, NewReport, Registry
from models_store.schema import AliasMove, StoredReport, Version
from models_store.storage import open_storage

__all__ = [
    "PRODUCTION",
    "AliasMove",
    "Artifact",
    "ArtifactError",
    "Database",
    "Holdings",
    "NewReport",
    "NotFoundError",
    "Registry",
    "RegistryError",
    "StoredReport",
    "UnavailableError",
    "Version",
    "open_storage",
]
