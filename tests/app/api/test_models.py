import json
import re
import subprocess
import sys

import pytest

from tests.product import OUTCOMES, PATIENT, clinic, predict, spec_text, wait_until


def test_models_are_listed_with_their_aliases(client):
    models = {model["name"]: model for model in client.get("/v1/models").json()["models"]}
    assert models.keys() == OUTCOMES.keys()
    assert (models["cd4"]["aliases"], models["cd4"]["versions"]) == ({"production": 1}, [1])


def test_a_model_describes_its_features(client):
    age, baseline, site, _ = client.get("/v1/models/cd4").json()["features"]
    ages = clinic()["age"]
    assert (age["label"], age["unit"], age["min"], age["max"]) == ("Age", "years", 0, 120)
    assert age["training_range"] == [ages.min(), ages.max()]
    assert (age["nullable"], baseline["nullable"]) == (False, True)
    assert site["levels"] == ["Brazil", "Chile", "Perú"]


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_example_request_is_answered(client, name):
    example = client.get(f"/v1/models/{name}").json()["example_request"]
    assert client.post(f"/v1/models/{name}/predict", json=example).json()["model"] == name


def test_a_promotion_is_picked_up_live_and_a_pinned_version_stays(writable_examples):
    with writable_examples.served() as client:
        first = predict(client).json()
        writable_examples.train(spec_text(), clinic(seed=1), "--promote")
        wait_until(lambda: predict(client).json()["version"] == 2)
        assert predict(client).json()["mean"] != first["mean"]
        assert predict(client, params={"version": 1}).json() == first
        listing = client.get("/v1/models/cd4/versions").json()
    assert [(v["version"], v["aliases"]) for v in listing["versions"]] == [
        (1, []),
        (2, ["production"]),
    ]
    assert [(move["previous"], move["version"]) for move in listing["history"]] == [
        (None, 1),
        (1, 2),
    ]


def test_a_model_that_is_not_promoted_says_how_to_promote_it(wrf):
    with wrf.served() as client:
        wrf.train(spec_text(), clinic())
        assert "wrf models promote cd4 1" in predict(client).json()["detail"]
        assert predict(client, params={"version": 1}).is_success


def test_the_openapi_document_is_complete(client):
    document = client.get("/openapi.json").json()
    schemas = document["components"]["schemas"]
    assert (
        set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document))) <= schemas.keys()
    )
    assert schemas["Prediction"]["properties"].keys() == predict(client).json().keys()
    assert "default" not in schemas["PredictRequest"]["properties"]["cdf"]
    assert document["paths"]["/v1/models/{name}/predict"]["post"]["operationId"] == "predict"


def test_the_docs_page_loads_only_from_this_server(client):
    urls = re.findall(r'(?:src|href)="([^"]+)"', client.get("/docs").text)
    assert len(urls) == 3
    assert all("//" not in url and client.get(url).is_success for url in urls)


@pytest.mark.system
def test_a_request_compiles_nothing_and_the_server_reads_no_tables(examples):
    program = f"""
import sys
from numba.core import event
from app.api.application import create_app
from app.api.settings import ServerSettings
service = create_app(ServerSettings(home={str(examples.home)!r})).state.service
with service.running(), event.install_recorder("numba:compiler_lock") as compilations:
    for served in service.models.versions.cached.values():
        for size in (1, 100):
            list(served.model.predict_each([{PATIENT!r}] * size, served.model.question(cdf=True)))
print(len(service.models.versions.cached), len(compilations.buffer), "polars" in sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert run.stdout.split() == ["4", "0", "False"], run.stderr
