"""A dashboard backend that predicts, says why, watches for drift, and sends results in.

Start `wrf demo`, then run:  python examples/dashboard.py [URL]
Sending results needs a key in WRF_API_KEY, from `wrf keys create dashboard --scope report`.
The patients here are invented.
"""

import csv
import os
import random
import sys
import time
from pathlib import Path
from typing import Any

import httpx

MODELS = ["cd4-6m", "vl-6m"]
RETRIES = 3
CLINIC_FILE = "clinic-results.csv"

SHARED = {
    "age_art": 32,
    "male_y": 1,
    "infmode": "Unknown",
    "prior_aids": 0,
    "art_regimen": "INSTI-based",
    "months_to_vl": 6,
    "year_art": 2021,
}
PATIENTS = [
    {"id": "A", "ward": "3B", "site": "Peru", "base_cd4": 200, "base_VL": 1e6, **SHARED},
    {"id": "B", "ward": "1A", "site": "Chile", "base_cd4": 500, "base_VL": "<50", **SHARED},
    {"id": "C", "ward": "1A", "site": "Bolivia", "base_cd4": 350, "base_VL": 9000, **SHARED},
]


def call(client: httpx.Client, method: str, path: str, **arguments: Any) -> Any:
    """Make a request. Wait out a 503, and stop with the reason at any other refusal."""
    response = client.request(method, path, **arguments)
    for _ in range(RETRIES):
        if response.status_code == 503:  # Busy, or the registry is away. It is safe to ask again.
            print("The service is busy; trying again.", file=sys.stderr)
            time.sleep(float(response.headers.get("Retry-After", 1)))
            response = client.request(method, path, **arguments)
    if response.status_code == 401:
        sys.exit("The service wants a valid key in WRF_API_KEY.")
    if response.status_code == 422:  # The request itself is wrong, so repeating it will not help.
        sys.exit("\n".join(f"{e['field']}: {e['message']}" for e in response.json()["errors"]))
    return response.raise_for_status().json()


def predict(client: httpx.Client, name: str, patients: list[Any], **options: Any) -> None:
    """Print one line for each patient."""
    model = call(client, "GET", f"/v1/models/{name}")
    wanted = [feature["name"] for feature in model["features"]]
    rows = [{"id": p["id"], "features": {key: p.get(key) for key in wanted}} for p in patients]
    # Pinning the version keeps the features and the answers in step during a promotion.
    answer = call(
        client,
        "POST",
        f"/v1/models/{name}/predict/batch",
        params={"version": model["version"]},
        json={"patients": rows, "quantiles": [0.5], **options},
    )
    print(f"{model['outcome']['label']} ({name} version {answer['version']})")
    for entry in answer["predictions"]:
        print(f"  {entry['id']}: {describe(entry)}")


def describe(entry: Any) -> str:
    """One patient's prediction, or why there is none."""
    if "error" in entry:  # A 422 for this patient alone.
        return f"no prediction. {entry['error']['detail']}"
    parts = [f"median {entry['quantiles'][0]['text']}"]
    for event in entry["probabilities"]:
        # Bounds are given where a limit hides the answer, or the training results run out.
        figures = event["bounds"] or [event["probability"]]
        parts.append(f"P({event['threshold']}) " + " to ".join(f"{p:.0%}" for p in figures))
    return "; ".join(parts + [warning["message"] for warning in entry["warnings"]])


def features_of(patient: Any) -> dict[str, Any]:
    """What the demo's models take."""
    return {key: value for key, value in patient.items() if key not in ("id", "ward", "out_cd4")}


def explain(client: httpx.Client, name: str, patient: Any) -> None:
    """Print what sets one patient's first probability apart from the typical patient's."""
    body = {"features": features_of(patient), "thresholds": ["<=350"], "quantiles": []}
    answer = call(client, "POST", f"/v1/models/{name}/explain", json=body)
    (event,) = answer["probabilities"]
    if event["why_not"]:
        print(event["why_not"])
        return
    print(f"Why {patient['id']} has {event['patient']:.0%}, and not {event['reference']:.0%}")
    for part in event["contributions"][:3]:
        print(f"  {part['feature']}: {100 * part['contribution']:+.1f} points")
    print(f"  {answer['note']}")


def invent_clinic(size: int) -> list[Any]:
    """Patients who are much alike, start treatment late, and have an assay that reads high."""
    chance, clinic = random.Random(0), []
    for number in range(size):
        baseline = round(chance.gammavariate(2, 70))
        result = round((baseline + 260) * chance.lognormvariate(0, 0.25))
        clinic.append({**PATIENTS[0], "id": number, "base_cd4": baseline, "out_cd4": result})
    return clinic


def watch(client: httpx.Client, name: str, clinic: list[Any]) -> None:
    """Predict a clinic's patients, and print how those of today differ from training."""
    path, today = f"/v1/models/{name}", {"days": 1}
    expected = call(client, "GET", f"{path}/drift", params=today)["predictions"] + len(clinic)
    patients = [{"features": features_of(patient)} for patient in clinic]
    call(client, "POST", f"{path}/predict/batch", json={"patients": patients})
    for _ in range(10):  # Counts reach the registry every few seconds.
        time.sleep(1)
        if (drift := call(client, "GET", f"{path}/drift", params=today))["predictions"] >= expected:
            break
    print(drift["text"])
    for feature in drift["features"]:
        if feature["drifted"]:
            print(f"  {feature['feature']}: {feature['text']}")


def send_results(client: httpx.Client, name: str, clinic: list[Any]) -> None:
    """Post every patient whose result was due, with null for one still missing."""
    patients = [
        {"id": row["id"], "features": features_of(row), "outcome": row.get("out_cd4")}
        for row in clinic
    ]
    response = client.post(f"/v1/models/{name}/reports", json={"patients": patients})
    if response.status_code in (401, 403):
        print("Results were not sent: that needs a key with the scope report in WRF_API_KEY.")
        return
    report = response.raise_for_status().json()
    print(f"Their results: /v1/reports/{report['id']}/html")
    for finding in report["findings"][:2]:
        print(f"  {finding['text']}")


def save(clinic: list[Any]) -> None:
    """The service keeps no rows, so recalibrating takes the clinic's own file."""
    with Path(CLINIC_FILE).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, clinic[0])
        writer.writeheader()
        writer.writerows(clinic)


def main(url: str = "http://127.0.0.1:8000") -> None:
    """From a prediction to the mending of the model."""
    key = os.environ.get("WRF_API_KEY")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    with httpx.Client(base_url=url, headers=headers, timeout=30) as client:
        for name in MODELS:
            predict(client, name, PATIENTS)
        explain(client, "cd4-6m", PATIENTS[0])
        clinic = invent_clinic(300)
        watch(client, "cd4-6m", clinic)
        send_results(client, "cd4-6m", clinic)
    save(clinic)
    print(f"To suit the model to this clinic: wrf recalibrate cd4-6m {CLINIC_FILE}")


if __name__ == "__main__":
    main(*sys.argv[1:])
