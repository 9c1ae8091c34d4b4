"""Models, their versions and aliases, and the reports on them."""

import difflib
import re
import uuid
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple, Self

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session

from models_store.artifact import Artifact
from models_store.database import Database
from models_store.errors import ArtifactError, NotFoundError, RegistryError
from models_store.schema import Alias, AliasMove, Counter, StoredReport, Version, now
from models_store.storage import FolderStorage

PRODUCTION = "production"
MODEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
ALIAS_NAME = re.compile(r"[A-Za-z][A-Za-z0-9._-]{0,63}")
_NUMBER = re.compile(r"[0-9]{1,9}")
_REPORT_ID = re.compile(r"[0-9a-f]{32}")


class NewReport(NamedTuple):
    """A report to be stored. One that is moved from another registry keeps its date."""

    content: dict[str, Any]
    created_at: datetime | None = None


class Holdings(NamedTuple):
    """What a model consists of."""

    numbers: list[int]  # increasing
    aliases: dict[str, int]


class Registry:
    """A database of versions, and the storage of their artifacts."""

    def __init__(self, database: Database, storage: FolderStorage) -> None:
        self.database, self.storage = database, storage

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.database.close()

    def register(
        self,
        model: str,
        artifact: Artifact,
        reports: Sequence[NewReport] = (),
        *,
        promoted_by: str | None = None,
    ) -> Version:
        """Store the next version with its reports, and promote it if asked, all or nothing.

        The artifact is whole before any row names it. If the rows then fail, the artifact stays
        for `remove_orphans`: a commit whose answer was lost may yet have succeeded.
        """
        if not MODEL_NAME.fullmatch(model):
            raise RegistryError(
                f"{model!r} cannot name a model: use letters, digits, '.', '_', '-'."
            )
        self.holdings()  # Find out that the database is down before writing anything.
        artifact_id, manifest_sha256 = self.storage.put(artifact)
        # The upsert locks the model's row, so concurrent registrations take turns.
        insert = (sqlite if self.database.is_sqlite else postgresql).insert(Counter)
        count = insert.values(name=model, last_number=1).on_conflict_do_update(
            index_elements=[Counter.name], set_={"last_number": Counter.last_number + 1}
        )
        with self.database.transaction() as session:
            version = Version(
                model=model,
                number=session.scalar(count.returning(Counter.last_number)),
                artifact_id=artifact_id,
                manifest_sha256=manifest_sha256,
                details=artifact.details,
            )
            session.add(version)
            session.flush()
            session.add_all(_report_row(version, report) for report in reports)
            if promoted_by is not None:
                _move(session, version, PRODUCTION, "promote", promoted_by)
        return version

    def load(self, version: Version) -> Artifact:
        """A version's artifact, checked against the checksums that its row anchors."""
        try:
            return self.storage.get(version.artifact_id, version.manifest_sha256)
        except ArtifactError as error:
            raise ArtifactError(f"The artifact of {version} is refused: {error}.") from error

    def holdings(self) -> dict[str, Holdings]:
        """Every model that has a version, by name."""
        found: dict[str, Holdings] = {}
        query = sa.select(Version.model, Version.number, Alias.alias).outerjoin(Alias)
        with self.database.transaction() as session:
            for model, number, alias in session.execute(
                query.order_by(Version.model, Version.number)
            ):
                numbers, aliases = found.setdefault(model, Holdings([], {}))
                if not numbers or numbers[-1] != number:
                    numbers.append(number)
                if alias is not None:
                    aliases[alias] = number
        return found

    def versions(self, model: str) -> list[Version]:
        """A model's versions, oldest first."""
        with self.database.transaction() as session:
            _require_model(session, model)
            query = sa.select(Version).where(Version.model == model).order_by(Version.number)
            return list(session.scalars(query))

    def resolve(self, model: str, reference: int | str = PRODUCTION) -> Version:
        """The version that a number or an alias names."""
        with self.database.transaction() as session:
            return _resolve(session, model, reference)

    def promote(
        self, model: str, reference: int | str, *, alias: str = PRODUCTION, actor: str
    ) -> AliasMove | None:
        """Point an alias at a version. Return the move, or None if it pointed there already."""
        if not ALIAS_NAME.fullmatch(alias):
            raise RegistryError(
                f"{alias!r} cannot name an alias: start with a letter, then use letters, digits, "
                "'.', '_' or '-'."
            )
        with self.database.transaction() as session:
            _lock(session, model)
            return _move(session, _resolve(session, model, reference), alias, "promote", actor)

    def rollback(self, model: str, *, alias: str = PRODUCTION, actor: str) -> AliasMove | None:
        """Undo an alias's last promotion that still stands. Repeating it goes further back."""
        with self.database.transaction() as session:
            _lock(session, model)
            current = _resolve(session, model, alias)
            standing: list[int] = []
            for move in _history(session, model):
                if move.alias == alias:
                    standing = (
                        [*standing, move.number] if move.action == "promote" else standing[:-1]
                    )
            if len(standing) < 2:
                raise RegistryError(f"{alias} has named no version before {current}.")
            earlier = session.get(Version, (model, standing[-2]))
            if earlier is None:
                raise RegistryError(
                    f"{alias} last named version {standing[-2]}, which was deleted. "
                    "Promote the version that you want."
                )
            return _move(session, earlier, alias, "rollback", actor)

    def history(self, model: str) -> list[AliasMove]:
        """A model's alias moves, oldest first."""
        with self.database.transaction() as session:
            return _history(session, model)

    def delete(self, model: str, reference: int | str) -> Version:
        """Delete a version that no alias holds, with its reports and its artifact."""
        with self.database.transaction() as session:
            _lock(session, model)
            version = _resolve(session, model, reference)
            key = {"model": model, "number": version.number}
            if held_by := session.scalars(sa.select(Alias.alias).filter_by(**key)).all():
                raise RegistryError(
                    f"{version} is held by the alias {', '.join(held_by)}. Promote another first."
                )
            session.execute(sa.delete(StoredReport).filter_by(**key))
            session.delete(version)
        self.storage.remove(version.artifact_id)
        return version

    def remove_orphans(self, min_age_seconds: float) -> list[str]:
        """Delete artifacts that no version names. Young ones may belong to a registration."""
        ages = self.storage.ages()
        with self.database.transaction() as session:
            named = set(session.scalars(sa.select(Version.artifact_id)))
            if ages and not session.scalar(sa.select(sa.func.count()).select_from(Counter)):
                raise RegistryError(
                    f"The database {self.database} has never held a model, so these artifacts "
                    "may belong to another. Nothing was removed."
                )
        orphans = sorted(
            id_ for id_, age in ages.items() if id_ not in named and age >= min_age_seconds
        )
        for artifact_id in orphans:
            self.storage.remove(artifact_id)
        return orphans

    def add_report(self, version: Version, report: NewReport) -> StoredReport:
        """Store one more report on a version."""
        with self.database.transaction() as session:
            _lock(session, version.model)
            row = _report_row(_resolve(session, version.model, version.number), report)
            session.add(row)
        return row

    def reports(
        self, model: str, number: int | None = None, *, limit: int | None = None
    ) -> list[StoredReport]:
        """The reports on one version, or on all, newest first."""
        query = sa.select(StoredReport).where(StoredReport.model == model)
        if number is not None:
            query = query.where(StoredReport.number == number)
        with self.database.transaction() as session:
            _require_model(session, model)
            return list(
                session.scalars(query.order_by(StoredReport.created_at.desc()).limit(limit))
            )

    def report(self, report_id: str) -> StoredReport:
        """One report."""
        with self.database.transaction() as session:
            row = session.get(StoredReport, report_id) if _REPORT_ID.fullmatch(report_id) else None
        if row is None:
            raise NotFoundError(f"There is no report {report_id!r}.")
        return row


def _report_row(version: Version, report: NewReport) -> StoredReport:
    return StoredReport(
        id=uuid.uuid4().hex,
        model=version.model,
        number=version.number,
        created_at=report.created_at or now(),
        content=report.content,
    )


def _lock(session: Session, model: str) -> None:
    """Take the model's row, as registration does, until the transaction ends."""
    if MODEL_NAME.fullmatch(model):
        session.execute(
            sa.update(Counter).filter_by(name=model).values(last_number=Counter.last_number)
        )


def _require_model(session: Session, model: str) -> None:
    names = session.scalars(sa.select(Version.model).distinct().order_by(Version.model)).all()
    if model not in names:
        shown = difflib.get_close_matches(model[:100], names, n=10, cutoff=0)
        known = f"Known models: {', '.join(shown)}." if names else "The registry is empty."
        raise NotFoundError(f"There is no model {model[:100]!r}. {known}")


def _resolve(session: Session, model: str, reference: int | str) -> Version:
    _require_model(session, model)
    text = str(reference)
    query = sa.select(Alias.alias, Alias.number).filter_by(model=model)
    aliases = {alias: number for alias, number in session.execute(query)}  # noqa: C416
    number = int(text) if _NUMBER.fullmatch(text) else aliases.get(text)
    if number is not None and (version := session.get(Version, (model, number))):
        return version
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


def _history(session: Session, model: str) -> list[AliasMove]:
    return list(session.scalars(sa.select(AliasMove).filter_by(model=model).order_by(AliasMove.id)))


def _move(session: Session, to: Version, alias: str, action: str, actor: str) -> AliasMove | None:
    held = session.get(Alias, (to.model, alias))
    previous = held.number if held else None
    if previous == to.number:
        return None
    session.merge(Alias(model=to.model, alias=alias, number=to.number))
    move = AliasMove(
        model=to.model, alias=alias, action=action, previous=previous, number=to.number, actor=actor
    )
    session.add(move)
    return move
