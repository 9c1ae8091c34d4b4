"""One seed fixes every kind of model, with its answers and its reports."""

import json

import pytest

from tests.recorded.models import FOLDER, NAMES, collect


def leaves(document, path=""):
    if isinstance(document, dict | list) and document:
        for key, value in document.items() if isinstance(document, dict) else enumerate(document):
            yield from leaves(value, f"{path}/{key}")
    else:
        yield path, document


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.system
def test_training_again_gives_the_recorded_answers_and_reports(name, tmp_path):
    """Numbers may differ by the rounding of another machine, and nothing else at all."""
    recorded = dict(leaves(json.loads((FOLDER / f"{name}.json").read_text())))
    found = dict(leaves(collect(name, tmp_path)))
    assert found.keys() == recorded.keys()
    for path, value in recorded.items():
        expected = pytest.approx(value, rel=1e-6, abs=1e-9) if isinstance(value, float) else value
        assert found[path] == expected, path
