"""Follows a page of the manual as a reader would, with the `wrf` that is on the path.

    python tests/reader.py docs/tutorial.md

Shell and Python blocks are run, and a TOML block is saved under its model's name. A text or JSON
block must be found in the last output. Of the console blocks, only `wrf serve` is run.
"""

import json
import os
import re
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path

SHOWN_URL = "http://127.0.0.1:8000"
STRICT_CURL = 'curl() { command curl --fail-with-body "$@"; }\n'
DRIFT_FOUND = 3


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)


def assert_shown_in(shown, answer):
    """A page may leave keys out, and round numbers to two digits."""
    if isinstance(shown, dict | list):
        for key in shown if isinstance(shown, dict) else range(len(answer)):
            assert_shown_in(shown[key], answer[key])
    else:
        assert shown == (round(answer, 2) if isinstance(answer, float) else answer), answer


def assert_quoted_from(shown, output):
    """A page may wrap lines, and put three dots for what it leaves out."""
    pieces = (re.escape(" ".join(piece.split())) for piece in shown.split("..."))
    assert re.search(".*".join(pieces), " ".join(output.split())), output


@contextmanager
def serving(environment):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    command = ["wrf", "serve", "--port", str(port)]
    with subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) as server:
        try:
            url, wait = f"http://127.0.0.1:{port}", ["--retry", "120", "--retry-delay", "1"]
            subprocess.check_output(["curl", "-sf", *wait, "--retry-all-errors", f"{url}/readyz"])
            yield url
        finally:
            server.terminate()


@contextmanager
def following(page, folder, environment, url=SHOWN_URL):
    """Follow a page in a folder, and yield the URL of the server while it still runs."""
    names, output = {}, ""
    with ExitStack() as stack:
        steps = blocks(page)
        stack.enter_context(chdir(folder))
        for language, text in steps:
            if language == "toml":
                Path(f"{tomllib.loads(text)['name']}.toml").write_text(text)
            elif language == "python":
                exec(text, names)
            elif language == "json":
                assert_shown_in(json.loads(text), json.loads(output))
            elif language == "text":
                assert_quoted_from(text, output)
            elif language == "console" and text == "$ wrf serve\n":
                url = stack.enter_context(serving(environment))
            elif language == "sh":
                command = ["bash", "-ec", STRICT_CURL + text.replace(SHOWN_URL, url)]
                run = subprocess.run(
                    command, env=environment, capture_output=True, text=True, check=False
                )
                output = run.stdout
                assert run.returncode in (0, DRIFT_FOUND * ("wrf drift" in text)), run
                assert '"error"' not in output, output
        yield url


if __name__ == "__main__":
    with following(Path(sys.argv[1]), Path.cwd(), os.environ):
        print(f"Every step of {sys.argv[1]} worked.")
