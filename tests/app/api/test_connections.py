"""HTTP as real clients speak it, and as slow or oversized ones do."""

import gzip
import json
import select
import shutil
import socket
import subprocess
import time
from http.client import HTTPResponse
from pathlib import Path

import psutil
import pytest

from tests.product import PATIENT, predict

PATH = "/v1/models/cd4/predict"
BODY = json.dumps({"features": PATIENT, "cdf": False}).encode()
H2C = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
JAVA = """
import java.net.URI;
import java.net.http.*;
public class Ask { public static void main(String[] given) throws Exception {
    var request = HttpRequest.newBuilder(URI.create(given[0]))
        .POST(HttpRequest.BodyPublishers.ofString(given[1])).build();
    var client = HttpClient.newHttpClient();
    client.send(request, HttpResponse.BodyHandlers.discarding());
    System.out.write(client.send(request, HttpResponse.BodyHandlers.ofByteArray()).body());
    System.out.flush();
} }
"""
NODE = """fetch(process.argv[1], {method: "POST", body: process.argv[2]})
    .then(answer => answer.text()).then(console.log)"""


@pytest.fixture(scope="module")
def short_timeouts(examples):
    with examples.served(header_timeout_seconds=1, keep_alive_seconds=1) as client:
        yield client


def connect(client):
    return socket.create_connection((client.base_url.host, client.base_url.port), timeout=20)


def post(headers=b"", body=None):
    framed = body or b"Content-Length: %d\r\n\r\n%b" % (len(BODY), BODY)
    return b"POST %b HTTP/1.1\r\nHost: localhost\r\n%b%b" % (PATH.encode(), headers, framed)


def read_response(connection):
    with HTTPResponse(connection) as response:
        response.begin()
        return response.status, json.loads(response.read())


def read_until_closed(connection):
    return b"".join(iter(lambda: connection.recv(1 << 16), b""))


@pytest.mark.system
@pytest.mark.parametrize(
    "command",
    [
        ["java", "Ask.java", "{url}", "{body}"],
        ["node", "-e", NODE, "{url}", "{body}"],
        ["curl", "-s", "--http2", "{url}", "-d", "{body}"],
        ["curl", "-s", "--http2", "-H", "Transfer-Encoding: chunked", "{url}", "-d", "{body}"],
        ["curl", "-s", "--http1.0", "{url}", "-d", "{body}"],
    ],
    ids=["java", "node", "curl-http2", "curl-chunked", "curl-http1.0"],
)
def test_a_real_client_gets_a_prediction(client, tmp_path, command):
    if not shutil.which({"java": "javac"}.get(command[0], command[0])):
        pytest.skip(f"{command[0]} is not installed")
    (tmp_path / "Ask.java").write_text(JAVA)
    given = {"{url}": str(client.base_url.join(PATH)), "{body}": BODY.decode()}
    printed = subprocess.check_output([given.get(part, part) for part in command], cwd=tmp_path)
    assert json.loads(printed) == predict(client, cdf=False).json()


@pytest.mark.parametrize("cut", [10, 90, -len(BODY), -5, None])
def test_an_upgrade_is_declined_wherever_the_request_is_split(client, cut):
    request, expected = post(H2C), (200, predict(client, cdf=False).json())
    with connect(client) as connection:
        for _ in range(2):
            connection.sendall(request[:cut])
            time.sleep(0.02)
            connection.sendall(request[cut:] if cut else b"")
            assert read_response(connection) == expected


def test_the_body_of_an_upgrade_is_never_read_as_a_request(client):
    hidden = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with connect(client) as connection:
        connection.sendall(post(H2C, b"Content-Length: %d\r\n\r\n%b" % (len(hidden), hidden)))
        connection.sendall(post(b"Connection: close\r\n"))
        statuses = [part[:3] for part in read_until_closed(connection).split(b"HTTP/1.1 ")[1:]]
    assert statuses == [b"422", b"200"]


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (post(b"Cookie: " + b"a" * 30_000 + b"\r\n"), 200),
        (post(b"Cookie: " + b"a" * 5_000_000 + b"\r\n"), 431),
        (post(b"a:\r\n" * 300), 431),
        (b"GET /" + b"a" * 200_000, 431),
        (b"\r\n" * 100_000, 431),
        (post(body=b"Transfer-Encoding: chunked\r\n\r\n0\r\nTrailer: " + b"a" * 200_000), 431),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
        (b"CONNECT localhost:1 HTTP/1.1\r\n\r\n", 400),
        (b"POST /v1/mod", 408),
        (b"", 408),
    ],
    ids=range(10),
)
def test_an_oversized_or_endless_head_gets_a_problem_document(short_timeouts, request_, status):
    with connect(short_timeouts) as connection:
        connection.sendall(request_)
        found, document = read_response(connection)
    assert (found, document.get("status", 200)) == (status, status)


def test_a_head_that_trickles_on_a_reused_connection_times_out(short_timeouts):
    with connect(short_timeouts) as connection:
        connection.sendall(post())
        assert read_response(connection)[0] == 200
        for byte in b"POST /v1/m":
            if select.select([connection], [], [], 0.25)[0]:
                break
            connection.sendall(bytes([byte]))
        else:
            pytest.fail("Each byte put off the deadline.")
        assert read_response(connection)[0] == 408


def test_a_refusal_reaches_a_client_that_sends_its_whole_body_first(client):
    with connect(client) as connection:
        body = b"Content-Length: 20000000\r\n\r\n" + b" " * 20_000_000
        connection.sendall(post(b"Connection: close\r\n", body))
        assert read_response(connection)[0] == 413


def test_a_flood_of_pipelined_requests_is_answered_in_part_and_closed(client):
    with connect(client) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\n\r\n" * 1000)
        assert read_until_closed(connection).count(b"HTTP/1.1 200") == 101


@pytest.mark.system
def test_an_idle_connection_stays_open_until_its_keep_alive_ends(client, short_timeouts):
    with connect(client) as kept, connect(short_timeouts) as dropped:
        for connection in (kept, dropped):
            connection.sendall(post())
            read_response(connection)
        time.sleep(12)
        kept.sendall(post())
        assert (read_response(kept)[0], read_until_closed(dropped)) == (200, b"")


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/", "/docs", "/v1/models/cd4"])
def test_head_is_answered_as_get_without_the_body(client, path):
    head, get = client.head(path), client.get(path)
    assert (head.status_code, head.content) == (200, b"")
    assert head.headers["content-type"] == get.headers["content-type"]


def test_common_client_mistakes_are_named(client):
    packed = gzip.compress(BODY)
    batch = {"patients": [{"id": 7.0, "features": PATIENT}]}
    for response, status, words in [
        (client.post(PATH, content=packed, headers={"Content-Encoding": "gzip"}), 415, "gzip"),
        (client.post(PATH, content=packed), 422, "gzip"),
        (client.post(PATH, content=BODY.decode().encode("utf-16")), 422, "UTF-16"),
        (client.post(f"{PATH}/", content=BODY), 404, "trailing slash"),
        (client.get(PATH), 405, "takes POST"),
        (client.post(f"{PATH}/batch", json=batch), 200, "not 7.0"),
    ]:
        assert (response.status_code, words in response.text) == (status, True)


def repeated(item, size):
    return b",".join([item] * (size // (len(item) + 1)))


def distinct_keys(size):
    return b",".join(b'"%06x":1' % at for at in range(size // 11))


FEATURES = b'"features":' + json.dumps(PATIENT).encode()
WIDE = "\N{PILL}".encode()
HOSTILE = {
    "numbers": lambda n: b'{%b,"quantiles":[%b]}' % (FEATURES, repeated(b"5", n)),
    "texts": lambda n: b'{%b,"thresholds":[%b]}' % (FEATURES, repeated(b'"ab"', n)),
    "lists": lambda n: b'{"patients":[%b]}' % repeated(b"[]", n),
    "brackets": lambda n: b"[]" * (n // 2),
    "fields": lambda n: b"{%b}" % distinct_keys(n),
    "features": lambda n: b'{"features":{%b}}' % distinct_keys(n),
    "patient": lambda n: b'{"patients":[{"features":{%b}}]}' % distinct_keys(n),
    "level": lambda n: b"{%b}" % FEATURES.replace(b"Per", WIDE + b"a " * (n // 2)),
    "nested": lambda n: b"{%b}" % FEATURES.replace(b"40", b'["%b"]' % (WIDE + b"\x7f" * n)),
    "name": lambda n: b'{%b,"%b":1}' % (FEATURES, WIDE + b"a" * n),
    "threshold": lambda n: b'{%b,"thresholds":["%b"]}' % (FEATURES, WIDE + b"1" * n),
}


@pytest.mark.system
def test_no_body_within_the_limits_takes_ten_times_its_size_in_memory(examples):
    with examples.process("serve", limits=[f"--data={1500 << 20}"]) as client:
        proc = Path("/proc", str(client.process.pid))
        for size in (900_000, 16_000_000):
            for name, make in HOSTILE.items():
                for path in (PATH, f"{PATH}/batch", PATH.replace("predict", "what-if")):
                    (proc / "clear_refs").write_text("5")  # resets the peak
                    before = psutil.Process(client.process.pid).memory_info().rss
                    assert client.post(path, content=make(size)).status_code in (200, 413, 422)
                    peak = int((proc / "status").read_text().split("VmHWM:")[1].split()[0]) << 10
                    assert peak - before < 10 * size, (name, path, size)
        assert predict(client).is_success
