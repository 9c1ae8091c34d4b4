from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext

from models_store import Database, RegistryError, UnavailableError
from models_store.keys import list_keys
from models_store.schema import REVISION, VERSION_TABLE, Base
from tests.product import free_port, wait_until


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
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        assert compare_metadata(context, Base.metadata) == []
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


def test_a_newer_database_is_refused(database, url):
    database.upgrade()
    execute(database, f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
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
def test_an_unknown_revision_is_refused(database, revision):
    database.upgrade()
    execute(database, f"UPDATE {VERSION_TABLE} SET version_num = '{revision}'")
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
        config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
        config.set_main_option("script_location", "migrations:")
        command.upgrade(config, "0001")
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
