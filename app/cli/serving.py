"""`wrf serve` and `wrf demo`."""

import json
import shlex
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from urllib.parse import urlsplit

from typer import Option

from app.cli import options
from app.cli.terminal import note, say

if TYPE_CHECKING:
    from app.api.settings import ServerSettings

Host = Annotated[str | None, Option(help="The address to listen on.", show_default="127.0.0.1")]
Port = Annotated[
    int | None, Option(min=1, max=65535, help="The port to listen on.", show_default="8000")
]
Workers = Annotated[
    int | None, Option(min=1, max=256, help="The number of worker processes.", show_default="1")
]


def serve(
    host: Host = None,
    port: Port = None,
    workers: Workers = None,
    tls_cert: Annotated[
        Path | None, Option(help="Serve HTTPS with this PEM certificate chain.")
    ] = None,
    tls_key: Annotated[
        Path | None, Option(help="The certificate's private key, if it is in another file.")
    ] = None,
) -> None:
    """Serve the registry's models over HTTP or HTTPS."""
    if sys.platform != "win32":  # The server takes the signal over once it has been imported.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from app.api import server

    tls = {"tls_cert_file": tls_cert, "tls_key_file": tls_key}
    server.serve(_settings(host=host, port=port, workers=workers, **tls))


def demo(
    host: Host = None,
    port: Port = None,
    no_serve: Annotated[
        bool, Option("--no-serve", help="Train the models, but do not serve them.")
    ] = False,
) -> None:
    """Train three models on synthetic patients, unless they exist, and serve them."""
    from app.api import server
    from app.cli.training import train_from_files
    from app.demo.files import MODELS, training_file, write_demo_files
    from app.models.catalog import current_version, describe_versions
    from models_store.keys import list_keys

    settings = _settings(host=host, port=port)
    if not no_serve:
        server.check_can_serve(settings)
    with options.open_registry() as registry:
        known = registry.holdings().keys() | registry.snapshot().retired
        if absent := [name for name in MODELS if name not in known]:
            data, specs = write_demo_files(settings.home.expanduser() / "demo")
            note(f"The synthetic data and the specs are in {data.parent}.")
            for name in absent:
                spec, file = specs[name], training_file(data.parent, name)
                version = train_from_files(registry, spec, file, promote=True, scheduler=None)
                note(f"Registered and promoted {version}.")
        if no_serve:
            return
        options.warn_if_retired(registry, "vl-6m")
        (info,) = describe_versions(registry, [current_version(registry, "vl-6m", None)])
        needs_key = settings.auth == "keys" and bool(list_keys(registry.database))
    request = {"features": info.example_request.features, "quantiles": [0.5, 0.95], "cdf": False}
    threading.Thread(target=_show_curl, args=(settings, request, needs_key), daemon=True).start()
    server.serve(settings)


def _settings(**flags: object) -> "ServerSettings":
    from app.api.settings import ServerSettings

    return ServerSettings.from_environment(**flags)


def _show_curl(settings: "ServerSettings", request: object, needs_key: bool) -> None:
    """Print a request to try, as soon as the server takes connections."""
    url = settings.url
    while True:
        time.sleep(0.2)
        with suppress(OSError):
            socket.create_connection((urlsplit(url).hostname, settings.port), timeout=1).close()
            break
    key = ' -H "Authorization: Bearer $WRF_API_KEY"' if needs_key else ""
    note(f"\nServing synthetic models. Open {url}/ or {url}/docs, or try this. Ctrl+C stops.\n")
    say(
        f"curl -s {url}/v1/models/vl-6m/predict -H 'Content-Type: application/json'{key} "
        f"-d {shlex.quote(json.dumps(request))}\n"
    )
