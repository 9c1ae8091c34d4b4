"""The real data and cases in ../shared, which are not part of the project."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


def shared(name):
    if not SHARED.is_dir():
        pytest.skip("the real data in ../shared is not present")
    return SHARED / name
