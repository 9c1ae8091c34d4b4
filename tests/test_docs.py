"""The demo, and the commands, requests and programs that the docs show, against a real server."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import polars as pl
import pytest

from app.api.settings import ServerSettings
from app.datasets.dataset import read_dataset
from app.specs import outcome_spec
from app.specs.section import Section
from app.specs.spec_file import parse_spec
from app.tables.files import DataFile
from tests.product import Wrf, wait_until
from tests.reader import blocks, following
from tests.shared import ROOT

pytestmark = pytest.mark.system

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """`wrf demo`, running. Its client is `demo.client`."""
    wrf = Wrf(tmp_path_factory.mktemp("demo"))
    with wrf.process("demo") as wrf.client:
        yield wrf


def with_wrf_on_the_path(wrf):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return os.environ | wrf.environment | {"PATH": path}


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


def rscript(demo, *arguments):
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("R is not installed")
    url = str(demo.client.base_url)
    return subprocess.run(
        ["Rscript", *arguments, url], cwd=ROOT, capture_output=True, text=True, check=False
    )


def test_the_r_client_runs_its_example(demo):
    run = rscript(demo, "examples/client.R")
    assert run.returncode == 0, run.stderr
    assert "'Bolivia' is not one of the known levels" in run.stdout


def test_the_r_client_gives_the_apis_numbers_and_keeps_refused_rows_in_place(demo, tmp_path):
    cohort = pl.read_csv(demo.home / "demo/synthetic-cohort.csv").head(1003)
    cohort[0, "base_cd4"], cohort[1, "age_art"] = None, 32.123456789
    cohort.write_csv(tmp_path / "in.csv")
    program = f"""source("examples/client.R"); url <- commandArgs(TRUE)
    patients <- read.csv("{tmp_path}/in.csv", stringsAsFactors = TRUE)
    found <- wrf_predict("vl-6m", patients, 0.9, c("<80", "<50"), url = url)
    write.csv(found, "{tmp_path}/out.csv", na = "", row.names = FALSE)
    wrf_predict("vl-6m", patients, thresholds = "80", url = url)"""
    run = rscript(demo, demo.write("program.R", program))
    assert "'80' is not <, <=, > or >= and a value" in run.stderr

    refused, *rows = pl.read_csv(tmp_path / "out.csv", infer_schema_length=None).to_dicts()
    assert "base_cd4: a value is needed" in refused["error"]
    assert refused["P(<80)"] is None
    patients = [{"features": row} for row in cohort[1:].drop("out_VL", "out_cd4").to_dicts()]
    body = {"patients": patients, "quantiles": [0.9], "thresholds": ["<80", "<50"]}
    answers = demo.client.post("/v1/models/vl-6m/predict/batch", json=body).json()["predictions"]
    for row, answer in zip(rows, answers, strict=True):
        (quantile,), (known, bounded) = answer["quantiles"], answer["probabilities"]
        assert (row["q0.9"], row["q0.9 comparator"]) == (quantile["value"], quantile["comparator"])
        assert row["P(<80)"] == pytest.approx(known["probability"], rel=1e-12)
        assert row["P(<50)"] is None
        assert [row["P(<50) min"], row["P(<50) max"]] == pytest.approx(bounded["bounds"])


@pytest.mark.parametrize("page", [*filter(blocks, PAGES)], ids=lambda page: page.name)
def test_what_a_page_shows_runs(demo, wrf, page):
    where = wrf if page.name == "tutorial.md" else demo
    url = str(demo.client.base_url).rstrip("/")
    with following(page, where.folder, with_wrf_on_the_path(where), url) as url:
        assert httpx.get(f"{url}/readyz", trust_env=False).json()["status"] == "ready"


def test_the_citation_and_the_manual_name_this_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"version: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"This is release {version}." in (ROOT / "docs/registry.md").read_text()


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
    settings, keys = ((ROOT / "docs" / name).read_text() for name in ("settings.md", "spec.md"))
    assert [
        name for name in ServerSettings.model_fields if f"WRF_{name.upper()}" not in settings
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
