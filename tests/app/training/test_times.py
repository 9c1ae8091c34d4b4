"""Times to an event, from the file to the report."""

import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter
from sksurv.metrics import brier_score, concordance_index_censored, integrated_brier_score
from sksurv.util import Surv

from tests.product import Wrf, predict

pytestmark = pytest.mark.system

SPEC = """name = "m"
[outcome]
column = "days"
unit = "days"
{}
[features]
x = "numeric"
[forest]
{}"""
QUICK = "n_estimators = 20\nmax_features = 1\nmin_samples_leaf = 20"

TIMES = SPEC.format('event = "status"\nthresholds = ["<=365"]', QUICK)


def follow_up(n, seed=0, rate=1.0):
    """Synthetic: the hazard is exp(x) / 1000 a day, and follow-up ends within 1,000 days."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    time, end = rng.exponential(1000 * np.exp(-x) / rate), rng.uniform(0, 1000, n)
    return pl.DataFrame({"x": x, "days": np.minimum(time, end), "status": 1 * (time <= end)})


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    wrf = Wrf(tmp_path_factory.mktemp("times"))
    spec = SPEC.format('event = "status"\nthresholds = ["<=365"]', "")
    wrf.run = wrf.train(spec, follow_up(3000), "--promote")
    assert wrf.run.status == 0, wrf.run.err
    return wrf


def test_risks_and_medians_are_the_true_ones_or_not_reached(trained):
    with trained.served() as client:
        low, high = (
            predict(client, "m", {"x": x}, quantiles=[0.5], thresholds=["<=365", "<=5000"]).json()
            for x in (-1.5, 1)
        )
        assert client.get("/v1/models/m").json()["outcome"]["event"] == "status"
    for answer, x in [(low, -1.5), (high, 1)]:
        by_a_year, beyond_follow_up = answer["probabilities"]
        assert by_a_year["probability"] == pytest.approx(1 - np.exp(-0.365 * np.exp(x)), abs=0.04)
        assert beyond_follow_up["probability"] is answer["mean"] is None
    assert high["quantiles"][0]["value"] == pytest.approx(1000 * np.log(2) / np.e, rel=0.12)
    assert low["quantiles"][0]["text"].startswith("not reached by 99")
    assert low["quantiles"][0]["comparator"] == ">"


def test_training_speaks_briefly_and_lists_no_patients_time(trained):
    report, n_events = trained.json("report", "m"), follow_up(3000)["status"].sum()
    assert max(map(len, (trained.run.err + trained.run.out).splitlines())) < 400
    assert f"Events: {n_events:,}" in trained.run.err
    assert report["data"]["limits"] == report["card"]["outcome"]["limits"] == []
    assert [f["verdict"] for f in report["findings"]] == ["calibrated", None, "calibrated", None]
    assert report["importance"][0]["crps"] > 20


def test_the_metrics_are_those_of_scikit_survival_and_lifelines(trained, tmp_path):
    wrf, table = trained.copy_to(tmp_path / "copy"), follow_up(1500, seed=1)
    data, is_event = wrf.write("new.csv", table), table["status"].to_numpy() == 1
    report, outcome = wrf.json("evaluate", "m", data), Surv.from_arrays(is_event, table["days"])
    figures, (at_a_year,) = report["survival"], report["thresholds"]

    def risks(times):
        thresholds = ",".join(f"<={time!r}" for time in times)
        answers = wrf.predictions("m", data, "--thresholds", thresholds, "--no-cdf")
        return np.array([[p["probability"] for p in answer["probabilities"]] for answer in answers])

    times = [point["time"] for point in figures["curve"]]
    briers = brier_score(outcome, outcome, 1 - risks(times), times)[1]
    assert [point["brier"]["value"] for point in figures["curve"]] == pytest.approx(
        briers, rel=1e-6
    )
    overall = KaplanMeierFitter().fit(table["days"], is_event).cumulative_density_at_times(times)
    assert [point["observed"]["value"] for point in figures["curve"]] == pytest.approx(
        list(overall)
    )

    year = risks([365])[:, 0]
    assert at_a_year["brier"]["value"] == pytest.approx(
        brier_score(outcome, outcome, 1 - year, 365)[1][0]
    )
    first = year <= np.sort(year)[at_a_year["reliability"][0]["rows"] - 1]
    lowest = KaplanMeierFitter().fit(outcome["time"][first], is_event[first])
    assert at_a_year["reliability"][0]["observed"]["value"] == pytest.approx(
        1 - lowest.predict(365)
    )

    times = np.linspace(outcome["time"].min(), report["distribution"]["scored_to"], 100).tolist()
    fine = risks(times)
    integrated = integrated_brier_score(outcome, outcome, 1 - fine, times)
    assert figures["integrated_brier"]["value"] == pytest.approx(integrated, rel=0.005)
    harrell = concordance_index_censored(is_event, outcome["time"], fine.mean(axis=1))[0]
    assert figures["concordance"]["value"] == pytest.approx(harrell, abs=0.001)

    shares = np.zeros(10)  # Haider and others (2020): a censored row is spread over what is left.
    for answer, (_, days, status) in zip(wrf.predictions("m", data), table.rows(), strict=True):
        cdf = np.r_[0, answer["cdf"]["probabilities"]][
            np.searchsorted(answer["cdf"]["values"], days)
        ]
        edges = np.linspace(0, 1, 11)
        left = np.clip((edges - cdf) / max(1 - cdf, 1e-9), 0, 1)
        shares += np.histogram(cdf, edges)[0] if status or cdf == 1 else np.diff(left)
    assert figures["d_calibration"] == pytest.approx(shares / 1500, abs=0.002)


def test_censoring_hides_no_fault_and_makes_up_no_metric(trained, tmp_path):
    wrf = trained.copy_to(tmp_path / "copy")
    report = wrf.json("evaluate", "m", wrf.write("new.csv", follow_up(3000, seed=2, rate=0.5)))
    whole, _, threshold, _ = report["findings"]
    assert whole["verdict"] == threshold["verdict"] == "miscalibrated"
    assert "runs too high" in threshold["text"]
    assert "the times are too short" in whole["text"]
    checks = {
        check["level"]: check["non_exceedance"] for check in report["distribution"]["quantiles"]
    }
    assert checks[0.5]["low"] < 1 - 0.5**0.5 < checks[0.5]["high"] < 0.4


@pytest.mark.parametrize(
    ("rate", "words"), [(4, "too long"), (0.25, "too short"), (1e-9, "too short")]
)
def test_a_shift_in_time_is_named_with_the_coverage_that_it_leaves(trained, tmp_path, rate, words):
    wrf = trained.copy_to(tmp_path / "copy")
    report = wrf.json("evaluate", "m", wrf.write("new.csv", follow_up(1500, seed=3, rate=rate)))
    assert f"the times are {words}" in report["findings"][0]["text"]
    if rate == 4:
        fitted = report["checks"]["distribution"]["fitted_coverage"]["value"]
        assert fitted == pytest.approx(0.9**4 - 0.1**4, abs=0.05)


def test_a_model_that_is_the_wrong_way_round_is_called_so(trained, tmp_path):
    wrf, table = trained.copy_to(tmp_path / "copy"), follow_up(800, seed=4)
    report = wrf.json("evaluate", "m", wrf.write("new.csv", table.with_columns(x=-table["x"])))
    assert "points the wrong way" in report["findings"][-1]["text"]


def test_three_events_and_a_threshold_that_few_reach_give_no_metrics_to_act_on(wrf):
    table = follow_up(400).with_columns(status=pl.Series([1] * 3 + [0] * 397))
    wrf.train(SPEC.format('event = "status"\nthresholds = ["<=800", "<=990"]', QUICK), table)
    report = wrf.json("report", "m")
    whole, skill, early, late, _ = (finding["text"] for finding in report["findings"])
    assert "cannot rule out a large error" in whole
    assert "no clear skill" in skill
    assert report["thresholds"][0]["auroc"] is None
    assert "no clear miscalibration" in early
    assert "cannot be assessed" in late


def test_an_interval_that_follow_up_never_reaches_has_no_coverage(wrf):
    wrf.train(SPEC.format('event = "status"', QUICK), follow_up(600, rate=0.1))
    report = wrf.json("report", "m", "--html", wrf.folder / "page.html")
    assert report["distribution"]["intervals"] == []
    assert len(report["thresholds"]) == 3  # With none in the spec, the events' quartiles.
    assert report["findings"][0]["verdict"] != "calibrated"
    later = wrf.json("evaluate", "m", wrf.write("new.csv", follow_up(300, seed=1)))
    assert [t["threshold"] for t in later["thresholds"]] == [
        t["threshold"] for t in report["thresholds"]
    ]


@pytest.mark.parametrize(
    ("spellings", "event"),
    [
        (["FALSE", "TRUE"], '"status"'),
        (["no", "Yes"], '"status"'),
        (["0.0", "1.0"], '"status"'),
        (["1", "2"], '{ column = "status", values = [2] }'),
        (["alive", "Dead"], '{ column = "status", values = ["dead"] }'),
    ],
)
def test_an_event_is_the_opposite_of_a_censoring_flag(wrf, spellings, event):
    table = follow_up(200)
    wrf.train(SPEC.format('censoring = { column = "status", above = [0] }', QUICK), table)
    spelt = table.with_columns(status=np.array(spellings)[table["status"]])
    run = wrf.train(SPEC.format(f"event = {event}", QUICK), spelt)
    assert "Warning" not in run.err
    one, other = (wrf.predictions("m", wrf.folder / "data.csv", "--version", v)[0] for v in (1, 2))
    assert one["cdf"] == other["cdf"]


@pytest.mark.parametrize(
    ("rows", "event", "message"),
    [
        ("1,5,1\n2,6,2\n3,7,1", '"status"', "Say which mean the event"),
        ("1,5,0\n2,6,1\n3,7,2", '"status"', "Say which mean the event"),
        ("1,5,0\n2,6,0\n3,7,0", '"status"', "No time ends in the event"),
        ("1,-5,0\n2,6,1\n3,7,0", '"status"', "-5 is before the start"),
        ("1,>5,1\n2,6,1\n3,7,0", '"status"', "contradicts the time's own text"),
        ("1,5,1\n2,6,1\n3,7,0", '"x"', "cannot be both"),
        ("1,5,1\n2,6,1\n3,7,0", '{ column = "status", value = 1 }', "values"),
    ],
)
def test_an_event_that_is_unclear_is_refused(wrf, rows, event, message):
    run = wrf.train(SPEC.format(f"event = {event}", QUICK), "x,days,status\n" + rows)
    assert run.status == 1
    assert message in " ".join(run.err.split())


def test_other_events_are_censoring_with_a_warning_and_an_unknown_event_is_no_result(wrf):
    table = follow_up(200).with_columns(status=pl.Series([None, *[0, 1, 2] * 66, 2]))
    run = wrf.train(SPEC.format('event = { column = "status", values = [2] }', QUICK), table)
    report = wrf.json("report", "m")
    assert (report["survival"]["events"], report["data"]["rows_without_outcome"]) == (67, 1)
    for text in (
        run.err,
        report["findings"][0]["text"],
        wrf.json("models", "show", "m")["cautions"][0],
    ):
        assert "are all treated as censoring" in " ".join(text.split())


def test_a_draft_offers_the_event_and_never_takes_it_for_a_feature(wrf):
    data = wrf.write("trial.csv", follow_up(200))
    draft = wrf.ok("init", data, "--outcome", "days")
    assert wrf.train(draft.replace("# event", "event") + QUICK, data).status == 0
    info = wrf.json("models", "show", "trial-days")
    assert (info["outcome"]["event"], [f["name"] for f in info["features"]]) == ("status", ["x"])
