import pytest

from models_store import Database, Registry, open_storage


@pytest.fixture(params=["sqlite", "postgres", pytest.param("pgbouncer", marks=pytest.mark.system)])
def url(request, tmp_path):
    """An empty database of each kind."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/registry.db"
    return request.getfixturevalue(request.param).new_database()


@pytest.fixture
def registry(url, tmp_path):
    with Registry(Database(url), open_storage(str(tmp_path / "artifacts"), tmp_path)) as registry:
        registry.database.upgrade()
        yield registry
