"""Settings, from `WRF_*` environment variables."""

from pathlib import Path
from typing import Self

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.errors import Fault, InputError
from models_store import Database, Registry, open_storage


class Settings(BaseSettings):
    """Where the registry is."""

    model_config = SettingsConfigDict(env_prefix="WRF_", env_ignore_empty=True, frozen=True)

    home: Path = Path("wrf-data")
    database_url: SecretStr | None = None
    artifact_url: str | None = None
    threads: int | None = Field(None, ge=1, le=1024)

    @classmethod
    def from_environment(cls) -> Self:
        """Read the settings, naming any variable that is wrong."""
        try:
            return cls()
        except ValidationError as error:
            faults = [Fault(f"WRF_{e['loc'][0]}".upper(), e["msg"]) for e in error.errors()]
            raise InputError("Some settings cannot be used.", faults) from None

    def open_registry(self) -> Registry:
        """The registry. A SQLite one sets itself up when first used."""
        home = self.home.expanduser().absolute()
        storage = open_storage(self.artifact_url or str(home / "artifacts"), home / "copies")
        url = self.database_url.get_secret_value() if self.database_url else home / "registry.db"
        return Registry(Database(url), storage)
