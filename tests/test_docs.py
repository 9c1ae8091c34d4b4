"""The demo, and the commands, requests and programs that the docs show, against a real server."""

import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from app.api.settings import ServerSettings
from app.datasets.dataset import read_dataset
from app.specs import outcome_spec
from app.specs.section import Section
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from tests.product import Wrf, wait_until
from tests.shared import ROOT

pytestmark = pytest.mark.system

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOWN_URL = "http://127.0.0.1:8000"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """`wrf demo`, running. Its client is `demo.client`."""
    wrf = Wrf(tmp_path_factory.mktemp("demo"))
    with wrf.process("demo") as wrf.client:
        yield wrf


def blocks(page):
    return re.findall(r"^```(sh|toml|python|json)\n(.*?)^```", page.read_text(), re.M | re.S)


def shell(demo, script):
    """Run a block: `wrf` in this process, which is quicker, and the rest in a shell."""
    script, output = script.replace(SHOWN_URL, str(demo.client.base_url)), ""
    for wrf_line, others in re.findall(r"^wrf (.*)\n|((?:^(?!wrf ).*\n)+)", script, re.M):
        if wrf_line:
            arguments, _, file = wrf_line.partition(" > ")
            output = demo.ok(*shlex.split(arguments))
            demo.write(file or "output", output)
        else:
            strict = 'curl() { command curl --fail-with-body "$@"; }\n'
            output = subprocess.check_output(["bash", "-ec", strict + others], text=True)
    return output


def assert_shown_in(shown, answer):
    """A page may leave keys out, and round numbers to two digits."""
    if isinstance(shown, dict | list):
        for key in shown if isinstance(shown, dict) else range(len(answer)):
            assert_shown_in(shown[key], answer[key])
    else:
        assert shown == (round(answer, 2) if isinstance(answer, float) else answer)


def dashboard(wrf, client, **environment):
    command = [sys.executable, ROOT / "examples" / "dashboard.py", str(client.base_url)]
    return subprocess.Popen(
        command,
        cwd=wrf.folder,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_the_demo_trains_once_and_prints_a_command_that_works(demo):
    log = demo.client.log.read_text
    (command,) = wait_until(lambda: re.findall(r"^curl .*", log(), re.M))
    assert json.loads(subprocess.check_output(command, shell=True))["quantiles"][0]["text"] == "<80"
    demo.ok("demo", "--no-serve")
    for model in demo.json("models", "list")["models"]:
        assert model["versions"] == [1]
        assert "synthetic cohort: not for clinical use" in model["description"]
    assert demo.json("report", "cd4-6m")["importance"][0]["feature"] == "base_cd4"
    assert demo.json("report", "vl-6m")["findings"][0]["verdict"] == "calibrated"


def test_the_openapi_examples_are_answered(demo):
    schemas = demo.client.get("/openapi.json").json()["components"]["schemas"]
    for route, name in [
        ("predict", "Predict"),
        ("predict/batch", "Batch"),
        ("what-if", "WhatIf"),
        ("explain", "Explain"),
    ]:
        (example,) = schemas[f"{name}Request"]["examples"]
        assert (
            '"threshold":"<=200"'
            in demo.client.post(f"/v1/models/cd4-6m/{route}", json=example).text
        )


def test_the_dashboard_example_goes_round_the_whole_loop_and_handles_401_422_and_503(
    demo, tmp_path
):
    wrf = demo.copy_to(tmp_path / "copy")
    key = wrf.ok("keys", "create", "dashboard", "--scope", "report").strip()
    with wrf.served(max_concurrent_batches=1) as client, ThreadPoolExecutor(1) as reader:
        assert "wants a valid key" in dashboard(wrf, client).communicate()[1]
        with client.service.batches.slot():
            program = dashboard(wrf, client, WRF_API_KEY=key)
            assert "busy" in reader.submit(program.stderr.readline).result(30)
        output, _ = program.communicate()
    assert program.returncode == 0
    assert re.search(r"cd4-6m version 1\)\n  A: median \d+; P\(<=200\) \d+%", output)
    assert re.search(r"B: median <80; P\(<80\) \d+%", output)
    assert output.count("C: no prediction. Some features cannot be used. features.site") == 2
    assert re.search(r"Why A has \d+%, and not \d+%\n  base_\w+: [+-]\d", output)
    assert re.search(r"base_cd4: median 1\d\d, against 279 in training", output)
    assert "The predicted distributions run too low" in output
    assert "lowers the CRPS of version 1" in wrf.ok(
        "recalibrate", "cd4-6m", wrf.folder / output.split()[-1]
    )


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_what_a_page_shows_runs(demo, page, monkeypatch):
    monkeypatch.chdir(demo.folder)
    names, output = {}, ""
    for language, text in blocks(page):
        if language == "toml":
            demo.write("spec.toml", text)
        elif language == "python":
            exec(text, names)
        elif language == "json":
            assert_shown_in(json.loads(text), json.loads(output))
        else:
            output = shell(demo, text)
            assert '"error"' not in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


SECTIONS = [*Section.__subclasses__(), *outcome_spec.ColumnSpec.__subclasses__()]


def test_every_setting_and_spec_key_is_documented():
    operations, keys = ((ROOT / "docs" / name).read_text() for name in ("operations.md", "spec.md"))
    assert [
        name for name in ServerSettings.model_fields if f"WRF_{name.upper()}" not in operations
    ] == []
    fields = {name for section in SECTIONS for name in section.model_fields}
    assert [name for name in fields if not re.search(rf"[`.\[ ]{name}[`\], ]", keys)] == []


def test_the_recipes_read_exports_of_their_shapes(wrf):
    exports = [
        "USUBJID,LBTESTCD,VISIT,LBSTRESC,LBSTRESU,AGE,ARM\n"
        "a,ALT,WEEK 24,<5,U/L,30,A\na,ALB,WEEK 24,9,g/L,30,A",
        "person_id,measurement_concept_id,year_of_birth,measurement_date,value_as_number,"
        "unit_concept_id,operator_concept_id\n1,3010747,1970,2020-01-01,5,8799,4171756",
        "record_id,redcap_event_name,age,sex,vl\n1,baseline_arm_1,30,2,\n1,month_6_arm_1,,,<5",
        "SEQN,LBXBCD,LBDBCDLC,RIDAGEYR,SMQ020\n1,0.07,1,30,2",
    ]
    recipes = re.findall(r"```ini\n(.*?)```", (ROOT / "docs/data.md").read_text(), re.S)
    found = [
        read_dataset(
            parse_spec(recipe, "recipe"), DataFile(wrf.write("export.csv", export))
        ).observations
        for recipe, export in zip(recipes, exports, strict=True)
    ]
    assert [(*results.values, *results.censoring) for results in found] == [(5, -1)] * 3 + [
        (0.1, -1)
    ]
