"""The opening sentences of trained models' reports, in cases that are hard for their rules."""

import re

import numpy as np
import polars as pl
import pytest

SIMPLE = "n_estimators = 150\nmax_features = 1.0\nmin_samples_leaf = 40"


def train(wrf, columns, outcome="", forest=SIMPLE, top="", end=""):
    features = "\n".join(
        f'{name} = "{"categorical" if name == "site" else "numeric"}"'
        for name in columns
        if name not in ("y", "id")
    )
    spec = f'name = "m"\n{top}\n[outcome]\ncolumn = "y"\n{outcome}\n[features]\n{features}\n'
    run = wrf.train(f"{spec}[forest]\n{forest}\n{end}", pl.DataFrame(columns), "--promote")
    assert run.status == 0, run.err
    return wrf.json("report", "m")


def findings(report):
    return {finding["subject"]: finding for finding in report["findings"]}


def written(y, limit):
    return np.where(
        y < limit, np.char.add("<", np.broadcast_to(limit, y.shape).astype(str)), y.astype(str)
    )


@pytest.mark.parametrize("forest", ["", SIMPLE], ids=["tuned", "fixed"])
@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.system
def test_no_fault_is_named_from_leaving_rows_out_of_pure_noise(wrf, forest, is_binary):
    for seed in range(3):
        a, b, y = np.random.default_rng(seed).normal(size=(3, 600))
        a, b = (1 * (a > 0), 1 * (b > 0)) if is_binary else (a, b)
        report = train(wrf, {"a": a, "b": b, "y": y}, 'thresholds = ["<=0"]', forest)
        assert "miscalibrated" not in [finding["verdict"] for finding in report["findings"]]
        assert report["thresholds"][0]["auroc"] is None
        assert "hardly vary" in findings(report)["<=0"]["text"]
        if is_binary or not forest:
            assert "no clear skill" in findings(report)["skill"]["text"]


def test_a_forest_that_fits_noise_is_still_called_overconfident(wrf):
    a, b, y = np.random.default_rng(0).normal(size=(3, 1000))
    forest = "n_estimators = 150\nmax_features = 2\nmin_samples_leaf = 1"
    report = train(wrf, {"a": a, "b": b, "y": y}, 'thresholds = ["<=0"]', forest)
    assert "overconfident" in findings(report)["<=0"]["text"]


def test_every_result_on_one_side_is_no_fault_unless_it_was_not_predicted(wrf):
    x, noise = np.random.default_rng(0).normal(size=(2, 800))
    found = findings(train(wrf, {"x": x, "y": x + noise}, 'thresholds = ["<=99", ">99", "<=0"]'))
    assert found["<=99"]["verdict"] == found[">99"]["verdict"] == "inconclusive"
    assert "All results are on the same side" in found["<=99"]["text"]
    later = wrf.json("evaluate", "m", wrf.write("new.csv", pl.DataFrame({"x": x, "y": x - 50})))
    assert "runs too low" in findings(later)["<=0"]["text"]


def test_one_stray_limit_costs_about_its_own_row(wrf):
    x, noise = np.random.default_rng(0).normal(size=(2, 1500))
    y = written(np.exp(4 + 1.5 * x + 1.2 * noise).round(1), 20)
    clean = train(wrf, {"x": x, "y": y}, 'scale = "log10"')
    for stray in ("<10000", ">50"):
        report = train(wrf, {"x": x, "y": [stray, *y[1:]]}, 'scale = "log10"')
        assert findings(report)["distribution"]["verdict"] == "calibrated"
        for figure in ("crps_skill", "crps_mean"):
            expected = clean["distribution"][figure]["value"]
            assert report["distribution"][figure]["value"] == pytest.approx(expected, rel=0.01)


def test_limits_inside_the_range_leave_the_metrics_as_they_would_be_without_them(wrf):
    rng = np.random.default_rng(0)
    x, noise, new_x, new_noise = rng.normal(size=(4, 4000))
    train(wrf, {"x": x, "y": written((5 + x + noise).round(2), 3)})
    y, limit = (
        (5 + new_x + 1.4 * new_noise).round(2),
        np.where(rng.random(4000) < 0.3 + 0.3 * (new_x > 0), 6, 3),
    )
    whole, hidden = (
        wrf.json(
            "evaluate", "m", wrf.write("new.csv", pl.DataFrame({"x": new_x, "y": written(y, at)}))
        )
        for at in (3, limit)
    )
    assert hidden["distribution"]["share_hidden"] > 0.25
    assert "too narrow" in findings(hidden)["distribution"]["text"]
    for figure in (
        lambda metrics: metrics["crps_mean"],
        lambda metrics: metrics["intervals"][1]["coverage"],
        lambda metrics: metrics["quantiles"][4]["pinball_loss"],
    ):
        one, other = (figure(report["distribution"])["value"] for report in (whole, hidden))
        assert other == pytest.approx(one, rel=0.04)


@pytest.mark.parametrize(
    "forest", ["", "max_features = 1\nmin_samples_leaf = 40"], ids=["tuned", "fixed"]
)
@pytest.mark.system
def test_a_site_with_only_a_blunt_assay_gets_a_bound_or_a_warning(wrf, forest):
    rng = np.random.default_rng(0)
    site, (x, other, noise) = rng.choice(["A", "B", "Blunt"], 1500), rng.normal(size=(3, 1500))
    y = np.exp(3.5 + 1.5 * (site == "Blunt") + x + 1.3 * noise).round(1)
    columns = {
        "site": site,
        "x": x,
        "other": other,
        "y": written(y, np.where(site == "Blunt", 400, 20)),
    }
    train(wrf, columns, 'thresholds = ["<50"]', forest)
    answers = wrf.predictions("m", wrf.folder / "data.csv", "--quantiles", 0.99)
    is_guarded = np.array(
        [
            answer["probabilities"][0]["probability"] is None
            or any("P(<50)" in warning["message"] for warning in answer["warnings"])
            for answer in answers
        ]
    )
    assert is_guarded[site == "Blunt"].all()
    assert is_guarded[site != "Blunt"].mean() < 0.1


@pytest.mark.parametrize("goes_with_the_result", [False, True])
def test_training_warns_if_sicker_patients_have_more_rows(wrf, goes_with_the_result):
    rng = np.random.default_rng(0)
    x, effect, other = rng.normal(size=(3, 400))
    n_rows = 1 + rng.poisson(np.exp(1 + 0.6 * (effect if goes_with_the_result else other)))
    patient = np.arange(400).repeat(n_rows)
    y = (x + effect)[patient] + rng.normal(size=len(patient)) / 2
    report = train(wrf, {"id": patient, "x": x[patient], "y": y}, top='id_column = "id"')
    texts = wrf.json("models", "show", "m")["cautions"] + [report["findings"][0]["text"]]
    assert (
        all("predicts a visit and not a patient" in text for text in texts) == goes_with_the_result
    )
    assert ("run too high" in findings(report)["distribution"]["text"]) == goes_with_the_result


def test_cannot_tell_says_what_is_ruled_out_and_what_would_settle_it(wrf):
    x, noise = np.random.default_rng(0).normal(size=(2, 250))
    found = findings(train(wrf, {"x": x, "y": x + noise}, 'thresholds = ["<=-1"]', ""))
    for subject in ("distribution", "<=-1"):
        assert found[subject]["verdict"] == "inconclusive"
        assert re.search(
            r"rule out .* A verdict would need about [\d,]+ patients", found[subject]["text"]
        )
