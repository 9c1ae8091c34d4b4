"""Registries, artifacts, exports and reports of every released format keep opening."""

import json
import shutil
from pathlib import Path

import pytest

from tests.formats.record import OPTIONS

RECORDED = [path.parent for path in Path(__file__).parent.glob("*/answers.json")]


def assert_kept(recorded, found):
    """An answer may gain keys, and differ by the rounding of another machine."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_kept(value, found[key])
    elif isinstance(recorded, list):
        for value, other in zip(recorded, found, strict=True):
            assert_kept(value, other)
    else:
        assert found == (pytest.approx(recorded, rel=1e-9) if type(recorded) is float else recorded)


def test_format_1_is_recorded():
    assert "1" in [folder.name for folder in RECORDED]


@pytest.mark.parametrize("folder", RECORDED, ids=lambda folder: folder.name)
def test_a_recorded_registry_opens_whole_and_gives_its_predictions(wrf, folder):
    shutil.copytree(folder / "registry", wrf.home)
    answers, patients = json.loads((folder / "answers.json").read_text()), folder / "patients.csv"
    for name, recorded in answers.items():
        assert_kept(
            recorded["predictions"], wrf.predictions(name, patients, *OPTIONS.get(name, []))
        )
        assert_kept(
            recorded["findings"],
            wrf.json("report", name, "--html", wrf.folder / "page")["findings"],
        )
        assert "promote" in wrf.ok("models", "show", name)
    assert [key["label"] for key in wrf.json("keys", "list")["keys"]] == ["recorded"]

    wrf.ok("models", "import", folder / "assays.zip")
    imported = wrf.predictions("assays", patients, "--version", 2)
    assert_kept(answers["assays"]["predictions"], [{**answer, "version": 1} for answer in imported])
