"""Follow-up as cohorts record it, through the spec, the commands, reports and the API."""

import io
import json
import re

import numpy as np
import polars as pl
import pytest

from benchmarks.accuracy import follow_up_truths as truths
from benchmarks.accuracy.follow_up import alarm_rates, as_spec, as_table
from tests.engine.test_follow_up import aalen_johansen, draw
from tests.product import Wrf, bearing
from tests.shared import shared

QUICK = "n_estimators = 20\nmax_features = 1\nmin_samples_leaf = 30\n"
PATIENT = {f"x{j}": 0.5 for j in range(truths.N_FEATURES)}


def named(design, name):
    data = draw(design)
    return as_spec(data, QUICK).replace('"m"', f'"{name}"'), as_table(data)


def causes_with_entry(truth, n, rng):
    data = truths.competing_risks(truth, n, rng)
    entries = data["y"] * rng.uniform(-1, 0.9, n).clip(0)
    return data | {"entry": entries, "sample_weight": rng.integers(1, 4, n)}


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("cohorts"))
    designs = {
        "causes": truths.competing_risks,
        "all": causes_with_entry,
        "visits": truths.scheduled_visits,
    }
    for name, design in designs.items():
        run = wrf.train(*named(design, name), "--promote")
        assert run.status == 0, run.err
    return wrf


@pytest.fixture(scope="module")
def service(cohorts):
    key = cohorts.ok("keys", "create", "backend", "--scope", "report")
    with cohorts.served() as client:
        client.headers.update(bearing(key))
        yield client


def post(service, name, route, status=200, **body):
    response = service.post(f"/v1/models/{name}/{route}", json=body)
    assert response.status_code == status, response.text
    return response.json()


def probability(answer):
    return answer["probabilities"][0]["probability"]


@pytest.mark.parametrize("given", [None, 0.4])
def test_an_answer_has_each_causes_incidence_and_they_add_up(service, given):
    answer = post(service, "all", "predict", features=PATIENT, event_free_until=given)
    first, second = answer["causes"]
    assert (first["cause"], second["cause"], answer["event_free_until"]) == (
        "first",
        "second",
        given,
    )
    assert probability(first) + probability(second) == pytest.approx(probability(answer))
    assert np.add(first["cdf"]["probabilities"], second["cdf"]["probabilities"]) == pytest.approx(
        answer["cdf"]["probabilities"]
    )
    assert answer["cdf"]["values"][0] > (given or 0)
    assert (
        probability(first)
        == first["cdf"]["probabilities"][np.searchsorted(first["cdf"]["values"], 1, "right") - 1]
    )


def test_explanations_and_what_if_take_a_cause(service):
    asked = {"features": PATIENT, "event_free_until": 0.2}
    expected = probability(post(service, "causes", "predict", **asked)["causes"][1])
    (event,) = post(service, "causes", "explain", **asked, cause="second")["probabilities"]
    assert event["patient"] == expected
    assert sum(part["contribution"] for part in event["contributions"]) == pytest.approx(
        expected - event["reference"]
    )
    (point,) = post(
        service, "causes", "what-if", **asked, cause="second", feature="x0", values=[0.5]
    )["points"]
    assert probability(point) == expected


@pytest.mark.parametrize(
    ("name", "route", "body", "words"),
    [
        ("causes", "explain", {"cause": "third"}, "not one of the causes"),
        ("causes", "explain", {"cause": "first", "quantiles": [0.5]}, "one cause has no quantiles"),
        ("visits", "explain", {"cause": "first"}, "no competing risks"),
        ("causes", "predict", {"event_free_until": 99}, "supports nothing later"),
        ("causes", "predict", {"event_free_until": -1}, "from 0 up"),
        ("causes", "predict", {"confidence": 0.9}, "not available for competing risks"),
    ],
)
def test_what_a_model_cannot_answer_is_refused(service, name, route, body, words):
    assert words in json.dumps(post(service, name, route, 422, features=PATIENT, **body))


def test_a_measurement_takes_no_event_free_time(client):
    body = client.get("/v1/models/cd4").json()["example_request"] | {"event_free_until": 3}
    assert "not a time to an event" in json.dumps(post(client, "cd4", "predict", 422, **body))


def test_a_file_gets_the_same_incidences_here_and_from_the_service(cohorts, service):
    file = cohorts.write("new.csv", pl.DataFrame([PATIENT]))
    options = ["predict", "causes", file, "--event-free-until", "0.4", "--thresholds", "<=1,>9"]
    answer = post(service, "causes", "predict", features=PATIENT, event_free_until=0.4)
    here = cohorts.ok(*options)
    (row,) = pl.read_csv(io.StringIO(here)).to_dicts()
    assert row["P(second <=1)"] == probability(answer["causes"][1])
    assert row["P(second >9)"] is None
    remote = Wrf(cohorts.folder, {"WRF_API_KEY": service.headers["authorization"].split()[1]})
    assert remote.ok(*options, "--url", service.base_url) == here


def posted(table):
    for row in table.to_dicts():
        patient = {"features": {name: row[name] for name in PATIENT}, "outcome": row["y"]}
        if "upper" in row:
            yield patient | {"upper": row["upper"] if np.isfinite(row["upper"]) else None}
            continue
        patient |= {"entry": row["entry"], "weight": row["sample_weight"]}
        yield patient | (
            {"cause": ["first", "second"][row["cause"] - 1]}
            if row["cause"]
            else {"outcome": f">{row['y']}"}
        )


@pytest.mark.parametrize(
    ("name", "design"), [("all", causes_with_entry), ("visits", truths.scheduled_visits)]
)
def test_posted_results_give_the_report_of_the_same_file(cohorts, service, name, design):
    table = as_table(draw(design, 200, seed=1))
    expected = cohorts.json("evaluate", name, cohorts.write("new.csv", table))
    found = post(service, name, "reports", 201, patients=list(posted(table)))
    assert [found[key] for key in ("thresholds", "survival")] == [
        expected[key] for key in ("thresholds", "survival")
    ]


def test_a_posted_event_without_its_cause_is_refused(service):
    patients = [{"features": PATIENT, "outcome": 1.5}] * 30
    assert (
        post(service, "causes", "reports", 422, patients=patients)["errors"][0]["field"]
        == "patients.0.cause"
    )


def test_a_report_has_aalen_johansen_curves_and_calibration_for_each_cause(wrf):
    data = draw(causes_with_entry)
    wrf.train(*named(causes_with_entry, "all"), "--promote")
    report = wrf.json("report", "all", "--html", wrf.folder / "page")
    reference = (data["entry"], data["sample_weight"])
    for number, cause in enumerate(report["survival"]["causes"], start=1):
        point = cause["curve"][5]
        expected = aalen_johansen(data["y"], data["cause"], point["time"], number, *reference)
        assert point["observed"]["value"] == pytest.approx(expected, abs=1e-6)
        assert point["predicted"] == pytest.approx(expected, abs=0.05)
        threshold = report["thresholds"][number]
        assert (threshold["threshold"], threshold["cause"]) == (
            f"{cause['cause']} <=1",
            cause["cause"],
        )
        assert threshold["observed_rate"]["value"] == pytest.approx(
            aalen_johansen(data["y"], data["cause"], 1, number, *reference), abs=1e-6
        )
        skill = f"{threshold['brier_skill']['value']:.0%}"
        (finding,) = (found for found in report["findings"] if found["subject"] == "skill")
        assert re.search(rf"{skill} \([^)]*\) for P\({cause['cause']} <=1\)", finding["text"])
    page = (wrf.folder / "page").read_text()
    assert "Cumulative incidence of second" in page
    assert "Parameters, for first" in page


def test_under_late_entry_a_group_has_its_risks_from_the_start(wrf):
    def table(data):
        return as_table(data).with_columns(arm=pl.col("x4") > 0.5)

    data = draw(truths.late_entry, 3000)
    run = wrf.train(
        as_spec(data, QUICK) + '[report]\nsubgroups = ["arm"]', table(data), "--promote"
    )
    assert run.status == 0, run.err
    rng = np.random.default_rng(1)
    usual, worse = (
        table(truths.late_entry(truths.Truth(hazard_ratio=ratio), 3000, rng)) for ratio in (1, 3)
    )
    new = pl.concat([usual.filter(~pl.col("arm")), worse := worse.filter("arm")])
    report = wrf.json("evaluate", "m", wrf.write("new.csv", new))

    times, events, entries = (worse[column].to_numpy() for column in ("y", "event", "entry"))
    observed = aalen_johansen(times, events, 1, 1, entries)
    of_arm = report["subgroups"][0]["groups"][1], report["checks"]["groups"][1]
    for (rates,) in (group["thresholds"] for group in of_arm):
        assert rates["observed_rate"]["value"] == pytest.approx(observed, abs=1e-6)
        assert rates["predicted_rate"] < observed - 0.2


@pytest.mark.parametrize(
    ("name", "design"), [("all", causes_with_entry), ("visits", truths.scheduled_visits)]
)
def test_recalibration_is_refused_but_cross_validation_periods_and_comparison_work(
    cohorts, name, design
):
    table = as_table(draw(design, 300, seed=2)).with_columns(year=2020 + pl.int_range(300) % 2)
    file = cohorts.write("new.csv", table)
    assert "cannot be recalibrated" in cohorts.refused("recalibrate", name, file)
    report = cohorts.json("evaluate", name, file, "--cv", 3, "--by", "year")
    assert [period["rows"] for period in report["by_period"]["periods"]] == [150, 150]
    assert (
        cohorts.json("models", "compare", name, 1, 1, file)["paired"]["crps_difference"]["value"]
        == 0
    )


def test_a_model_that_censors_another_event_says_so_with_each_answer(wrf):
    spec, table = named(truths.competing_risks, "m")
    wrf.train(
        spec.replace("causes = { first = [1], second = [2] }", "values = [1]"), table, "--promote"
    )
    (answer,) = wrf.predictions("m", wrf.write("new.csv", pl.DataFrame([PATIENT])))
    assert [warning["code"] for warning in answer["warnings"]] == ["competing_risks"]


def figures(report, path=""):
    """Every estimate in a report, by where it stands."""
    if isinstance(report, dict) and "value" in report:
        return {path: report}
    parts = (
        report.items()
        if isinstance(report, dict)
        else enumerate(report if isinstance(report, list) else ())
    )
    return {
        at: found for key, part in parts for at, found in figures(part, f"{path}/{key}").items()
    }


def test_integer_weights_equal_repeated_rows_in_a_score_but_not_in_its_error(wrf):
    data = draw(truths.right_censored, 300)
    data = {"X": data["X"], "y": data["y"], "sample_weight": np.tile([1, 4, 0], 100)}
    wrf.train(as_spec(data, QUICK), as_table(data))
    new = as_table(data | {"X": data["X"] + 0.1})
    repeated = new[np.repeat(np.arange(300), data["sample_weight"])].drop("sample_weight")
    weighted, plain = (
        wrf.json("evaluate", "m", wrf.write("new.csv", table)) for table in (new, repeated)
    )
    assert weighted["distribution"]["pit_histogram"] == pytest.approx(
        plain["distribution"]["pit_histogram"]
    )
    # Repeated rows count as more patients, so they fill cut-offs that are otherwise withheld.
    for entry, other in zip(weighted["thresholds"], plain["thresholds"], strict=True):
        shown = [point["cutoff"] for point in entry["operating_points"]]
        other["operating_points"] = [p for p in other["operating_points"] if p["cutoff"] in shown]
    found, expected = figures(weighted), figures(plain)
    compared = [at for at in expected if "reliability" not in at and "median" not in at]
    assert len(compared) > 50
    assert [found[at]["value"] for at in compared] == pytest.approx(
        [expected[at]["value"] for at in compared]
    )
    errors = [
        side["/distribution/crps_mean"]["high"] - side["/distribution/crps_mean"]["value"]
        for side in (found, expected)
    ]
    assert errors[0] > 1.5 * errors[1]


def test_recalibrating_follows_the_weights(wrf):
    rng = np.random.default_rng(0)
    data = {
        "X": rng.normal(size=(600, 1)),
        "y": rng.normal(size=600),
        "sample_weight": np.ones(600),
    }
    wrf.train(as_spec(data, QUICK), as_table(data))
    y = rng.normal(size=600)
    wrf.ok(
        "recalibrate",
        "m",
        wrf.write("local.csv", as_table(data | {"y": y, "sample_weight": np.exp(0.5 * y)})),
    )
    means = [
        answer["mean"] for answer in wrf.predictions("m", wrf.folder / "local.csv", "--version", 2)
    ]
    assert np.mean(means) == pytest.approx(0.5, abs=0.12)


def case(name):
    return shared(f"cases/cohorts/{name}.csv")


@pytest.mark.parametrize(
    ("name", "outcome", "time", "risk", "events"),
    [
        ("adam-cnsr", "AVAL", 365, 0.417, 97),
        ("censored-column", "time", 365, 0.417, 97),
        ("two-time-columns", "days_to_death", 365, 0.417, 97),
        ("late-entry", "futime", 730, 0.464, 246),
        ("start-stop", "tstop", 365, 0.531, 81),
    ],
)
def test_the_draft_of_a_follow_up_table_gives_rs_risk(wrf, name, outcome, time, risk, events):
    draft = wrf.ok("init", case(name), "--outcome", outcome)
    spec = (
        draft.replace("[features]", f'thresholds = ["<={time}"]\n[features]')
        + QUICK
        + "max_depth = 0"
    )
    trained = json.loads(wrf.train(spec, case(name), "--promote", "--json").out)
    assert len(trained["features"]) == 2
    assert trained["report"]["survival"]["events"] == events
    assert trained["report"]["thresholds"][0]["observed_rate"]["value"] == pytest.approx(
        risk, abs=5e-4
    )
    answer = wrf.predictions(trained["name"], case(name), "--no-cdf")[0]
    assert probability(answer) == pytest.approx(risk, abs=5e-4)
    assert [w["code"] for w in answer["warnings"]] == ["time_varying_features"] * (
        name == "start-stop"
    )


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("adam-cnsr", 1, "censored = [1]"),
        ("two-time-columns", 1, "follow_up_column"),
        ("two-dates", 1, "start_column"),
        ("censored-column", 0, "replace outcome.censoring by outcome.event"),
        ("late-entry", 0, 'entry_column = "entry"'),
        ("start-stop", 0, 'entry_column = "tstart"'),
    ],
)
def test_a_spec_that_misreads_a_follow_up_table_is_refused_or_warned(wrf, name, status, words):
    run = wrf.train(case(name).with_suffix(".toml"), case(name))
    assert (run.status, words in run.err) == (status, True)


@pytest.mark.system
@pytest.mark.parametrize(
    "design",
    [
        truths.irregular_visits,
        truths.entry_by_features,
        truths.start_stop_rows,
        truths.case_cohort,
        truths.competing_risks,
    ],
)
def test_a_report_seldom_faults_a_correct_model_and_finds_a_shift(design):
    n_patients = 3000 if design is truths.start_stop_rows else 10_000  # They have four rows each.
    false_alarms, found = alarm_rates(design, n_patients, (30, 4))
    assert (false_alarms <= 0.1, found) == (True, 1)


def test_results_posted_without_their_entry_times_are_warned_of(service):
    patients = list(posted(as_table(draw(causes_with_entry, 100, seed=1))))
    for patient in patients:
        del patient["entry"]
    report = post(service, "all", "reports", 201, patients=patients)
    assert "no result has an `entry`" in json.dumps(report)


def test_a_model_of_recurrent_events_says_so_with_each_answer(wrf):
    rows = [
        {"id": k, "x": k % 3, "start": visit * (1 + k), "stop": (visit + 1) * (1 + k), "e": k % 2}
        for k in range(60)
        for visit in range(2)
    ]
    spec = (
        'name = "m"\nid_column = "id"\nfeatures = { x = "numeric" }\n[outcome]\ncolumn = "stop"\n'
    )
    spec += f'entry_column = "start"\nevent = "e"\n[forest]\n{QUICK}'
    wrf.train(spec, pl.DataFrame(rows), "--promote")
    (answer,) = wrf.predictions("m", wrf.write("new.csv", pl.DataFrame({"x": [1]})))
    assert "recurrent_events" in [warning["code"] for warning in answer["warnings"]]
