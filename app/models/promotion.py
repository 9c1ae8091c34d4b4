"""Moving an alias, but never to a version that cannot be served."""

from collections.abc import Container

from app.models.model import Model
from models_store import AliasMove, Registry, UnavailableError, Version


def promote(
    registry: Registry,
    name: str,
    reference: int | str,
    alias: str,
    actor: str,
    in_memory: Container[str] = (),
) -> tuple[Version, AliasMove | None]:
    """Check a version and point an alias at it.

    While the store is unreachable, an artifact whose id is ``in_memory`` counts as checked.
    """
    version = registry.resolve(name, reference)
    try:
        Model.load(registry, version)
    except UnavailableError:
        if version.artifact_id not in in_memory:
            raise
    return version, registry.promote(name, version.number, alias=alias, actor=actor)


def roll_back(
    registry: Registry, name: str, alias: str, actor: str
) -> tuple[AliasMove | None, UnavailableError | None]:
    """Undo a promotion. Return the move, and why the earlier version went unchecked, if it did.

    Servers may well have that version in memory, so an unreachable store does not stop this.
    """
    version, unchecked = registry.earlier_version(name, alias), None
    try:
        Model.load(registry, version)
    except UnavailableError as error:
        unchecked = error
    return registry.rollback(name, alias=alias, actor=actor), unchecked
