import hashlib
import io
import json
import zipfile

import numpy as np
import pytest

from tests.product import clinic


@pytest.fixture(scope="module")
def parts(examples, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "stage.zip"
    examples.ok("models", "export", "stage", 1, path)
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts, compression=zipfile.ZIP_STORED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", compression) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


def forged(parts, change):
    """A bundle that was changed, and whose checksums were then made to match."""
    parts = dict(parts)
    manifest, index = (json.loads(parts[name]) for name in ("manifest.json", "bundle.json"))
    change(parts, manifest, index)
    for name, entry in manifest["arrays"].items():
        entry["sha256"] = hashlib.sha256(parts[f"{name}.npy"]).hexdigest()
    parts["manifest.json"] = json.dumps(manifest).encode()
    index["manifest_sha256"] = hashlib.sha256(parts["manifest.json"]).hexdigest()
    return zipped(parts | {"bundle.json": json.dumps(index)})


def wild_index(parts, _manifest, _index):
    splits, content = np.load(io.BytesIO(parts["trees.splits.npy"])), io.BytesIO()
    splits["left"][0] = 30_000
    np.save(content, splits)
    parts["trees.splits.npy"] = content.getvalue()


def test_a_version_moves_with_its_reports(writable_examples, wrf):
    data, file = wrf.write("new.csv", clinic(60, seed=2)), wrf.folder / "cd4.zip"
    writable_examples.ok("evaluate", "cd4", data)
    writable_examples.ok("models", "export", "cd4", "production", file)
    assert "File exists" in writable_examples.refused("models", "export", "cd4", 1, file)
    assert wrf.ok("models", "import", file) == "Registered cd4 version 1.\n"
    assert wrf.json("models", "list")["models"][0]["aliases"] == {}
    assert wrf.predictions("cd4", data, "--version", 1) == writable_examples.predictions(
        "cd4", data
    )
    with wrf.registry() as here, writable_examples.registry() as there:
        moved, original = (
            [(r.created_at, r.content) for r in side.reports("cd4")] for side in (here, there)
        )
    assert len(moved) == 2
    assert moved == original


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda parts: b"not a zip", "it is damaged"),
        (lambda parts: zipped(parts)[:-200], "it is damaged"),
        (lambda parts: zipped(parts | {"../escape.npy": b""}), "it holds '../escape.npy'"),
        (lambda parts: zipped(parts, zipfile.ZIP_DEFLATED), "it is compressed"),
        (lambda parts: zipped(parts | {"outcome.values.npy": b"x"}), "does not match its checksum"),
        (lambda parts: forged(parts, wild_index), "trees.splits has a child out of range"),
        (
            lambda p: forged(p, lambda _, m, i: m["details"]["spec"].update(name="../x")),
            "details are not valid",
        ),
        (lambda p: forged(p, lambda _, m, i: m["details"]["features"].reverse()), "another forest"),
        (
            lambda p: forged(p, lambda _, m, i: m["details"]["spec"]["outcome"]["levels"].pop()),
            "another forest",
        ),
        (
            lambda p: forged(p, lambda _, m, i: i["reports"][0]["content"].pop("card")),
            "a report is not valid",
        ),
        (
            lambda p: forged(
                p, lambda _, m, i: i["reports"][0]["content"]["card"].update(parameters={})
            ),
            "another model",
        ),
        (lambda p: forged(p, lambda _, m, i: i.update(format_version=2)), "newer format"),
    ],
    ids=range(12),
)
def test_import_trusts_nothing_in_the_file(wrf, parts, make, message):
    assert message in wrf.refused("models", "import", wrf.write("bundle.zip", make(parts)))
    assert wrf.json("models", "list") == {"models": []}
    assert not list(wrf.home.glob("artifacts/*"))


def test_artifacts_that_a_crash_left_are_cleaned_up(writable_examples):
    (writable_examples.home / "artifacts" / ("0" * 32)).mkdir()
    assert "Removed 0" in writable_examples.ok("db", "clean")
    assert "Removed 1" in writable_examples.ok("db", "clean", "--min-age-hours", 0)
    assert len(list(writable_examples.home.glob("artifacts/" + "?" * 32))) == 4
