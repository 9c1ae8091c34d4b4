import json

import numpy as np
import pytest

from models_store import ArtifactError
from models_store.artifact import MANIFEST, read_artifact, sha256_of, write_artifact
from tests.models_store.samples import artifact


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.fixture
def folder(tmp_path):
    write_artifact(tmp_path / "artifact", artifact())
    return tmp_path / "artifact"


def read_with(folder, **changes):
    manifest = json.loads((folder / MANIFEST).read_text())
    (folder / MANIFEST).write_text(json.dumps(manifest | changes))
    return read_artifact(folder, sha256_of(folder / MANIFEST))


def test_an_artifact_is_plain_arrays_and_a_manifest_with_a_format_version(folder):
    assert {path.name for path in folder.iterdir()} == {"first.npy", "second.part.npy", MANIFEST}
    assert json.loads((folder / MANIFEST).read_text())["format_version"] == 3
    assert np.load(folder / "second.part.npy", allow_pickle=False).tolist() == np.eye(3).tolist()


def test_a_newer_format_is_refused(folder):
    with pytest.raises(ArtifactError, match=r"format 4.*Upgrade"):
        read_with(folder, format_version=4)


def test_a_pickle_is_refused_unread_even_with_a_right_checksum(folder):
    np.save(folder / "first.npy", np.array([Payload(folder / "ran")]), allow_pickle=True)
    with pytest.raises(ArtifactError, match=r"first\.npy is not a plain array"):
        read_with(
            folder, arrays={"first": {"shape": [1], "sha256": sha256_of(folder / "first.npy")}}
        )
    assert not (folder / "ran").exists()


@pytest.mark.parametrize("arrays", [{"../first": {}}, {"first": None}, [], None], ids=str)
def test_a_malformed_manifest_is_refused(folder, arrays):
    with pytest.raises(ArtifactError):
        read_with(folder, arrays=arrays)
