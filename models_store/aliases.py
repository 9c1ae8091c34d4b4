"""Moving aliases inside a transaction that holds the model's lock, and the history of moves."""

import re
from functools import partial

import sqlalchemy as sa
from sqlalchemy.orm import Session

from models_store.errors import RegistryError
from models_store.queries import PRODUCTION, resolve
from models_store.schema import Alias, AliasMove, Counter, Version, now

ALIAS_NAME = re.compile(r"[A-Za-z][A-Za-z0-9._-]{0,63}")


def history(session: Session, model: str) -> list[AliasMove]:
    """A model's moves, oldest first."""
    return list(session.scalars(sa.select(AliasMove).filter_by(model=model).order_by(AliasMove.id)))


def move(session: Session, to: Version, alias: str, action: str, actor: str) -> AliasMove | None:
    """Point an alias at a version, which ends a retirement. None if it pointed there already."""
    existing = {row.alias: row.number for row in _aliases(session, to.model)}
    _check_name(alias, list(existing))
    if existing.get(alias) == to.number:
        return None
    session.merge(Alias(model=to.model, alias=alias, number=to.number))
    session.get_one(Counter, to.model).retired_at = None
    row = AliasMove(model=to.model, alias=alias, action=action, actor=actor)
    row.previous, row.number = existing.get(alias), to.number
    session.add(row)
    return row


def earlier_version(session: Session, model: str, alias: str) -> Version:
    """The version that an alias named before its last promotion that was not rolled back."""
    current = resolve(session, model, alias)
    stack: list[int] = []
    for past in history(session, model):
        if past.alias == alias:
            after = {"promote": [*stack, past.number], "rollback": stack[:-1], "retire": []}
            stack = after[past.action]
    if len(stack) < 2:
        raise RegistryError(f"{alias} has named no version before {current}.")
    earlier = session.get(Version, (model, stack[-2]))
    if earlier is None:
        raise RegistryError(
            f"{alias} last named version {stack[-2]}, which was deleted. "
            "Promote the version that you want."
        )
    return earlier


def retire(session: Session, model: str, actor: str) -> list[AliasMove]:
    """Withdraw a model and remove its aliases. Nothing is moved if it was retired already."""
    counter = session.get_one(Counter, model)
    if counter.retired_at:
        return []
    counter.retired_at = now()
    retirement = partial(AliasMove, model=model, action="retire", actor=actor)
    moves = []
    for row in _aliases(session, model):
        moves.append(retirement(alias=row.alias, previous=row.number, number=row.number))
        session.delete(row)
    moves = moves or [retirement(alias=PRODUCTION, previous=None, number=counter.last_number)]
    session.add_all(moves)
    return moves


def _aliases(session: Session, model: str) -> list[Alias]:
    return list(session.scalars(sa.select(Alias).filter_by(model=model).order_by(Alias.alias)))


def _check_name(alias: str, existing: list[str]) -> None:
    if not ALIAS_NAME.fullmatch(alias):
        raise RegistryError(
            f"{alias!r} cannot name an alias: start with a letter, then use letters, digits, "
            "'.', '_' or '-'."
        )
    for known in (PRODUCTION, *([] if alias in existing or alias == PRODUCTION else existing)):
        if known != alias and known.lower() == alias.lower():
            raise RegistryError(
                f"{alias!r} differs from the alias {known!r} only in letter case. Write {known!r}."
            )
