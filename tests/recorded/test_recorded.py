"""One seed fixes every kind of model, with its answers and its reports."""

import json

import pytest

from tests.formats.test_formats import assert_kept
from tests.recorded.models import FOLDER, NAMES, collect


@pytest.mark.parametrize("name", NAMES)
def test_training_again_gives_the_recorded_answers_and_reports(name, tmp_path):
    assert_kept(json.loads((FOLDER / f"{name}.json").read_text()), collect(name, tmp_path))
