"""Generated requests get no 500, and no answer that the OpenAPI document does not describe."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.system

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_schema_conformance",
]
# Most requests go to real models, reports and patients, so that they get past a 404 or 422.
HOOKS = """
import zlib
import schemathesis
from tests.product import OUTCOMES, PATIENT

@schemathesis.hook
def before_call(context, case, kwargs):
    draw = zlib.crc32(repr((case.path_parameters, case.body)).encode())
    if case.path_parameters and draw % 4:
        real = {{"name": list(OUTCOMES)[draw // 4 % 4], "id": "{report}"}}
        case.path_parameters.update({{k: v for k, v in real.items() if k in case.path_parameters}})
        case.query = {{}}
    if draw % 3 and isinstance(case.body, dict):
        patients = case.body.get("patients")
        for holder in [case.body, *(patients if isinstance(patients, list) else [])]:
            if isinstance(holder, dict) and isinstance(holder.get("features"), dict):
                holder["features"] = PATIENT
        if "feature" in case.body:
            case.body["feature"] = list(PATIENT)[draw // 3 % 4]
"""


def test_schemathesis_finds_nothing(writable_examples, monkeypatch):
    key = writable_examples.ok("keys", "create", "fuzzer", "--scope", "admin").strip()
    hooks = writable_examples.write(
        "hooks.py", HOOKS.format(report=writable_examples.json("report", "vl")["id"])
    )
    monkeypatch.setenv("SCHEMATHESIS_HOOKS", str(hooks))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    with writable_examples.served(public_metrics=True) as client:
        program = Path(sys.executable).with_name("schemathesis")
        command = [program, "run", f"{client.base_url}/openapi.json"]
        options = ["--checks", ",".join(CHECKS), "--phases", "examples,fuzzing"]
        options += ["--max-examples", "25", "--seed", "0"]
        run = subprocess.run(
            [*command, *options, "-H", f"Authorization: Bearer {key}"],
            cwd=writable_examples.folder,
            capture_output=True,
            text=True,
            check=False,
        )
        metrics = client.get("/metrics").text
    assert run.returncode == 0, run.stdout
    for route in ("predict", "predict/batch", "what-if", "explain", "drift"):
        assert f'route="/v1/models/{{name}}/{route}",status="200"' in metrics
