import io
import re
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.product import PATIENT, bearing, clinic, metric, predict, spec_text, wait_until

PUBLIC = {"/healthz", "/readyz"}


def test_every_route_but_the_probes_docs_and_page_refuses_a_missing_or_revoked_key(
    writable_examples,
):
    live, revoked = (
        writable_examples.ok("keys", "create", label, "--scope", "admin") for label in "ab"
    )
    writable_examples.ok("keys", "revoke", "b")
    with writable_examples.served() as client:
        paths = client.get("/openapi.json").json()["paths"]
        routes = [
            (m, re.sub(r"{.*?}", "cd4", path))
            for path in paths.keys() - PUBLIC
            for m in paths[path]
        ]
        assert len(routes) == 15
        for method, path in [*routes, ("get", "/static/../v1/models/x"), ("get", "/elsewhere")]:
            for headers in (
                {},
                bearing(revoked),
                bearing("guess"),
                {"Authorization": live.strip()},
            ):
                response = client.request(method, path, headers=headers)
                assert response.status_code == 401
                assert response.headers["www-authenticate"] == "Bearer"
            assert client.request(method, path, headers=bearing(live)).status_code != 401
        for path in (*PUBLIC, "/", "/docs", "/static/wrf/base.css"):
            assert client.get(path).status_code == 200


def test_a_first_key_turns_authentication_on_and_a_revocation_takes_effect(writable_examples):
    with writable_examples.served() as client:
        assert predict(client).is_success
        key = writable_examples.ok("keys", "create", "dashboard")
        wait_until(lambda: predict(client).status_code == 401, 5)
        client.headers.update(bearing(writable_examples.ok("keys", "create", "brand new")))
        assert predict(client).is_success
        for label in ("dashboard", "brand new"):
            writable_examples.ok("keys", "revoke", label)
        wait_until(lambda: predict(client).status_code == 401, 5)
        del client.headers["Authorization"]
        assert predict(client).status_code == 401
    assert re.fullmatch(r"wrf_[\w-]{43}\n", key)
    assert key.strip().encode() not in (writable_examples.home / "registry.db").read_bytes()
    assert all(entry["revoked_at"] for entry in writable_examples.json("keys", "list")["keys"])


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:8000", 200),
        ("[::1]:8000", 200),
        ("example.org", 421),
        ("127.0.0.1.example.org", 421),
    ],
)
def test_an_open_server_checks_the_host_header(client, host, status):
    assert client.get("/v1/models", headers={"Host": host}).status_code == status


def test_a_non_loopback_host_without_keys_refuses_to_start(wrf):
    assert "WRF_AUTH=gateway" in wrf.refused("serve", "--host", "0.0.0.0")


@pytest.mark.parametrize(
    "settings", [{}, {"auth": "gateway", "host": "0.0.0.0"}], ids=["open", "gateway"]
)
def test_moving_an_alias_always_needs_an_admin_key_and_records_it(writable_examples, settings):
    writable_examples.train(spec_text(), clinic(seed=1))

    def move(headers=None, version=2):
        return client.put(
            "/v1/models/cd4/aliases/production", json={"version": version}, headers=headers
        )

    with writable_examples.served(**settings) as client:
        assert predict(client).is_success
        assert move().status_code == 401
        assert move(bearing(writable_examples.ok("keys", "create", "reader"))).status_code == 403
        admin = bearing(writable_examples.ok("keys", "create", "release", "--scope", "admin"))
        assert move(admin, version=3).status_code == 404
        assert move(admin).json() == {
            "model": "cd4",
            "alias": "production",
            "version": 2,
            "previous": 1,
        }
        history = client.get("/v1/models/cd4/versions", headers=admin).json()["history"]
    assert re.fullmatch(r"key \w+ \(release\)", history[-1]["actor"])


def test_the_first_key_can_be_supplied_and_is_created_once(writable_examples, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("k" * 32 + "\n"))
    assert writable_examples.ok("keys", "create", "first", "--first", "--stdin") == ""
    assert writable_examples.ok("keys", "create", "first", "--first") == ""
    with writable_examples.served(public_metrics=True) as client:
        assert client.get("/metrics").is_success
        file = writable_examples.write("one.jsonl", str(PATIENT).replace("'", '"'))
        assert "Set WRF_API_KEY" in writable_examples.refused(
            "predict", "cd4", file, "--url", client.base_url
        )
        writable_examples.settings["WRF_API_KEY"] = "k" * 32
        assert (
            writable_examples.predictions("cd4", file, "--url", client.base_url)[0]["version"] == 1
        )


def test_cors_is_off_until_origins_are_listed(examples, client):
    def allowed(server, origin):
        headers = {"Origin": origin, "Access-Control-Request-Method": "POST"}
        response = server.options("/v1/models/cd4/predict", headers=headers)
        return response.headers.get("access-control-allow-origin")

    assert allowed(client, "https://a.example") is None
    with examples.served(cors_origins="https://a.example, https://b.example") as listed:
        assert allowed(listed, "https://b.example") == "https://b.example"
        assert allowed(listed, "https://c.example") is None


def execute(wrf, statement):
    with closing(sqlite3.connect(wrf.home / "registry.db")) as database, database:
        database.executescript(statement)


@pytest.mark.system
def test_a_server_that_had_keys_stays_closed_when_their_table_is_emptied(
    writable_examples, monkeypatch
):
    monkeypatch.setattr("app.api.registry_cache.keyring.EMPTY_TABLE_SECONDS", 3)
    key = bearing(writable_examples.ok("keys", "create", "dashboard"))
    with writable_examples.served() as client:
        execute(writable_examples, "DELETE FROM wrf_keys")
        wait_until(lambda: client.get("/readyz").json()["status"] == "degraded", 5)
        assert client.get("/v1/models", headers=key).is_success
        assert predict(client).status_code == 401
        wait_until(lambda: client.get("/v1/models", headers=key).status_code == 401, 10)
        assert predict(client).status_code == 401
        assert client.get("/readyz").status_code == 503
    with writable_examples.served() as restarted:
        assert predict(restarted).status_code == 401


def test_a_restore_does_not_bring_a_revoked_key_back_on_a_running_server(writable_examples):
    key = bearing(writable_examples.ok("keys", "create", "leaked"))
    writable_examples.ok("keys", "revoke", "leaked")
    with writable_examples.served() as client:
        execute(writable_examples, "UPDATE wrf_keys SET revoked_at = NULL")
        newer = bearing(writable_examples.ok("keys", "create", "newer"))
        assert client.get("/v1/models", headers=newer).is_success
        assert client.get("/v1/models", headers=key).status_code == 401


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"X-Forwarded-For": "127.0.0.1, ::1"}, 200),
        ({"Forwarded": 'for="[::1]:4711";proto=http'}, 200),
        ({"X-Forwarded-For": "127.0.0.1, 192.0.2.7"}, 401),
        ({"X-Real-IP": "2001:db8::1"}, 401),
        ({"Forwarded": "proto=https;For=192.0.2.7"}, 401),
    ],
)
def test_an_open_server_refuses_requests_proxied_from_another_machine(client, headers, status):
    assert client.get("/v1/models", headers=headers).status_code == status


def test_a_metrics_key_reads_nothing_else(writable_examples):
    with writable_examples.served() as client:
        client.headers.update(
            bearing(writable_examples.ok("keys", "create", "p", "--scope", "metrics"))
        )
        wait_until(lambda: predict(client).status_code == 403, 5)
        assert metric(client, "wrf_database_reachable") == [1]
        assert client.get("/v1/models").status_code == 403
        assert client.put("/v1/models/cd4/aliases/a", json={"version": 1}).status_code == 403


@pytest.mark.system
def test_a_key_expires_and_the_list_says_who_made_and_revoked_it(writable_examples, monkeypatch):
    writable_examples.ok("keys", "create", "lasting", "--expires", "2200-01-31T02:00+02:00")
    with writable_examples.served() as client:
        monkeypatch.setenv("LOGNAME", "maker")
        client.headers.update(
            bearing(writable_examples.ok("keys", "create", "brief", "--expires", "3s"))
        )
        assert predict(client).is_success
        wait_until(lambda: predict(client).status_code == 401, 5)
    monkeypatch.setenv("LOGNAME", "revoker")
    writable_examples.ok("keys", "revoke", "brief")
    lasting, brief = writable_examples.json("keys", "list")["keys"]
    assert lasting["expires_at"] == "2200-01-31T00:00:00Z"
    assert (brief["created_by"], brief["revoked_by"]) == ("user maker", "user revoker")
    assert "expired already" in writable_examples.refused(
        "keys", "create", "x", "--expires", "2001-01-01"
    )
    assert "such as 90d" in writable_examples.refused("keys", "create", "x", "--expires", "soon")
