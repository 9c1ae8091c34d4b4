import itertools
import math
import threading

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from app.models.shapley import shapley_values
from tests.product import OUTCOMES, PATIENT, predict, wait_until

OTHER = {"age": 71, "baseline": None, "site": "Chile", "smoker": 0}


def explain(client, name="cd4", features=PATIENT, **options):
    return client.post(f"/v1/models/{name}/explain", json={"features": features, **options})


def brute_force_shapley(payoff, names):
    """Shapley values by definition: each marginal contribution, averaged over all permutations."""
    totals = dict.fromkeys(names, 0.0)
    for order in itertools.permutations(names):
        for at, name in enumerate(order):
            totals[name] += payoff(frozenset(order[: at + 1])) - payoff(frozenset(order[:at]))
    return {name: total / math.factorial(len(names)) for name, total in totals.items()}


def contributions(figure, key="contribution"):
    return {entry["feature"]: entry[key] for entry in figure["contributions"]}


@pytest.mark.parametrize("name", OUTCOMES)
def test_contributions_are_the_shapley_values_of_what_predict_answers(client, name):
    mixes = {
        frozenset(subset): predict(
            client, name, OTHER | {key: PATIENT[key] for key in subset}, quantiles=[0.9]
        ).json()
        for size in range(5)
        for subset in itertools.combinations(PATIENT, size)
    }
    answer = explain(client, name, reference=OTHER, quantiles=[0.9]).json()
    assert (answer["method"], answer["reference"]) == ("exact", OTHER)
    asked = [("probabilities", "probability")] + [("quantiles", "value")] * (name != "stage")
    for kind, key in asked:
        for at, figure in enumerate(answer[kind]):
            payoffs = {subset: mix[kind][at][key] for subset, mix in mixes.items()}
            assert contributions(figure) == pytest.approx(
                brute_force_shapley(payoffs.get, PATIENT), abs=1e-9
            )
            assert figure["reference"] == payoffs[frozenset()]
            assert figure["patient"] == payoffs[frozenset(PATIENT)]
            sizes = np.abs([*contributions(figure).values()]).tolist()
            assert sizes == sorted(sizes, reverse=True) != [0] * 4


def test_the_reference_is_the_typical_patient_and_an_equal_feature_contributes_zero(client):
    typical = client.get("/v1/models/cd4").json()["example_request"]["features"]
    same = typical | {"site": typical["site"].upper(), "smoker": int(typical["smoker"])}
    answer = explain(client, features=same | {"baseline": 60}).json()
    assert answer["reference"] == typical
    assert "does not show cause and effect" in answer["note"]
    for figure in [*answer["probabilities"], *answer["quantiles"]]:
        whole = figure["patient"] - figure["reference"]
        assert contributions(figure) == dict.fromkeys(PATIENT, 0) | {
            "baseline": pytest.approx(whole)
        }
    (median,) = explain(client, features=same).json()["quantiles"]
    assert (median["level"], contributions(median)) == (0.5, dict.fromkeys(PATIENT, 0))


def test_a_censored_or_ordinal_value_gets_a_reason_instead_of_contributions(client):
    low, high = PATIENT | {"baseline": 700}, PATIENT | {"baseline": 60}
    answer = explain(client, "vl", low, reference=high, thresholds=["<20", "<80"]).json()
    hidden, known = answer["probabilities"]
    assert (hidden["patient"], hidden["contributions"]) == (None, None)
    assert hidden["patient_bounds"] == [0, known["patient"]]
    assert known["why_not"] is None
    (median,) = answer["quantiles"]
    assert (median["patient"], median["patient_text"]) == (None, "<80")
    assert median["contributions"] is None
    assert median["reference"] > 80
    assert median["why_not"].endswith("a limit hides it for the patient.")
    assert [w["message"] for w in answer["warnings"]] == [hidden["why_not"], median["why_not"]]
    assert "no distances" in explain(client, "stage").json()["quantiles"][0]["why_not"]


def test_a_quantile_censored_only_for_intermediate_profiles_has_no_contributions(wrf):
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, (2, 400))
    table = pl.DataFrame({"a": a, "b": b, "y": np.where(a == b, 500, 5) + rng.random(400)})
    spec = (
        'name = "m"\noutcome = { column = "y", lower_limit = 80 }\n'
        'features = { a = "numeric", b = "numeric" }\n'
        "forest = { n_estimators = 20, max_features = 2, min_samples_leaf = 5 }"
    )
    wrf.train(spec, table, "--promote")
    with wrf.served() as client:
        answer = explain(client, "m", {"a": 1, "b": 1}, reference={"a": 0, "b": 0}).json()
    (median,) = answer["quantiles"]
    assert min(median["patient"], median["reference"]) > 500
    assert median["contributions"] is None
    assert "some profiles between" in median["why_not"]


def test_many_features_are_sampled_repeatably_and_still_add_up(wrf):
    rng = np.random.default_rng(0)
    X, names = rng.normal(size=(400, 15)), [f"x{j}" for j in range(15)]
    table = pl.DataFrame(X, schema=names).with_columns(y=X[:, :5].sum(axis=1))
    features = "\n".join(f'{name} = "numeric"' for name in names)
    forest = "forest = { n_estimators = 30, max_features = 5, min_samples_leaf = 5 }"
    wrf.train(
        f'name = "m"\noutcome.column = "y"\n{forest}\n[features]\n{features}', table, "--promote"
    )
    patient, answers = dict.fromkeys(names, 1.0), []
    for threads in (1, 2):
        with wrf.served(threads=threads) as client:
            answers.append(explain(client, "m", patient, thresholds=["<=1"]).json())
    assert answers[0] == answers[1]
    assert answers[0]["method"] == "sampled"
    (event,) = answers[0]["probabilities"]
    assert sum(contributions(event).values()) == pytest.approx(
        event["patient"] - event["reference"]
    )
    assert set(list(contributions(event))[:3]) <= set(names[:5])
    assert 0 < max(contributions(event, "standard_error").values()) < 0.02


@pytest.mark.parametrize("n_players", [12, 13, 40, 600])
def test_standard_errors_match_the_true_errors_and_the_work_is_bounded(n_players):
    """In a sum of unanimity games, each team's prize is shared equally among its members."""
    rng, n_asked = np.random.default_rng(1), []
    teams = [rng.choice(n_players, 4, replace=False) for _ in range(3 * n_players)]
    prizes = rng.normal(size=(len(teams), 40)) * (rng.random((len(teams), 40)) < 0.2)
    truth = np.zeros((n_players, 40))
    np.add.at(truth, np.array(teams), prizes[:, None] / 4)

    def payoff(has_joined):
        n_asked.append(len(has_joined))
        return has_joined[:, teams].all(axis=2) @ prizes

    values, errors = shapley_values(payoff, n_players)
    assert_allclose(values.sum(axis=0), prizes.sum(axis=0), atol=1e-9)
    assert sum(n_asked) <= max(4096, 20 * n_players)
    if n_players == 12:
        assert errors is None
        assert_allclose(values, truth, atol=1e-12)
    else:
        assert 0.6 < np.mean((values - truth) ** 2) / np.mean(errors**2) < 1.6


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"reference": OTHER | {"age": 200}}, "reference.age"),
        ({"reference": {"age": 20, "baseline": 5, "site": "Chile"}}, "reference.smoker"),
        ({"features": PATIENT | {"site": "Mars"}}, "features.site"),
        ({"thresholds": ["200"]}, "thresholds.0"),
        ({"confidence": 0.9}, "confidence"),
    ],
)
def test_a_refusal_names_its_field(client, options, field):
    response = explain(client, **options)
    assert (response.status_code, response.json()["errors"][0]["field"]) == (422, field)


def test_a_warning_says_whether_it_is_of_the_reference(client):
    (warning,) = explain(client, reference=PATIENT | {"age": 110}).json()["warnings"]
    assert warning["message"].startswith("In the reference: Age is 110")


def test_waiting_explanations_hold_up_no_prediction_and_are_bounded(examples):
    with examples.served(max_concurrent_explanations=1) as client:
        release = threading.Event()
        client.service.explanations.threads.submit(release.wait, 60)
        waiting = threading.Thread(target=explain, args=(client,))
        waiting.start()
        try:
            wait_until(lambda: not client.service.explanations.free_slots)
            assert predict(client).is_success
            batch = {"patients": [{"features": PATIENT}]}
            assert client.post("/v1/models/cd4/predict/batch", json=batch).is_success
            assert explain(client).status_code == 503
        finally:
            release.set()
            waiting.join()
        assert explain(client).is_success
