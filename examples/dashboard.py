"""A dashboard backend that predicts CD4 and viral load for its patients.

Start `wrf demo`, then run:  python examples/dashboard.py [URL]
If the service needs a key, put it in WRF_API_KEY. The patients here are invented.
"""

import os
import sys
import time
from typing import Any

import httpx

MODELS = ["cd4-6m", "vl-6m"]
RETRIES = 3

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
        # Where an assay's limit hides the answer, there are only bounds.
        figures = event["bounds"] or [event["probability"]]
        parts.append(f"P({event['threshold']}) " + " to ".join(f"{p:.0%}" for p in figures))
    return "; ".join(parts + [warning["message"] for warning in entry["warnings"]])


def main(url: str = "http://127.0.0.1:8000") -> None:
    """Predict both outcomes."""
    key = os.environ.get("WRF_API_KEY")
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    with httpx.Client(base_url=url, headers=headers, timeout=30) as client:
        for name in MODELS:
            predict(client, name, PATIENTS)


if __name__ == "__main__":
    main(*sys.argv[1:])
