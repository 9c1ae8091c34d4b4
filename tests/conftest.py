import os

import pytest
from hypothesis import settings

from tests.product import Wrf, train_examples
from tests.services import PgBouncer, running_postgres

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_settings_from_outside():
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("WRF_", "AWS_")):
                patch.delenv(name)
        patch.setenv("no_proxy", "*")
        yield


@pytest.fixture
def wrf(tmp_path):
    """The command, on an empty registry."""
    return Wrf(tmp_path)


@pytest.fixture(scope="session")
def unserved_examples(tmp_path_factory):
    """The models of `train_examples`, only to be copied: a server would add its counts to them."""
    return train_examples(Wrf(tmp_path_factory.mktemp("unserved")))


@pytest.fixture(scope="session")
def examples(unserved_examples, tmp_path_factory):
    """The command, on a registry with those models. Serve it, but do not change it."""
    return unserved_examples.copy_to(tmp_path_factory.mktemp("examples") / "shared")


@pytest.fixture
def writable_examples(unserved_examples, tmp_path):
    """A registry like `examples` that a test may change."""
    return unserved_examples.copy_to(tmp_path / "own")


@pytest.fixture(scope="session")
def client(examples):
    """A client of a real server on `examples`."""
    with examples.served() as client:
        yield client


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="session")
def pgbouncer(postgres):
    if not PgBouncer.PROGRAM:
        pytest.skip("pgbouncer is not installed")
    with PgBouncer(postgres) as pooler:
        yield pooler
