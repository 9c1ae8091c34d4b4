"""Lookups of models and versions inside a transaction, with errors that list what exists."""

import difflib
import re

import sqlalchemy as sa
from sqlalchemy.orm import Session

from models_store.errors import NotFoundError, RegistryError
from models_store.schema import Alias, Counter, Version

PRODUCTION = "production"
MODEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_NUMBER = re.compile(r"[0-9]{1,9}")


def lock(session: Session, model: str) -> None:
    """Lock the model's row, as registration does, until the transaction ends."""
    if MODEL_NAME.fullmatch(model):
        session.execute(
            sa.update(Counter).filter_by(name=model).values(last_number=Counter.last_number)
        )


def require_model(session: Session, model: str) -> None:
    """Refuse a model that has no version."""
    names = session.scalars(sa.select(Version.model).distinct().order_by(Version.model)).all()
    if model not in names:
        shown = difflib.get_close_matches(model[:100], names, n=10, cutoff=0)
        known = f"Known models: {', '.join(shown)}." if names else "The registry is empty."
        raise NotFoundError(f"There is no model {model[:100]!r}. {known}")


def resolve(session: Session, model: str, reference: int | str) -> Version:
    """The version that a number or an alias names."""
    require_model(session, model)
    text = str(reference)
    query = sa.select(Alias.alias, Alias.number).filter_by(model=model)
    aliases = {alias: number for alias, number in session.execute(query)}  # noqa: C416
    number = int(text) if _NUMBER.fullmatch(text) else aliases.get(text)
    if number is not None and (version := session.get(Version, (model, number))):
        return version
    if number is None and session.get_one(Counter, model).retired_at:
        raise retired_error(model)
    newest = session.scalar(sa.select(sa.func.max(Version.number)).where(Version.model == model))
    if text == PRODUCTION:
        raise NotFoundError(
            f"No version of {model} is in production. Ask for a version by number, or run "
            f"`wrf models promote {model} {newest}`."
        )
    raise NotFoundError(
        f"{model} has no version or alias {text[:100]!r}. Its newest version is {newest}; "
        f"its aliases: {', '.join(sorted(aliases)) or 'none'}."
    )


def check_name(session: Session, model: str) -> None:
    """Refuse a name that cannot be a model's, or that would be mistaken for another's."""
    if not MODEL_NAME.fullmatch(model):
        raise RegistryError(f"{model!r} cannot name a model: use letters, digits, '.', '_', '-'.")
    alike = sa.select(Counter.name).where(sa.func.lower(Counter.name) == model.lower())
    if (names := session.scalars(alike).all()) and model not in names:
        raise RegistryError(
            f"{model!r} differs from the model {names[0]!r} only in letter case. Write "
            f"{names[0]!r} to add a version to it, or choose another name."
        )


def retired_error(model: str) -> NotFoundError:
    """The error for a model that is retired."""
    return NotFoundError(f"The model {model} is retired. `wrf models promote` would bring it back.")
