"""The search for miscalibrated groups, operating points, and percentiles."""

import numpy as np
import polars as pl
import pytest
from lifelines import KaplanMeierFitter
from sklearn.metrics import precision_score, recall_score

from benchmarks.accuracy.groups import DESIGNS, Design, has_an_alarm, names_the_marker, trained
from engine.assessment import share_left_after_selection
from tests.product import PATIENT, clinic, predict

pytestmark = pytest.mark.system

PLAIN, CENSORED = Design(), Design(is_censored=True)


@pytest.fixture(scope="module")
def plain():
    with trained(PLAIN.spec(), PLAIN.table(8000, np.random.default_rng(0))) as found:
        yield found


def table(seed=1, **fault):
    return PLAIN.table(3000, np.random.default_rng(seed), **fault)


def changed(rows, is_faulty, change):
    return rows.with_columns(y=pl.when(is_faulty).then(change).otherwise("y"))


def test_a_group_with_twice_the_spread_is_named_in_the_users_terms(plain):
    report = plain.assess(table(spread=2))
    (group,) = report.search.groups
    assert 295 < float(group.description.removeprefix("marker over ")) < 330
    assert (group.share, group.corrected) == pytest.approx((0.07, 0.478), abs=0.06)
    first, second = report.findings[:2]
    assert (first.verdict, second.verdict) == ("miscalibrated", "miscalibrated")
    assert second.text.startswith(
        f"In the group with {group.description} ({group.share:.0%} of patients): 80% "
    )
    assert second.text.endswith("too narrow (overconfident).")


@pytest.mark.parametrize(
    ("is_faulty", "features", "words"),
    [
        (pl.col("x3").is_between(0, 0.25), ["x3"], "and at most"),
        ((pl.col("x2") > 0.67) & (pl.col("x3") < -0.67), ["x2", "x3"], ", and x3 at most"),
    ],
)
def test_a_band_and_an_interaction_are_found(plain, is_faulty, features, words):
    (group,) = plain.assess(changed(table(), is_faulty, pl.col("y") + 0.9)).search.groups
    assert (group.features, words in group.description) == (features, True)
    assert group.text.endswith("run too low (the results are higher than predicted)")


def test_a_group_is_named_even_where_the_whole_has_a_fault_of_its_own(plain):
    everyone = table(shift=0.9).with_columns(pl.col("y") + 0.3)
    assert [group.features for group in plain.assess(everyone).search.groups] == [["marker"]]
    assert plain.assess(table().with_columns(pl.col("y") + 0.5)).search.groups == []


def test_a_missing_value_and_a_level_are_groups(writable_examples):
    wrf, rows = writable_examples, clinic(1500, seed=3)
    for is_faulty, words in [
        (pl.col("baseline").is_null(), "baseline missing"),
        (pl.col("site") == "Chile", "site = Chile"),
    ]:
        data = rows.with_columns(cd4=pl.when(is_faulty).then(pl.col("cd4") + 500).otherwise("cd4"))
        groups = wrf.json("evaluate", "cd4", wrf.write("new.csv", data))["search"]["groups"]
        assert groups[0]["description"] == words


def test_where_nothing_is_found_the_report_says_what_could_have_been_missed(plain):
    report = plain.assess(table())
    assert not has_an_alarm(report)
    assert "well calibrated on average" in report.findings[0].text
    assert f"shift of up to {report.search.detectable_shift:.1f} " in report.findings[-1].text
    is_in = pl.col("x3") > 1.28
    shifts = [
        changed(table(seed), is_in, pl.col("y") + report.search.detectable_shift)
        for seed in range(5)
    ]
    assert sum(bool(plain.assess(rows).search.groups) for rows in shifts) >= 3


def test_correcting_for_selection_removes_most_of_the_winners_curse():
    draws = np.random.default_rng(0).normal(4.5, 1, 3000)
    selected = draws[draws > 5]
    corrected = [z * share_left_after_selection(z, 5) for z in selected]
    assert abs(np.median(corrected) - 4.5) < 0.6 < np.median(selected) - 4.5


@pytest.mark.parametrize("name", ["Three visits each", "Ties", "Censoring"])
def test_a_correct_model_has_no_group_and_a_faulty_group_is_named(name):
    design, rng = DESIGNS[name], np.random.default_rng(5)
    with trained(design.spec(), design.table(6000, rng)) as found:
        assert not found.report.search.groups
        assert not any(found.assess(design.table(3000, rng)).search.groups for _ in range(4))
        for fault in ({"spread": 2}, {"shift": -0.7}):
            assert names_the_marker(found.assess(design.table(3000, rng, **fault)))


def risks(found, rows):
    X = rows.select(*found.model.details.spec.features).to_numpy()
    return found.model.predict_arrays(X, found.model.question()).bounds[:, 0, 0]


def test_operating_points_agree_with_scikit_learn(plain):
    rows = table()
    points, p, y = (
        plain.assess(rows).thresholds[0].operating_points,
        risks(plain, rows),
        rows["y"].to_numpy() <= 4.5,
    )
    assert min(abs(point.share_flagged.value - 0.1) for point in points) < 0.005
    for point in points:
        flagged = p >= point.cutoff
        expected = [flagged.mean(), recall_score(y, flagged), recall_score(~y, ~flagged)]
        expected += [precision_score(y, flagged), precision_score(~y, ~flagged)]
        found = [point.share_flagged, point.sensitivity, point.specificity, point.ppv, point.npv]
        assert [estimate.value for estimate in found] == pytest.approx(expected)
        assert all(estimate.low <= estimate.value <= estimate.high for estimate in found)


def test_operating_points_of_a_time_agree_with_weights_from_lifelines():
    rng = np.random.default_rng(0)

    def censored(n):
        rows, end = PLAIN.table(n, rng), rng.uniform(2, 9, n)
        return rows.with_columns(
            y=np.minimum(rows["y"], end), event=1 * (rows["y"].to_numpy() <= end)
        )

    with trained(CENSORED.spec(), censored(2000)) as found:
        rows = censored(2000)
        points, p = found.assess(rows).thresholds[0].operating_points, risks(found, rows)
    times, has_event = rows["y"].to_numpy(), rows["event"].to_numpy() == 1
    uncensored = KaplanMeierFitter().fit(times, ~has_event).survival_function_at_times
    cases = (times <= 4.5) * has_event / uncensored(np.minimum(times, 4.5)).to_numpy()
    controls = (times > 4.5) / uncensored(4.5).item()
    assert len(points) > 4
    for point in points:
        flagged = p >= point.cutoff
        expected = [
            flagged.mean(),
            cases @ flagged / cases.sum(),
            controls @ ~flagged / controls.sum(),
        ]
        expected += [
            cases @ flagged / ((cases + controls) @ flagged),
            controls @ ~flagged / ((cases + controls) @ ~flagged),
        ]
        found = [point.share_flagged, point.sensitivity, point.specificity, point.ppv, point.npv]
        assert [estimate.value for estimate in found] == pytest.approx(expected, abs=1e-3)


def test_a_tenth_of_new_patients_have_a_percentile_over_90(plain):
    X = table().select(*plain.model.details.spec.features).to_numpy()
    answers = plain.model.predict_rows(X, plain.model.question([], ["<= 4.50", "<=5"]))
    ranks, others = zip(
        *([event["percentile"] for event in a["probabilities"]] for a in answers), strict=True
    )
    assert [np.mean(np.greater(ranks, cut)) for cut in (90, 50)] == pytest.approx(
        [0.1, 0.5], abs=0.025
    )
    assert set(others) == {None}


def test_recalibrating_keeps_each_patients_percentile(writable_examples):
    wrf = writable_examples
    wrf.ok(
        "recalibrate",
        "cd4",
        wrf.write("local.csv", clinic(300, 1).with_columns(pl.col("cd4") + 40)),
    )
    with wrf.served() as client:
        before, after = (
            predict(client, features=PATIENT, params={"version": v}).json()["probabilities"][1]
            for v in (1, 2)
        )
    assert after["probability"] > before["probability"] + 0.03
    assert after["percentile"] == pytest.approx(before["percentile"], abs=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_binary_outcome_without_signal_raises_no_alarm_out_of_bag(seed):
    rng = np.random.default_rng(seed)
    with trained(
        PLAIN.spec().replace("4.5", "0"),
        PLAIN.table(1500, rng).with_columns(y=1 * (rng.random(1500) < 0.2)),
    ) as found:
        assert not has_an_alarm(found.report)
        assert "about 0%" not in found.report.findings[0].text
