import os
import shutil
import subprocess
import sys

import pytest

from tests.shared import ROOT


@pytest.fixture
def copy(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "engine", tmp_path / "engine", ignore=ignore)


def run(copy, program, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.check_output(
        command, cwd=copy.parent, env=os.environ | environment, text=True
    )


@pytest.mark.system
def test_kernels_run_where_no_cache_directory_is_writable(copy):
    blocked = copy / "growing" / "__pycache__"  # Not even root can make a folder of a file.
    blocked.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    program = "from engine.growing.cuts import midpoint; print(midpoint(1., 2.), midpoint.stats[0])"
    assert run(copy, program, **homes).split() == ["1.5", "None"]


@pytest.mark.system
def test_a_cached_kernel_notices_a_change_to_one_that_it_calls_in_another_folder(copy):
    program = (
        "import numpy as np; from engine.growing import cuts, probe\n"
        "histogram = cuts.new_histogram(1, 100); histogram.row_codes[0] = 5\n"
        "probe.fill(np.ones(1), histogram); print(histogram.codes[0])"
    )
    (copy / "growing" / "probe.py").write_text(
        "from engine.growing import cuts; from engine.kernels.compiling import kernel\n"
        "@kernel\ndef fill(scores, histogram): return cuts.fill_histogram(100, scores, histogram)"
    )
    assert run(copy, program) == "5\n"
    source = copy / "kernels" / "bitset.py"
    source.write_text(
        source.read_text().replace("lowest_set_bit(word)", "lowest_set_bit(word) + 1")
    )
    assert run(copy, program) == "6\n"


@pytest.mark.system
def test_compiling_is_announced_and_a_cached_kernel_is_not(copy):
    program = (
        "from engine.growing.cuts import midpoint; from engine.kernels import on_compiling\n"
        "with on_compiling(lambda: print('compiling')): print(midpoint(1., 2.))"
    )
    assert [run(copy, program).split() for _ in range(2)] == [["compiling", "1.5"], ["1.5"]]


@pytest.mark.system
def test_every_kind_of_forest_runs_from_the_cache_alone():
    program = """
import numpy as np, sys, warnings
from engine import WilcoxonForest
warnings.simplefilter("ignore")
X = np.random.default_rng(0).normal(size=(200, 2))
guided = {"guide": "additive", "honest": True}
for settings in [{"criterion": "pinball"}, {"leaf_model": "cpm"}, guided]:
    WilcoxonForest(20, **settings).fit(X, X[:, 0]).predict(X)
WilcoxonForest(20).fit(X, X[:, 0], censoring=np.arange(200) % 3 - 1).importance()
print("numba.np.arraymath" in sys.modules)
"""
    assert [run(ROOT / "engine", program) for _ in range(2)][1] == "False\n"
