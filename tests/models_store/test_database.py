from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from models_store import Database, RegistryError, UnavailableError
from models_store.schema import REVISION, VERSION_TABLE, Base
from tests.product import free_port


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
