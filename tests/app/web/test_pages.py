"""The explorer and the report page, in Chromium."""

import html
import json
import re
import shlex
import subprocess

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from benchmarks.accuracy.groups import SITE_SPEC, sites
from tests import visits
from tests.app.models import test_edges
from tests.app.training.test_follow_up import causes_with_entry, named
from tests.app.training.test_times import QUICK, SPEC, follow_up
from tests.product import PATIENT, clinic, features_of, predict, predict_batch, spec_text

pytestmark = pytest.mark.system

LABELS = {"age": "Age years", "baseline": "baseline cells/µL", "site": "site", "smoker": "smoker"}
OTHER = {"age": 61.5, "baseline": "<50", "site": "Chile", "smoker": 0}
MARKUP = "<script>alert(1)</script><a href='https://example.org'>x</a>"

expect.set_options(timeout=20_000)


def settle(page):
    expect(page.locator("#results")).to_have_attribute("aria-busy", "false")


def open_explorer(page, client, name):
    page.goto(str(client.base_url))
    settle(page)
    page.get_by_label("Model").select_option(name)
    settle(page)


def fill_in_the_typical_patient(page, client, name):
    features = client.get(f"/v1/models/{name}").json()["features"]
    for at, feature in enumerate(features):
        field = page.locator(f"#feature-0-{at}")
        (field.select_option if feature["levels"] else field.fill)(str(feature["typical"]))
    settle(page)


def fill(page, features, profile):
    for name, value in features.items():
        field = page.get_by_label(f"{LABELS[name]}, Profile {profile}")
        (field.select_option if name in ("site", "smoker") else field.fill)(str(value))
    settle(page)


def traces(page, plot):
    return page.evaluate("id => document.getElementById(id).data", plot)


@pytest.mark.parametrize("name", ["cd4", "vl", "stage"])
def test_two_profiles_show_the_apis_numbers(page, client, name):
    open_explorer(page, client, name)
    expect(page.locator("#waterfall")).to_be_visible()
    page.get_by_role("button", name="Add a second profile").click()
    fill(page, PATIENT, "A")
    fill(page, OTHER, "B")

    for profile, features, card in zip(
        "AB", (PATIENT, OTHER), page.locator(".card").all(), strict=True
    ):
        answer = predict(client, name, features).json()
        text, unit = {q["level"]: q["text"] for q in answer["quantiles"]}, answer["unit"] or ""
        percents = [100 * event["probability"] for event in answer["probabilities"]]
        assert card.locator("strong").all_inner_texts() == [
            "under 1%" if p < 1 else "over 99%" if p > 99 else f"{p:.0f}%" for p in percents
        ]
        median, _, middle_80, _ = card.locator("td").all_inner_texts()
        assert median == f"{text[0.5]} {unit}".strip()
        assert middle_80 == f"{' to '.join(dict.fromkeys([text[0.1], text[0.9]]))} {unit}".strip()
        curve = [
            trace for trace in traces(page, "cdf") if trace.get("name") == f"Profile {profile}"
        ][-1]
        drawn = curve["y"] if name == "stage" else curve["y"][1:-1]
        assert drawn == answer["cdf"]["probabilities"]

    layout = page.evaluate("document.getElementById('cdf').layout")
    blocks = [max(trace["y"]) for trace in traces(page, "cdf") if trace.get("fill")]
    assert len(layout["shapes"]) == len(answer["probabilities"])
    assert (layout["xaxis"]["type"] == "log") == (name == "vl")
    assert blocks[-1:] == ([answer["cdf"]["below"]["probability"]] if name == "vl" else [])
    if name == "stage":
        assert layout["xaxis"]["ticktext"] == ["I", "II", "III", "IV"]

    along = client.post(
        f"/v1/models/{name}/what-if", json={"features": PATIENT, "feature": "baseline"}
    ).json()
    assert traces(page, "along")[0]["y"] == [
        p["probabilities"][0]["probability"] for p in along["points"]
    ]
    expect(page.locator("#what-if-note")).to_contain_text("does not show the effect of a treatment")
    assert not [url for url in page.urls if "61.5" in url or "Chile" in url]
    assert (
        page.evaluate("localStorage.length + sessionStorage.length + document.cookie.length") == 0
    )


def test_errors_and_warnings_appear_at_their_field_and_an_error_hides_the_numbers(page, client):
    open_explorer(page, client, "cd4")
    age = page.get_by_label("Age years")
    age.fill("130")
    expect(age).to_have_accessible_description("130 is impossible: the maximum is 120.")
    expect(page.locator("#results")).to_be_hidden()
    age.fill("110")
    expect(page.locator(".card")).to_contain_text("outside the training range")
    expect(age).to_have_attribute("aria-invalid", "false")


def test_it_works_by_keyboard_on_a_narrow_screen_and_its_curl_command_runs(page, client):
    page.set_viewport_size({"width": 360, "height": 700})
    open_explorer(page, client, "vl")
    page.get_by_label("Age years").focus()
    for keys in ("ControlOrMeta+a", "5", "5", "Tab", "9", "0", "Enter"):
        page.keyboard.press(keys)
    settle(page)
    command = page.locator("#curl").text_content()
    answer = json.loads(subprocess.check_output(command, shell=True))
    assert '"age":55,"baseline":90' in command
    expect(page.locator(".card strong")).to_have_text(
        f"{answer['probabilities'][0]['probability']:.0%}"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_explorer_has_a_strict_policy_and_asks_for_a_key(page, writable_examples):
    key = writable_examples.ok("keys", "create", "ward").strip()
    with writable_examples.served() as client:
        policy = page.goto(str(client.base_url)).headers["content-security-policy"]
        page.get_by_label("This service needs an API key").fill(key)
        page.keyboard.press("Enter")
        expect(page.locator(".card")).to_be_visible()
        settle(page)
        with page.expect_download() as download:
            page.get_by_role("link", name="Calibration report").click()
        assert "What the figures say" in download.value.path().read_text(encoding="utf-8")
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy
    assert key not in page.content() + "".join(page.urls)
    assert "401" in page.errors.pop()


def test_a_label_in_the_data_stays_text_in_the_explorer_and_the_report(page, wrf):
    table = clinic().with_columns(pl.col("site").replace("Chile", MARKUP)).rename({"site": MARKUP})
    spec = spec_text().replace("site =", f'"{MARKUP}" =').replace('"CD4"', f'"{MARKUP}"')
    wrf.train(spec + f'guide = "additive"\n[report]\nsubgroups = ["{MARKUP}"]', table, "--promote")
    wrf.ok("report", "cd4", "--html", wrf.folder / "report.html")

    page.goto((wrf.folder / "report.html").as_uri())
    expect(page.locator(".plot .main-svg:first-child")).to_have_count(11)
    expect(page.locator(".effects .plot", has_text=MARKUP)).to_have_count(1)
    expect(page.locator("#importance")).to_contain_text(MARKUP)
    expect(page.get_by_role("rowheader", name=MARKUP).first).to_be_visible()
    assert page.locator("h1").inner_text() == f"{MARKUP}: calibration report"
    assert [link.get_attribute("href") for link in page.locator("a").all()] == ["#terms"]
    assert page.urls == [page.url]

    with wrf.served() as client:
        open_explorer(page, client, "cd4")
        page.get_by_label("Vary").select_option(MARKUP)
        settle(page)
    expect(page.locator("#fan")).to_contain_text(MARKUP)
    assert page.locator("#outcome").inner_text() == MARKUP
    assert page.locator("a").count() == 3


@pytest.mark.parametrize("name", ["assays", "stage"])
def test_the_served_report_page_opens_with_its_findings(page, client, name):
    (report,) = client.get(f"/v1/models/{name}/reports").json()["reports"]
    page.goto(f"{client.base_url}/v1/reports/{report['id']}/html")
    expect(page.locator(".findings li span:last-child")).to_have_text(
        [f["text"] for f in report["findings"]]
    )
    expect(page.locator(".plot .main-svg:first-child")).to_have_count(5)


def test_a_time_to_an_event_has_a_survival_curve_and_a_report_with_its_plots(page, wrf):
    spec = SPEC.format('event = "status"\nthresholds = ["<=365"]', QUICK)
    wrf.train(spec, follow_up(800), "--promote")
    with wrf.served() as client:
        open_explorer(page, client, "m")
        fill_in_the_typical_patient(page, client, "m")
        expect(page.locator(".card")).to_contain_text("chance of the event by 365 days")
        expect(page.locator(".card")).to_contain_text("beyond")
        curve = page.evaluate("document.getElementById('cdf').data[0]")
        assert (curve["x"][0], curve["y"][0]) == (0, 1)
        assert curve["y"] == sorted(curve["y"], reverse=True)
        assert (
            f"{1 - curve['y'][sum(x <= 365 for x in curve['x']) - 1]:.0%}"
            in page.locator(".card strong").inner_text()
        )
        page.goto(f"{client.base_url}/{page.locator('#report').get_attribute('href')}")
        expect(page.locator("#survival .main-svg, #brier .main-svg").first).to_be_visible()


def test_competing_risks_have_a_curve_each_and_can_be_given_a_time_and_a_cause(page, wrf):
    wrf.train(*named(causes_with_entry, "m"), "--promote")
    with wrf.served() as client:
        open_explorer(page, client, "m")
        fill_in_the_typical_patient(page, client, "m")
        assert [trace["name"] for trace in traces(page, "cdf")] == ["first", "second"]
        page.get_by_label("Free of the event until").fill("0.5")
        page.get_by_label("Cause of interest").select_option("second")
        settle(page)
        features = client.get("/v1/models/m").json()["example_request"]["features"]
        second = predict(client, "m", features, event_free_until=0.5).json()["causes"][1]
        risk = second["probabilities"][0]["probability"]
        expect(page.locator(".card")).to_contain_text("Given no event by 0.5")
        expect(page.locator(".card")).to_contain_text(f"{risk:.0%} chance of second by 1")
        expect(page.locator("#explained")).to_have_text("Chance of second by 1")
        assert [trace["name"] for trace in traces(page, "along")] == ["second &lt;=1"]
        page.goto(f"{client.base_url}/{page.locator('#report').get_attribute('href')}")
        expect(page.locator("#incidence-2 .main-svg").first).to_be_visible()


def test_under_a_path_prefix_no_page_sends_anything_outside_it(page, client):
    prefix = f"{client.base_url}/behind/proxy/"
    page.route(
        f"{prefix}**",
        lambda route: route.fulfill(
            response=route.fetch(url=route.request.url.replace("/behind/proxy", ""))
        ),
    )
    page.goto(prefix)
    settle(page)
    page.goto(f"{prefix}docs")
    page.locator("#operations-models-list_models").click()
    page.get_by_role("button", name="Try it out").click()
    with page.expect_response("**/v1/models") as answered:
        page.get_by_role("button", name="Execute").click()
    assert answered.value.ok
    assert [url for url in page.urls if not url.startswith((prefix, "blob:"))] == []


def test_coded_levels_show_their_labels_and_a_date_is_a_date(page, wrf):
    table = clinic().with_columns(seen=pl.date(2020, 1, 1) + pl.duration(days=pl.col("cd4") % 370))
    spec = spec_text().replace(
        'smoker = "categorical"',
        'smoker = { type = "categorical", labels = { 0 = "Never", 1 = "Smokes" } }\nseen = "date"',
    )
    wrf.train(spec, table, "--promote")
    with wrf.served() as client:
        open_explorer(page, client, "cd4")
        page.locator("#feature-0-3").select_option(label="Smokes")
        page.locator("#feature-0-4").fill("2020-06-01")
        for varied, tick in [("smoker", "Never"), ("seen", "2020")]:
            page.locator("#varied").select_option(varied)
            settle(page)
            expect(page.locator("#fan")).to_contain_text(tick)
        expect(page.locator("#curl")).to_contain_text("2020-06-01")


def test_the_explanation_has_a_summary_and_a_waterfall_of_the_apis_numbers(page, client):
    open_explorer(page, client, "cd4")
    why = page.locator("#why-text")
    expect(why).to_contain_text("The largest contribution is from baseline")
    fill_in_the_typical_patient(page, client, "cd4")
    expect(why).to_contain_text("No feature sets this patient apart from the typical patient")
    page.get_by_label("baseline cells/µL").fill("60")
    expect(why).to_contain_text(
        re.compile(r"200 cells/µL is \d+% for this patient.* is from baseline \(60, ")
    )
    page.get_by_role("button", name="Add a second profile").click()
    fill(page, PATIENT, "A")
    fill(page, OTHER, "B")
    page.get_by_label("Explain").select_option("Median")

    body = {"features": PATIENT, "reference": OTHER}
    (median,) = client.post("/v1/models/cd4/explain", json=body).json()["quantiles"]
    expect(why).to_contain_text(f"The median is {median['patient_text']} cells/µL for Profile A")
    _, bars, ends, _ = traces(page, "waterfall")
    assert bars["x"] == [
        c["contribution"] for c in median["contributions"] if abs(c["contribution"]) > 1e-9
    ]
    assert ends["x"] == pytest.approx([bars["base"][0], bars["base"][-1] + bars["x"][-1]])
    assert ends["x"] == [median["reference"], median["patient"]]
    expect(page.locator("#why-note")).to_contain_text("does not show cause and effect")


def test_the_explanation_draws_no_waterfall_for_a_censored_value(page, client):
    open_explorer(page, client, "vl")
    page.get_by_label("baseline cells/µL").fill("700")
    expect(page.locator("#waterfall")).to_be_visible()
    page.get_by_label("Explain").select_option("Median")
    expect(page.locator("#why-text")).to_contain_text("a limit hides it for the patient")
    expect(page.locator("#waterfall")).to_be_hidden()


def test_the_explorer_links_to_drift_and_does_not_count_towards_it(page, wrf):
    table = clinic().with_columns(pl.col("site").replace("Chile", MARKUP))
    wrf.train(spec_text(), table, "--promote")
    with wrf.served() as client:
        open_explorer(page, client, "cd4")
        predict_batch(client, features_of(table.with_columns(site=pl.lit(MARKUP))))
        client.service.drift.write()
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(page.get_by_role("link", name="Drift").evaluate("link => link.href"))
    expect(page.locator(".lead")).to_contain_text(
        re.compile("Among 400 predictions .* site has drifted")
    )
    expect(page.locator("section").first).to_contain_text(f"100% have the level {MARKUP}")
    expect(page.get_by_text("Drifted", exact=True)).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_report_page_shows_sites_groups_and_operating_points(page, wrf):
    table = sites(6, 200, np.random.default_rng(0)).with_columns(
        site=pl.format("{} {}", pl.lit(MARKUP), "site")
    )
    wrf.train(
        SITE_SPEC,
        table.with_columns(
            y=pl.when(pl.col("site").str.ends_with("0") & (pl.col("z") > 0))
            .then(pl.col("y") + 4)
            .otherwise("y")
        ),
    )
    wrf.ok("evaluate", "m", wrf.folder / "data.csv", "--leave-out", "site")
    wrf.ok("report", "m", "--html", wrf.folder / "page.html")
    page.goto((wrf.folder / "page.html").as_uri())
    _, each, pooled = traces(page, "site-skill")
    assert (len(each["x"]), len(pooled["x"])) == (6, 2)
    expect(page.locator("#site-skill")).to_contain_text(MARKUP[:10])
    expect(page.get_by_role("columnheader", name="Sensitivity")).to_be_visible()


def test_a_report_page_shows_its_periods_and_a_recalibrations_parent(page, writable_examples):
    wrf, file = writable_examples, writable_examples.folder / "page.html"
    data = wrf.write("new.csv", clinic(600, 1).with_columns(year=2021 + pl.col("id").cast(int) % 3))
    periods = wrf.json("evaluate", "cd4", data, "--by", "year")["by_period"]["periods"]
    wrf.ok("report", "cd4", "--html", file)
    page.goto(file.as_uri())
    expect(page.locator(".periods tbody th")).to_have_text(["2021", "2022", "2023"])
    assert traces(page, "period-skill")[0]["y"] == [p["crps_skill"]["value"] for p in periods]
    wrf.ok("recalibrate", "cd4", data)
    wrf.ok("report", "cd4", "--html", file)
    page.goto(file.as_uri())
    expect(page.get_by_role("row", name="Recalibrated")).to_contain_text("From version 1, on 600")


def test_the_explorer_shows_bounds_at_an_edge_and_takes_a_blank_optional_feature(page, wrf):
    wrf.train(test_edges.SPEC, test_edges.cohort(600), "--promote")
    with wrf.served() as client:
        open_explorer(page, client, "m")
        fill_in_the_typical_patient(page, client, "m")
        page.get_by_label("base", exact=True).fill("2.8")
        page.get_by_label("age", exact=True).fill("2.5")
        card = page.locator(".card")
        expect(card).to_contain_text("lies at the highest result")
        expect(card).to_contain_text(
            re.compile(r"0% to \d+% chance of being above 9. The range of")
        )
        page.get_by_label("age", exact=True).fill("0")
        page.get_by_label("base", exact=True).fill("")
        expect(card).to_contain_text("A value is unknown")
        expect(card).not_to_contain_text("outside the training range")


@pytest.mark.parametrize("kind", ["cd4", "vl", "stage", "death"])
def test_the_explorer_takes_a_history_and_draws_it_with_the_forecast(page, wrf, kind):
    visits.train(wrf, kind, n=110)
    with wrf.served() as client:
        open_explorer(page, client, kind)
        # The ordinal model has no threshold, and its median cannot be explained.
        expect(page.locator("#waterfall")).to_be_visible(visible=kind != "stage")
        body = json.loads(shlex.split(page.locator("#curl").text_content())[-1])
        body["history"].append({"time": "2024-04-01", "cd4": 180, "vl": "<50"})
        page.get_by_role("button", name="Add a visit").click()
        last = len(body["history"])
        page.get_by_label(f"Date, visit {last}").fill("2024-04-01")
        page.get_by_label(f"cd4, visit {last}").fill("180")
        page.get_by_label(f"vl, visit {last}").fill("<50")
        page.get_by_label("Horizon").fill("240")
        expect(page.locator("#curl")).to_contain_text('"horizon":240')
        expect(page.locator("#results")).to_have_attribute("aria-busy", "false")
        past, *fan = traces(page, "history-plot")
        stages = [visits.STAGES.index(one["stage"]) for one in body["history"] if "stage" in one]
        assert past["y"][-1:] == {"vl": [50], "stage": stages[-1:]}.get(kind, [180])
        if kind != "death":
            answer = client.post(f"/v1/models/{kind}/predict", json=body | {"horizon": 240}).json()
            (median,) = (found for found in answer["quantiles"] if found["level"] == 0.5)
            assert fan[-1]["x"][-1].startswith("2024-11-27")
            assert fan[-1]["text"][-1] == html.escape(median["text"])
        page.get_by_label(f"cd4, visit {last}").fill("many")
        expect(page.locator("#history-message")).to_contain_text(
            f"Visit {last}, cd4: 'many' is not"
        )
