import csv
import io
import itertools
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from app.cli.files import writers
from tests.product import OUTCOMES, PATIENT, clinic, free_port, predict

HEADER = "id,age,baseline,site,smoker\n"


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def patients(tmp_path):
    def write(content):
        (tmp_path / "patients").write_text(content, encoding="utf-8")
        return tmp_path / "patients"

    return write


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_json_line_is_the_apis_prediction(examples, client, patients, name):
    table = clinic(30, seed=5).select("id", *PATIENT)
    lines = examples.predictions(name, patients(table.write_csv()))
    for line, row in zip(lines, table.to_dicts(), strict=True):
        assert line == {"id": row.pop("id"), **predict(client, name, row).json()}


def test_csv_has_one_row_for_each_row_with_ids_as_typed(examples, client, patients):
    file = patients(HEADER + "007,40,300,perú,1.0\n1e3,41,,Chile,0\n")
    options = ["--quantiles", "0.1,0.99", "--thresholds", "<80,<50"]
    first, second = rows_of(examples.ok("predict", "vl", file, *options))
    expected = predict(client, "vl", quantiles=[0.1, 0.99]).json()
    assert (first["id"], second["id"]) == ("007", "1e3")
    assert [first["q0.1"], first["q0.99"]] == ["<80", expected["quantiles"][1]["text"]]
    assert float(first["P(<80)"]) == expected["probabilities"][0]["probability"]
    assert [first["P(<50)"], first["P(<50) min"], first["P(<50) max"]] == ["", "0", first["P(<80)"]]
    assert "mean" not in first


def test_csv_gives_each_ordinal_levels_probability(examples, patients):
    (row,) = rows_of(examples.ok("predict", "stage", patients(HEADER + "a,40,300,Chile,1")))
    assert float(row["P(=I)"]) + float(row["P(=II)"]) == pytest.approx(float(row["P(<=II)"]))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)"])
def test_text_in_csv_cannot_run_as_a_formula(examples, patients, text):
    (row,) = rows_of(examples.ok("predict", "cd4", patients(HEADER + f"{text},40,300,Chile,1")))
    assert row["id"] == f"'{text}"


def test_a_bad_row_gets_an_error_in_its_place_and_fails_the_command(examples, patients):
    file = patients(
        HEADER + "a,40,300,Chile,1\nb,old,300,Chile,1\nc,40,300,Mars,1\nd,40,<50,Chile,1"
    )
    run = examples("predict", "cd4", file)
    rows = rows_of(run.out)
    assert run.status == 1
    assert [(row["id"], bool(row["q0.5"]), bool(row["error"])) for row in rows] == [
        ("a", True, False),
        ("b", False, True),
        ("c", False, True),
        ("d", True, False),
    ]
    assert "row 3, column 'age': 'old' is not a number" in run.err
    assert "row 4, column 'site': 'Mars' is not one of the known levels" in run.err


def test_json_lines_may_be_flat_or_as_the_api_takes_them(examples, patients):
    lines = [{"id": "x", **PATIENT}, {"id": "x", "features": PATIENT}]
    flat, nested = examples.predictions("cd4", patients("\n".join(map(json.dumps, lines))))
    assert flat == nested
    assert flat["id"] == "x"


def test_a_key_absent_from_a_json_line_is_not_a_missing_value(examples, patients):
    without = {name: value for name, value in PATIENT.items() if name != "baseline"}
    file = patients(json.dumps(PATIENT) + "\n" + json.dumps(without))
    assert "row 2, column 'baseline': this feature is required" in examples.refused(
        "predict", "cd4", file
    )


def test_a_running_service_gives_the_same_output_even_in_small_batches(examples, patients):
    file = patients(clinic(50).write_csv().replace("Chile", "Mars", 1))
    with examples.served(max_batch_rows=7) as client:
        for form in ("csv", "jsonl"):
            local = examples("predict", "assays", file, "--format", form)
            assert (
                examples("predict", "assays", file, "--format", form, "--url", client.base_url)
                == local
            )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cd44"], "There is no model 'cd44'. Known models: cd4"),
        (["cd4", "--version", "9"], "no version or alias '9'"),
        (["cd4", "--quantiles", "half"], "--quantiles takes levels"),
        (["cd4", "--quantiles", "50"], "between 0 and 1"),
        (["cd4", "--thresholds", "200"], "'200' is not <, <="),
        (["cd4", "--url", "127.0.0.1"], "cannot be asked"),
    ],
)
def test_a_bad_command_is_refused_before_any_output(examples, patients, arguments, message):
    run = examples("predict", arguments[0], patients(HEADER + "a,40,300,Chile,1"), *arguments[1:])
    assert (run.status, run.out) == (1, "")
    assert message in run.err


def test_a_service_that_is_not_there_is_said_to_be_so(examples, patients):
    url = f"http://127.0.0.1:{free_port()}"
    assert "cannot be asked" in examples.refused("predict", "cd4", patients(HEADER), "--url", url)


def test_empty_rows_are_said_to_be_skipped_where_no_id_lines_the_output_up(examples, patients):
    run = examples(
        "predict", "cd4", patients("age,baseline,site,smoker\n40,1,Chile,1\n,,,\n41,1,Chile,1")
    )
    assert len(rows_of(run.out)) == 2
    assert "1 empty rows are skipped" in run.err


def test_a_reset_or_a_bad_gateway_is_retried(examples, client, tmp_path, monkeypatch):
    monkeypatch.setattr("app.cli.files.remote.RETRY_PAUSES", [0] * 5)
    troubles = itertools.cycle(["reset", 502, 504, None])

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if (trouble := next(troubles)) == "reset":
                return
            answer = client.request(self.command, self.path, content=body)
            self.send_response_only(trouble or answer.status_code)
            self.end_headers()
            self.wfile.write(b"<html>" if trouble else answer.content)

        do_POST = do_GET

    file = tmp_path / "one.jsonl"
    file.write_text(json.dumps(PATIENT))
    with HTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        found = examples.predictions("cd4", file, "--url", f"http://127.0.0.1:{proxy.server_port}")
        proxy.shutdown()
    assert found == examples.predictions("cd4", file)


LONG_SPEC = """
name = "long"
id_column = "id"
where = { visit = "m6" }
outcome = { column = "cd4" }
forest = { n_estimators = 20, max_features = 2, min_samples_leaf = 5 }
[features]
start = { type = "date", baseline = true }
sex = { type = "categorical", labels = { 1 = "Male", 2 = "Female" } }
[features.vl]
type = "numeric"
below = ["neg"]
not_detected_limit = 20
upper_limit = 1e5
negative_limits = true
"""


def test_a_file_and_a_request_are_read_as_training_read_its_file(wrf):
    lines = ["id,visit,start,sex,vl,cd4"]
    for at, cd4 in enumerate(clinic(60)["cd4"]):
        vl = ["neg", -400, ">ULOQ", -1, 700 + at][at % 5]
        lines += [
            f"{at},base,{at % 28 + 1}/{at % 12 + 1}/2020,,,",
            f"{at},m6,,{at % 2 + 1},{vl},{cd4}",
        ]
    file = wrf.write("long.csv", "\n".join(lines))
    assert wrf.train(LONG_SPEC, file, "--promote").status == 0
    local = wrf.predictions("long", file, "--keep", "visit")
    assert [(entry.pop("id"), entry.pop("visit")) for entry in local] == [
        (str(at), "m6") for at in range(60)
    ]
    with wrf.served() as client:
        remote = wrf.predictions("long", file, "--url", client.base_url)
        assert [entry | {"id": 0} for entry in remote] == [entry | {"id": 0} for entry in local]
        for at, sex, vl in [(0, "male", "NEG"), (1, "Female", -400), (2, 1, "ALQ"), (3, 2, "<20")]:
            features = {"start": f"{at + 1}/{at + 1}/2020", "sex": sex, "vl": vl}
            assert predict(client, "long", features).json() == local[at]
        early = predict(client, "long", features | {"start": "03/04/1999"}).json()["warnings"]
        assert "is 1999-04-03, outside the training range of 2020-01-01" in early[0]["message"]
        varied = client.post(
            "/v1/models/long/what-if", json={"features": features, "feature": "start"}
        )
        assert varied.json()["points"][0]["value"] == "2020-01-01"
    other_order = wrf.write("us.csv", "start,sex,vl\n03/04/2020,1,50\n03/25/2020,1,50")
    assert "the order mdy, not dmy" in wrf.refused("predict", "long", other_order)
    assert "60 rows of" in wrf.ok("evaluate", "long", file)


def test_kept_columns_follow_the_id_and_stay_text(examples, tmp_path):
    file = tmp_path / "visits.jsonl"
    rows = [{"id": "a", "dose": 1.125, "note": "=1+1", "model": 1, **PATIENT}]
    file.write_text("\n".join(map(json.dumps, [*rows, rows[0] | {"site": "Mars"}])))
    lines = examples("predict", "cd4", file, "--keep", "dose, note,id").out.splitlines()
    assert [line.split(",")[:3] for line in lines] == [
        ["id", "dose", "note"],
        *[["a", "1.125", "'=1+1"]] * 2,
    ]
    assert "no such column" in examples.refused("predict", "cd4", file, "--keep", "visit")
    assert "has that name too" in examples.refused("predict", "cd4", file, "--keep", "model")


@pytest.mark.system
def test_predicting_here_imports_no_server_client_or_training(examples):
    program = (
        "import sys; from app.cli.main import wrf;"
        f"wrf(['predict', 'cd4', {str(examples.folder / 'clinic.csv')!r}], standalone_mode=False);"
        "sys.exit(str({'fastapi', 'httpx', 'engine.assessment'} & set(sys.modules)))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | examples.environment,
        capture_output=True,
        check=False,
    )
    assert run.stderr.split()[-1] == b"set()"


@pytest.mark.parametrize("number", [0.0, 1e-5, 0.000123, 2.5e-300, 1e15, 1e16, 123456789.125, -7.0])
def test_a_number_is_written_in_csv_as_python_writes_it(number):
    assert writers.format_numbers(np.array([number])).item() == repr(number).removesuffix(".0")
