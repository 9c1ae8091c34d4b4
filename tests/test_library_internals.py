"""The private parts of libraries that are used, each in one module. These fail if one changes."""

import ast
import inspect
import os
import re
import subprocess
import sys

import pytest
from uvicorn.protocols.http import httptools_impl

from app.api.hosting import connections
from tests.services import SmallDisk
from tests.shared import ROOT

INTERNALS = {
    r"uvicorn\.(protocols|supervisors|_)": ["app/api/hosting/connections.py"],
    r"numba\.core|llvmlite": ["engine/kernels/compiling.py"],
    r"joblib\._": ["app/training/cluster.py"],
    r"prometheus_client\.(values|mmap_dict|multiprocess)|psycopg\.(\w+\.)?_": [],
}
PROGRAM = """
import numpy as np
from engine.kernels.compiling import call_without_dispatch, kernel, on_compiling

@kernel
def first(values):
    return values[0]

with on_compiling(lambda: print("compiled")):
    print(call_without_dispatch(first, None, np.arange(7, 9)))
"""


@pytest.mark.parametrize(("pattern", "modules"), INTERNALS.items())
def test_the_internals_of_a_library_are_used_in_one_module_at_most(pattern, modules):
    sources = [p for name in ("app", "engine", "models_store") for p in (ROOT / name).rglob("*.py")]
    assert [
        str(p.relative_to(ROOT)) for p in sources if re.search(pattern, p.read_text())
    ] == modules


def test_uvicorns_protocol_has_every_attribute_that_a_connection_uses():
    def attributes(module, owner, context):
        nodes = ast.walk(ast.parse(inspect.getsource(module)))
        found = (n for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, context))
        return {node.attr for node in found if ast.unparse(node.value) in owner}

    protocol = httptools_impl.HttpToolsProtocol
    theirs = attributes(httptools_impl, ["self"], ast.Store) | set(dir(protocol))
    ours = attributes(connections, ["self"], ast.Store) | set(vars(connections.Connection))
    private = {name for name in ours if name[0] == "_"}
    used = attributes(connections, ["self", "self.cycle", "super()"], (ast.Load, ast.Store))
    assert used - theirs - private == {"is_closing", "write", "flush"}  # those of the transport
    assert {name for name in vars(connections.Connection) if name[0] != "_"} <= set(dir(protocol))


@pytest.mark.system
def test_numba_caches_a_kernel_and_survives_a_full_disk_and_damaged_files(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    def printed():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(disk.folder)}
        command = [sys.executable, tmp_path / "program.py"]
        return subprocess.check_output(command, env=environment, text=True).split()

    with SmallDisk(tmp_path / "cache") as disk:
        with disk.full():
            assert printed() == ["compiled", "7"]
        assert [printed(), printed()] == [["compiled", "7"], ["7"]]
        for file in disk.folder.rglob("*.nb?"):
            file.write_bytes(file.read_bytes()[:100])
        assert printed() == ["compiled", "7"]
