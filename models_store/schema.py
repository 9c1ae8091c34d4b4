"""The registry's tables. Their prefix lets them share a database with other applications."""

from datetime import UTC, date, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    DateTime,
    Dialect,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    String,
    Text,
    TypeDecorator,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column


class UtcDateTime(TypeDecorator[datetime]):
    """A timestamp that is read back in UTC, even from SQLite, which stores no time zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        """Attach or convert the time zone."""
        if value is None:
            return None
        return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def now() -> datetime:
    """The present moment in UTC."""
    return datetime.now(UTC)


def _version_foreign_key(on_delete: str | None = None) -> ForeignKeyConstraint:
    columns = ["wrf_versions.model", "wrf_versions.number"]
    return ForeignKeyConstraint(["model", "number"], columns, ondelete=on_delete)


class Base(DeclarativeBase):
    """The base of all tables."""


class Counter(Base):
    """A model's last version number, and whether it is retired. It outlives the versions."""

    __tablename__ = "wrf_models"

    name: Mapped[str] = mapped_column(String(64), primary_key=True)
    last_number: Mapped[int]
    retired_at: Mapped[datetime | None] = mapped_column(UtcDateTime)


class Version(Base):
    """One immutable version of a model."""

    __tablename__ = "wrf_versions"

    model: Mapped[str] = mapped_column(ForeignKey("wrf_models.name"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    created_at: Mapped[datetime] = mapped_column(UtcDateTime, default=now)
    artifact_id: Mapped[str] = mapped_column(String(32), unique=True)
    manifest_sha256: Mapped[str] = mapped_column(String(64))
    details: Mapped[dict[str, Any]] = mapped_column(JSON)

    def __str__(self) -> str:
        return f"{self.model} version {self.number}"


class Alias(Base):
    """A name, such as `production`, for one version of a model."""

    __tablename__ = "wrf_aliases"
    __table_args__ = (_version_foreign_key(),)

    model: Mapped[str] = mapped_column(String(64), primary_key=True)
    alias: Mapped[str] = mapped_column(String(64), primary_key=True)
    number: Mapped[int]


class AliasMove(Base):
    """One promotion, rollback or retirement. It outlives the versions that it names."""

    __tablename__ = "wrf_alias_moves"

    id: Mapped[int] = mapped_column(primary_key=True)
    model: Mapped[str] = mapped_column(ForeignKey("wrf_models.name"))
    alias: Mapped[str] = mapped_column(String(64))
    action: Mapped[str] = mapped_column(String(16))
    previous: Mapped[int | None]
    number: Mapped[int]
    actor: Mapped[str] = mapped_column(Text)
    moved_at: Mapped[datetime] = mapped_column(UtcDateTime, default=now)


class StoredReport(Base):
    """One immutable report on a version."""

    __tablename__ = "wrf_reports"
    __table_args__ = (_version_foreign_key(), Index("wrf_reports_by_version", "model", "number"))

    id: Mapped[str] = mapped_column(String(32), primary_key=True)
    model: Mapped[str] = mapped_column(String(64))
    number: Mapped[int]
    created_at: Mapped[datetime] = mapped_column(UtcDateTime, default=now)
    content: Mapped[dict[str, Any]] = mapped_column(JSON)


class FeatureCounts(Base):
    """One worker's feature counts for one version on one UTC day."""

    __tablename__ = "wrf_feature_counts"
    __table_args__ = (_version_foreign_key(on_delete="CASCADE"),)

    model: Mapped[str] = mapped_column(String(64), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    day: Mapped[date] = mapped_column(primary_key=True)
    writer: Mapped[str] = mapped_column(String(32), primary_key=True)
    predictions: Mapped[int] = mapped_column(BigInteger)
    refusals: Mapped[int] = mapped_column(BigInteger)
    by_bin: Mapped[list[int]] = mapped_column(JSON)
    refused_by_feature: Mapped[list[int]] = mapped_column(JSON)


class Key(Base):
    """An API key, of which only the hash is kept."""

    __tablename__ = "wrf_keys"

    id: Mapped[str] = mapped_column(String(16), primary_key=True)
    label: Mapped[str] = mapped_column(Text)
    scope: Mapped[str] = mapped_column(String(16))
    sha256: Mapped[str] = mapped_column(String(64), unique=True)
    created_at: Mapped[datetime] = mapped_column(UtcDateTime, default=now)
    revoked_at: Mapped[datetime | None] = mapped_column(UtcDateTime)
    expires_at: Mapped[datetime | None] = mapped_column(UtcDateTime)
    created_by: Mapped[str | None] = mapped_column(Text)
    revoked_by: Mapped[str | None] = mapped_column(Text)

    @property
    def has_expired(self) -> bool:
        """Whether the key's expiry time has passed."""
        return self.expires_at is not None and self.expires_at <= now()
