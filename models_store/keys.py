"""API keys. Only a hash is stored; a key is random enough that a fast hash is safe."""

import hashlib
import re
import secrets
from datetime import UTC, datetime

import sqlalchemy as sa

from models_store.database import Database
from models_store.errors import NotFoundError, RegistryError
from models_store.schema import Key, now

_SUPPLIED_KEY = re.compile(r"[A-Za-z0-9._~+/=-]{32,200}")
_MAX_LABEL_LENGTH = 100


def hash_key(secret: str) -> str:
    """The SHA-256 of a key, which is all that is stored of it."""
    return hashlib.sha256(secret.encode()).hexdigest()


def create_key(
    database: Database,
    label: str,
    scope: str,
    secret: str | None = None,
    *,
    expires_at: datetime | None = None,
    actor: str | None = None,
) -> str:
    """Store a new key, or the one supplied, and return it. It cannot be shown again."""
    if not (label.strip() and label.isprintable() and len(label) <= _MAX_LABEL_LENGTH):
        raise RegistryError(f"A key's label is 1 to {_MAX_LABEL_LENGTH} printable characters.")
    if secret is None:
        secret = f"wrf_{secrets.token_urlsafe(32)}"
    elif not _SUPPLIED_KEY.fullmatch(secret):
        raise RegistryError("A supplied key must be 32 to 200 random letters and digits.")
    if expires_at and expires_at <= now():
        raise RegistryError(f"The key would have expired already, at {expires_at:%Y-%m-%d %H:%M}.")
    key = Key(
        id=secrets.token_hex(4),
        label=label,
        scope=scope,
        sha256=hash_key(secret),
        expires_at=expires_at and expires_at.astimezone(UTC),
        created_by=actor,
    )
    try:
        with database.transaction() as session:
            session.add(key)
    except sa.exc.IntegrityError:
        raise RegistryError("This key has been used before. Supply a new one.") from None
    return secret


def list_keys(database: Database) -> list[Key]:
    """Every key that was ever created, oldest first."""
    with database.transaction() as session:
        return list(session.scalars(sa.select(Key).order_by(Key.created_at)))


def revoke_key(database: Database, id_or_label: str, *, actor: str | None = None) -> Key:
    """Revoke the one live key with this id or label."""
    live = [key for key in list_keys(database) if key.revoked_at is None]
    matches = [key for key in live if id_or_label in (key.id, key.label)]
    matches = [key for key in matches if not key.has_expired] or matches
    if not matches:
        raise NotFoundError("No live key has this id or label. See `wrf keys list`.")
    if len(matches) > 1:
        ids = ", ".join(key.id for key in matches)
        raise RegistryError(f"Several keys have this label. Give one's id: {ids}.")
    with database.transaction() as session:
        session.execute(
            sa.update(Key).filter_by(id=matches[0].id).values(revoked_at=now(), revoked_by=actor)
        )
    return matches[0]
