import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from models_store import Database, RegistryError, UnavailableError
from models_store.keys import create_key, list_keys
from models_store.revisions import COMPATIBILITY_TABLE, REVISION, REVISION_TABLE, REVISIONS, migrate
from models_store.schema import Base
from tests.product import free_port, wait_until
from tests.services import Relay


@pytest.fixture
def database(url):
    database = Database(url)
    yield database
    database.close()


def execute(database, statement):
    with database.engine.begin() as connection:
        result = connection.execute(sa.text(statement))
        return result.all() if result.returns_rows else None


def test_the_migrations_match_the_models(database):
    database.upgrade()
    with database.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": REVISION_TABLE})
        ((_, unmapped),) = compare_metadata(context, Base.metadata)
        assert unmapped.name == COMPATIBILITY_TABLE
        assert context.get_current_revision() == REVISION


def test_another_applications_tables_are_left_alone(database):
    execute(database, "CREATE TABLE alembic_version (version_num text)")
    execute(database, "INSERT INTO alembic_version VALUES ('theirs')")
    database.upgrade()
    assert execute(database, "SELECT * FROM alembic_version") == [("theirs",)]
    tables = set(sa.inspect(database.engine).get_table_names()) - {"alembic_version"}
    assert all(name.startswith("wrf_") for name in tables)


def test_of_concurrent_upgrades_exactly_one_does_the_work(database):
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda _: database.upgrade(), range(4)))
    assert sorted(found, key=str) == [REVISION] * 3 + [None]


def test_a_newer_database_that_is_not_compatible_is_refused(database, url):
    database.upgrade()
    for table in (COMPATIBILITY_TABLE, REVISION_TABLE):
        execute(database, f"UPDATE {table} SET version_num = '9999'")
    for use in (database.upgrade, database.transaction().__enter__):
        with pytest.raises(UnavailableError, match="revision 9999, newer than this program"):
            use()


def test_only_sqlite_sets_itself_up(database):
    if database.is_sqlite:
        with database.transaction() as session:
            assert session.scalar(sa.text("SELECT count(*) FROM wrf_versions")) == 0
    else:
        with pytest.raises(UnavailableError, match="wrf db upgrade"), database.transaction():
            pass


def test_an_unreachable_database_is_named_without_its_password():
    with pytest.raises(UnavailableError, match=r"wrf:\*\*\*@127\.0\.0\.1") as refusal:
        Database(f"postgresql://wrf:hunter2@127.0.0.1:{free_port()}/wrf").upgrade()
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("text", ["registry", "mysql://localhost/wrf", "sqlite://"])
def test_an_unusable_url_is_refused(text):
    with pytest.raises(RegistryError):
        Database(text)


@pytest.mark.parametrize("revision", ["0000", "", "zebra"])
@pytest.mark.parametrize("table", [COMPATIBILITY_TABLE, REVISION_TABLE])
def test_an_unknown_revision_is_refused(database, revision, table):
    database.upgrade()
    execute(database, f"UPDATE {table} SET version_num = '{revision}'")
    with pytest.raises(UnavailableError, match="does not know"):
        database.upgrade()


@pytest.mark.parametrize("password", ["a@hunter2", "a@hunter2/b", "a@hunter2?b", "a@b@hunter2:1"])
def test_no_part_of_a_password_with_an_at_sign_is_shown(password):
    with pytest.raises(RegistryError) as refusal:
        Database(f"postgresql://wrf:{password}@127.0.0.1/wrf")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("rest", ["me@server:pw@127.0.0.1/wrf", "me:p%40w@127.0.0.1/wrf?user=a@b"])
def test_an_at_sign_elsewhere_is_fine(rest):
    assert Database(f"postgresql://{rest}").engine.url.host == "127.0.0.1"


def test_the_first_schema_migrates_with_its_rows(database):
    with database.engine.begin() as connection:
        migrate(connection, None, "0001")
    execute(
        database,
        "INSERT INTO wrf_keys VALUES ('i', 'old', 'admin', 'h', '2026-01-01 00:00:00', NULL)",
    )
    assert database.upgrade() == "0001"
    assert [(key.label, key.has_expired) for key in list_keys(database)] == [("old", False)]


def test_a_statement_that_waits_for_a_lock_times_out_on_client_and_server(postgres):
    url = postgres.new_database()
    database = Database(url, timeout=1)
    database.upgrade()
    with psycopg.connect(url) as holder:
        holder.execute("LOCK TABLE wrf_keys")
        with pytest.raises(UnavailableError):
            list_keys(database)
        wait_until(
            lambda: not holder.execute("SELECT * FROM pg_locks WHERE NOT granted").fetchall()
        )
    assert list_keys(database) == []
    database.close()


def test_a_later_schema_that_declares_itself_compatible_is_used_and_left_alone(database, url):
    database.upgrade()
    execute(database, "ALTER TABLE wrf_keys ADD COLUMN note text")
    execute(database, f"UPDATE {REVISION_TABLE} SET version_num = '9999'")
    assert database.upgrade() == "9999"
    create_key(database, "new", "predict")
    assert [key.label for key in list_keys(database)] == ["new"]
    assert execute(database, f"SELECT * FROM {REVISION_TABLE}") == [("9999",)]


@pytest.mark.parametrize(("revision", "words"), [("9999", "newer than"), ("0002", "db upgrade")])
def test_a_running_program_notices_another_schema(database, monkeypatch, revision, words):
    monkeypatch.setattr("models_store.database._RECHECK_SECONDS", 0)
    database.upgrade()
    list_keys(database)
    execute(database, f"UPDATE {COMPATIBILITY_TABLE} SET version_num = '{revision}'")
    with pytest.raises(UnavailableError, match=words):
        list_keys(database)


def test_migrations_only_add_what_an_older_program_can_ignore(database):
    def definitions():
        inspector, found = sa.inspect(database.engine), {}
        for table in set(inspector.get_table_names()) - {REVISION_TABLE}:
            found[table] = {
                column["name"]: (str(column["type"]), column["nullable"], column["default"])
                for column in inspector.get_columns(table)
            }
            for kind in ("foreign_keys", "unique_constraints", "check_constraints"):
                found[table][kind] = getattr(inspector, f"get_{kind}")(table)
        return found

    for previous, revision in zip((None, *REVISIONS), REVISIONS, strict=False):
        before = definitions()
        with database.engine.begin() as connection:
            migrate(connection, previous, revision)
        after = definitions()
        for table, parts in before.items():
            assert {name: after[table].pop(name) for name in parts} == parts
            assert all(nullable or default for _, nullable, default in after[table].values())


def test_a_long_lived_connection_keeps_no_state_in_its_session(database):
    """A pooler gives that session to other clients, and gives this client other sessions."""
    if database.is_sqlite:
        pytest.skip("SQLite has no sessions")
    database.upgrade()
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: list_keys(database), range(60))) == [[]] * 60
    for _ in range(4):
        assert execute(database, "SELECT * FROM pg_prepared_statements") == []
        assert (
            execute(
                database,
                "SELECT name FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout'",
            )
            == []
        )
        assert execute(database, "SELECT * FROM pg_locks WHERE locktype = 'advisory'") == []


def test_a_commit_that_gets_no_answer_is_said_to_be_in_doubt(postgres):
    url = postgres.new_database()
    with Relay(postgres.port) as relay, ExitStack() as faults:
        database = Database(url.replace(str(postgres.port), str(relay.port), 1), timeout=1)
        database.upgrade()
        refusal = pytest.raises(
            UnavailableError, match=r"no answer in 1 seconds.* may have been made"
        )
        with refusal, database.transaction():
            faults.enter_context(relay.hung())
            time.sleep(0.1)
    database.close()
