"""Settings, from `WRF_*` environment variables."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, SecretStr, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from app.errors import Fault, InputError
from app.secrets import from_file, secret
from models_store import Database, Registry, open_storage
from models_store.database import TIMEOUT_SECONDS

_AWS_SECRETS = {
    "AWS_ACCESS_KEY_ID": "key",
    "AWS_SECRET_ACCESS_KEY": "secret",
    "AWS_SESSION_TOKEN": "token",
}


class Settings(BaseSettings):
    """Where the registry is."""

    model_config = SettingsConfigDict(env_prefix="WRF_", env_ignore_empty=True, frozen=True)

    home: Path = Path("wrf-data")
    database_url: SecretStr | None = None
    artifact_url: str | None = None
    registry_timeout_seconds: float = Field(TIMEOUT_SECONDS, ge=1, le=3600)
    threads: int | None = Field(None, ge=1, le=1024)

    @classmethod
    def from_environment(cls, **flags: Any) -> Self:
        """Read the settings, naming any variable that is wrong. ``flags`` take their place."""
        files = {name: from_file(f"WRF_{name.upper()}") for name in cls.model_fields}
        given: list[tuple[str, Any]] = [*files.items(), *flags.items()]
        try:
            return cls(**{name: value for name, value in given if value is not None})
        except ValidationError as error:
            faults = [Fault(f"WRF_{e['loc'][0]}".upper(), e["msg"]) for e in error.errors()]
            raise InputError("Some settings cannot be used.", faults) from None

    def open_registry(self) -> Registry:
        """The registry. A SQLite one sets itself up when first used."""
        home = self.home.expanduser().absolute()
        timeout = self.registry_timeout_seconds
        place = self.artifact_url or str(home / "artifacts")
        storage = open_storage(place, home / "copies", timeout, **_aws_credentials())
        url = self.database_url.get_secret_value() if self.database_url else home / "registry.db"
        return Registry(Database(url, timeout), storage)


def _aws_credentials() -> dict[str, str | None]:
    """Credentials of which some are in files. Otherwise botocore finds them in its own ways."""
    if not any(map(from_file, _AWS_SECRETS)):
        return {}
    return {name: secret(variable) for variable, name in _AWS_SECRETS.items()}
