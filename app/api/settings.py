"""The settings that only the server uses."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat, PositiveInt, StringConstraints
from pydantic_settings import NoDecode

from app.api.hosting.memory import memory_limit
from app.reports.monitoring import DEFAULT_DAYS, MAX_DAYS
from app.settings import Settings

_PORT = 8000
LogLevel = Literal["debug", "info", "warning", "error"]
Origin = Annotated[str, StringConstraints(pattern=r"^https?://[^/\s*]+$")]


def _split(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _unless_injected(value: Any) -> Any:
    """Kubernetes sets WRF_PORT=tcp://... in every pod beside a Service that is named `wrf`."""
    return _PORT if isinstance(value, str) and "://" in value else value


def default_model_bytes() -> int:
    """Half of the container's memory, and 4 GiB at most. Workers share the models that they map."""
    return min((memory_limit() or 8 << 30) // 2, 4 << 30)


class ServerSettings(Settings):
    """Access, limits and logging. docs/settings.md describes each."""

    host: str = "127.0.0.1"
    port: Annotated[int, BeforeValidator(_unless_injected)] = Field(_PORT, ge=1, le=65535)
    workers: int = Field(1, ge=1, le=256)
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None

    auth: Literal["keys", "gateway"] = "keys"
    public_metrics: bool = False
    cors_origins: Annotated[list[Origin], NoDecode, BeforeValidator(_split)] = Field([])

    max_body_bytes: PositiveInt = 16 << 20
    max_json_depth: int = Field(8, ge=4, le=100)
    max_batch_rows: PositiveInt = 10_000
    max_quantiles: PositiveInt = 200
    max_thresholds: PositiveInt = 200
    max_what_if_values: PositiveInt = 200
    max_response_bytes: PositiveInt = 64 << 20
    max_concurrent_requests: PositiveInt = 256
    max_concurrent_batches: PositiveInt = 4
    max_concurrent_explanations: PositiveInt = 16
    max_model_bytes: PositiveInt = Field(default_factory=default_model_bytes)
    registry_timeout_seconds: float = Field(4, ge=1, le=3600)
    header_timeout_seconds: PositiveFloat = 10
    keep_alive_seconds: PositiveInt = 75
    body_timeout_seconds: PositiveFloat = 30
    write_timeout_seconds: PositiveFloat = 30
    shutdown_seconds: PositiveInt = 25

    count_drift: bool = True
    drift_keep_days: int = Field(400, ge=1, le=MAX_DAYS)
    drift_metric_days: int = Field(DEFAULT_DAYS, ge=1, le=MAX_DAYS)
    drift_ignore: Annotated[list[str], NoDecode, BeforeValidator(_split)] = Field([])

    log_level: Annotated[LogLevel, BeforeValidator(str.lower)] = "info"

    @property
    def url(self) -> str:
        """Where the server can be reached from this machine."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        scheme = "https" if self.tls_cert_file else "http"
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"
