"""Models, their versions and aliases, and the reports on them."""

import logging
import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple, Self

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from models_store import aliases
from models_store.artifact import Artifact
from models_store.database import Database
from models_store.errors import ArtifactError, NotFoundError, RegistryError, UnavailableError
from models_store.queries import PRODUCTION, check_name, lock, require_model, resolve
from models_store.schema import Alias, AliasMove, Counter, StoredReport, Version, now
from models_store.storage import FolderStorage

_REPORT_ID = re.compile(r"[0-9a-f]{32}")
log = logging.getLogger("wrf")


class NewReport(NamedTuple):
    """A report to be stored. One that is moved from another registry keeps its date."""

    content: dict[str, Any]
    created_at: datetime | None = None


class Holdings(NamedTuple):
    """A model's version numbers and aliases."""

    numbers: list[int]  # increasing
    aliases: dict[str, int]


class Stored(NamedTuple):
    """A version without its details: enough to load it."""

    model: str
    number: int
    artifact_id: str
    manifest_sha256: str

    def __str__(self) -> str:
        return f"{self.model} version {self.number}"


class Snapshot(NamedTuple):
    """Every version, alias and retired model."""

    versions: dict[tuple[str, int], Stored]
    aliases: dict[tuple[str, str], int]
    retired: set[str]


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
        with self.database.transaction() as session:  # Fail early if the database is down.
            check_name(session, model)
        first_free = self.storage.last_number(model) + 1
        artifact_id, manifest_sha256 = self.storage.put(artifact)
        # The upsert locks the model's row, so concurrent registrations take turns.
        insert = (sqlite if self.database.is_sqlite else postgresql).insert(Counter)
        next_number = sa.case(
            (Counter.last_number < first_free, first_free), else_=Counter.last_number + 1
        )
        upsert = insert.values(name=model, last_number=first_free).on_conflict_do_update(
            index_elements=[Counter.name], set_={"last_number": next_number}
        )
        with self.database.transaction() as session:
            version = Version(
                model=model,
                number=session.scalar(upsert.returning(Counter.last_number)),
                artifact_id=artifact_id,
                manifest_sha256=manifest_sha256,
                details=artifact.details,
            )
            session.add(version)
            session.flush()
            session.add_all(_report_row(version, report) for report in reports)
            if promoted_by is not None:
                aliases.move(session, version, PRODUCTION, "promote", promoted_by)
        with suppress(UnavailableError):  # The version is registered even if this fails.
            self.storage.mark_number(model, version.number)
        return version

    def check_writable(self, new_version_of: str | None = None) -> None:
        """Fail early if a report, or a model's next version, could not be stored."""
        with self.database.transaction() as session:
            session.add(Counter(name=f" {uuid.uuid4().hex}", last_number=0))
            session.flush()
            session.rollback()
        if new_version_of is not None:
            with self.database.transaction() as session:
                check_name(session, new_version_of)
            self.storage.check_writable()

    def load(self, version: Version | Stored) -> Artifact:
        """A version's artifact, verified against the manifest checksum in its row."""
        try:
            return self.storage.get(version.artifact_id, version.manifest_sha256)
        except ArtifactError as error:
            raise ArtifactError(f"The artifact of {version} is refused: {error}.") from error

    def holdings(self) -> dict[str, Holdings]:
        """Every model that has a version, by name."""
        found: dict[str, Holdings] = {}
        query = sa.select(Version.model, Version.number, Alias.alias).outerjoin(Alias)
        query = query.order_by(Version.model, Version.number)
        with self.database.transaction() as session:
            for model, number, alias in session.execute(query):
                numbers, by_alias = found.setdefault(model, Holdings([], {}))
                if not numbers or numbers[-1] != number:
                    numbers.append(number)
                if alias is not None:
                    by_alias[alias] = number
        return found

    def snapshot(self) -> Snapshot:
        """A consistent snapshot of all that a server's registry cache needs."""
        found = Snapshot({}, {}, set())
        stored = (Version.number, Version.artifact_id, Version.manifest_sha256)
        query = sa.select(Counter.name, Counter.retired_at, Alias.alias, *stored)
        query = query.outerjoin_from(Counter, Version).outerjoin_from(Version, Alias)
        with self.database.transaction() as session:
            for model, retired_at, alias, number, *artifact in session.execute(query):
                if retired_at:
                    found.retired.add(model)
                if number is not None:
                    found.versions[model, number] = Stored(model, number, *artifact)
                if alias is not None:
                    found.aliases[model, alias] = number
        return found

    def versions(self, model: str) -> list[Version]:
        """A model's versions, oldest first."""
        with self.database.transaction() as session:
            require_model(session, model)
            query = sa.select(Version).where(Version.model == model).order_by(Version.number)
            return list(session.scalars(query))

    def resolve(self, model: str, reference: int | str = PRODUCTION) -> Version:
        """The version that a number or an alias names."""
        with self.database.transaction() as session:
            return resolve(session, model, reference)

    def promote(
        self, model: str, reference: int | str, *, alias: str = PRODUCTION, actor: str
    ) -> AliasMove | None:
        """Point an alias at a version. Return the move, or None if it pointed there already."""
        with self.database.transaction() as session:
            lock(session, model)
            version = resolve(session, model, reference)
            return aliases.move(session, version, alias, "promote", actor)

    def rollback(self, model: str, *, alias: str = PRODUCTION, actor: str) -> AliasMove | None:
        """Undo an alias's last promotion not yet undone. Repeating this goes further back."""
        with self.database.transaction() as session:
            lock(session, model)
            earlier = aliases.earlier_version(session, model, alias)
            return aliases.move(session, earlier, alias, "rollback", actor)

    def earlier_version(self, model: str, alias: str = PRODUCTION) -> Version:
        """The version that `rollback` would return to."""
        with self.database.transaction() as session:
            return aliases.earlier_version(session, model, alias)

    def retire(self, model: str, *, actor: str) -> list[AliasMove]:
        """Withdraw a model from every server, and keep its versions, reports and history."""
        with self.database.transaction() as session:
            lock(session, model)
            require_model(session, model)
            return aliases.retire(session, model, actor)

    def history(self, model: str) -> list[AliasMove]:
        """A model's alias moves, oldest first."""
        with self.database.transaction() as session:
            return aliases.history(session, model)

    def delete(self, model: str, reference: int | str) -> Version:
        """Delete a version that no alias holds, with its reports and its artifact.

        The version is gone once its row is. An artifact that cannot be removed is only logged.
        """
        with self.database.transaction() as session:
            lock(session, model)
            version = resolve(session, model, reference)
            key = {"model": model, "number": version.number}
            if held_by := session.scalars(sa.select(Alias.alias).filter_by(**key)).all():
                raise RegistryError(
                    f"{version} is held by the alias {', '.join(held_by)}. Promote another first."
                )
            session.execute(sa.delete(StoredReport).filter_by(**key))
            session.delete(version)
        try:
            self.storage.remove(version.artifact_id)
        except UnavailableError as error:
            log.warning(
                "%s is deleted, but its artifact is still stored. Remove it later with "
                "`wrf db clean --min-age-hours 0`, while nothing is being trained. %s",
                version,
                error,
            )
        return version

    def remove_orphans(self, min_age_seconds: float) -> list[str]:
        """Delete artifacts that no version names, except recent ones: they may be mid-upload."""
        ages = self.storage.ages()
        with self.database.transaction() as session:
            named = set(session.scalars(sa.select(Version.artifact_id)))
            if ages and not session.scalar(sa.select(sa.func.count()).select_from(Counter)):
                raise RegistryError(
                    f"The database {self.database} has never held a model, so these artifacts "
                    "may belong to another. Nothing was removed."
                )
        orphans = sorted(id_ for id_ in ages.keys() - named if ages[id_] >= min_age_seconds)
        for n_removed, artifact_id in enumerate(orphans):
            try:
                self.storage.remove(artifact_id)
            except UnavailableError as error:
                message = f"Only {n_removed} of {len(orphans)} artifacts were removed. {error}"
                raise UnavailableError(message) from error
        return orphans

    def add_report(self, version: Version, report: NewReport) -> StoredReport:
        """Store one more report on a version."""
        with self.database.transaction() as session:
            lock(session, version.model)
            row = _report_row(resolve(session, version.model, version.number), report)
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
            require_model(session, model)
            newest_first = query.order_by(StoredReport.created_at.desc())
            return list(session.scalars(newest_first.limit(limit)))

    def report(self, report_id: str) -> StoredReport:
        """The report with this id."""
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
