"""Each job stays in its home."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for package in ("app", "engine")
    for path in (ROOT / package).rglob("*.py")
}


def files_with(pattern):
    return sorted(name for name, text in SOURCES.items() if re.search(pattern, text))


def test_few_files_look_at_how_a_result_is_censored():
    assert 0 < len(files_with("BELOW|ABOVE")) <= 15


def test_only_loading_chooses_a_predictor_and_only_the_encoder_a_kind_of_outcome():
    assert files_with(r"(?<!class )\b(Cpm|Guided|Mixture)Predictor\(") == [
        "engine/predicting/loading.py"
    ]
    assert files_with(r"(?<!class )\b(OrdinalOutcome|TimeToEvent)\b") == [
        "app/datasets/encoding/encoder.py"
    ]


def test_no_test_reaches_into_a_private_name():
    allowed = {"_replace", "_asdict", "_fields", "_make", "_exit"}  # of named tuples, and of os
    found = [
        f"{path.name}: {node.attr}"
        for path in (ROOT / "tests").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match("_[^_]", node.attr)
        and node.attr not in allowed
        and getattr(node.value, "id", "") != "self"
    ]
    assert found == []
