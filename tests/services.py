"""A real PostgreSQL, PgBouncer and S3-compatible store on loopback ports, and a small disk."""

import os
import select
import shutil
import socket
import subprocess
import tempfile
import threading
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil
import psycopg
import pytest

from tests.product import free_port, wait_until


class Postgres:
    """A server of its own, from the programs that are on the path or where Debian puts them."""

    FOLDERS = (os.environ["PATH"], *map(str, Path("/usr/lib/postgresql").glob("*/bin")))
    INITDB = shutil.which("initdb", path=os.pathsep.join(FOLDERS))

    def __init__(self, folder):
        if self.INITDB is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL is not installed")
        self.folder, self.port, self.user = folder, free_port(), None
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            self.user = "nobody"
            shutil.chown(folder, self.user)
        self.programs = Path(self.INITDB).resolve().parent
        self.run("initdb", "-D", "data", "-U", "wrf", "--auth=trust", "--no-sync", "-E", "UTF8")

    def run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        subprocess.run(
            command, cwd=self.folder, user=self.user, check=True, stdout=subprocess.DEVNULL
        )

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k '' -F"
        self.run("pg_ctl", "-D", "data", "-l", "log", "-o", options, "-w", "start")

    def stop(self):
        self.run("pg_ctl", "-D", "data", "-m", "fast", "-w", "stop")

    @contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextmanager
    def hung(self, *, takes_new_connections=False):
        """Its processes are stopped, so their sockets stay open and silent."""
        main = psutil.Process(int((self.folder / "data/postmaster.pid").read_text().split()[0]))
        main.suspend()
        stopped = main.children()
        if takes_new_connections:
            stopped = [child for child in stopped if "127.0.0.1" in " ".join(_title(child))]
        for child in stopped:
            with suppress(psutil.NoSuchProcess):
                child.suspend()
        if takes_new_connections:
            main.resume()
        try:
            yield
        finally:
            for process in (*stopped, main):
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def execute(self, url, statement):
        with psycopg.connect(url, autocommit=True) as connection:
            connection.execute(statement)

    def new_database(self):
        url, name = f"postgresql://wrf@127.0.0.1:{self.port}", f"test_{uuid.uuid4().hex}"
        with psycopg.connect(f"{url}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{url}/{name}"


def _title(process):
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []


class PgBouncer:
    """A pooler in transaction mode, with so few sessions that its clients share them."""

    PROGRAM = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")

    def __init__(self, postgres):
        self._postgres, self.port = postgres, free_port()

    def __enter__(self):
        folder = self._postgres.folder
        (folder / "users").write_text('"wrf" ""')
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self._postgres.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = trust\nauth_file = users\npool_mode = transaction\n"
            "default_pool_size = 2\nserver_round_robin = 1\nserver_idle_timeout = 2\n"
        )
        self._process = subprocess.Popen(
            [self.PROGRAM, "-q", "pgbouncer.ini"], cwd=folder, user=self._postgres.user
        )
        wait_until(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def new_database(self):
        return self._postgres.new_database().replace(f":{self._postgres.port}/", f":{self.port}/")


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class SmallDisk:
    """A tmpfs of a few megabytes, which can be filled to its last block."""

    def __init__(self, folder):
        self.folder = folder

    def __enter__(self):
        self.folder.mkdir(parents=True)
        command = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", self.folder]
        if not shutil.which("mount") or subprocess.call(command, stderr=subprocess.DEVNULL):
            pytest.skip("this user cannot mount a tmpfs")
        return self

    def __exit__(self, *_):
        subprocess.run(["umount", "--lazy", self.folder], check=True)

    @contextmanager
    def full(self):
        with pytest.raises(OSError, match="No space left"):
            (self.folder / "filler").write_bytes(bytes(9 << 20))
        try:
            yield
        finally:
            (self.folder / "filler").unlink()


class Relay:
    """Passes a loopback port on to another, and can refuse or hang in its place."""

    def __init__(self, target_port):
        self.port, self._target_port = free_port(), target_port
        self._flows = threading.Event()
        self._flows.set()

    def __enter__(self):
        self._is_open = True
        self._thread = threading.Thread(
            target=self._relay, args=[socket.create_server(("127.0.0.1", self.port))]
        )
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_open = False
        self._thread.join()

    @contextmanager
    def stopped(self):
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    @contextmanager
    def hung(self):
        self._flows.clear()
        try:
            yield
        finally:
            self._flows.set()

    def _relay(self, listener):
        peers = {}
        while self._is_open:
            if not self._flows.wait(0.05):
                continue
            for ready in select.select([listener, *peers], [], [], 0.05)[0]:
                if ready is listener:
                    near = listener.accept()[0]
                    peers[near] = socket.create_connection(("127.0.0.1", self._target_port))
                    peers[peers[near]] = near
                elif ready in peers:
                    with suppress(OSError):
                        if data := ready.recv(1 << 16):
                            peers[ready].sendall(data)
                            continue
                    peers.pop(peers[ready]).close()
                    peers.pop(ready).close()
        for end in (listener, *peers):
            end.close()


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()


@contextmanager
def running_s3():
    """moto's server with one bucket, `models`. Yields a client of it."""
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    try:
        with mock.patch.dict(os.environ, environment):
            client = boto3.Session().client("s3", endpoint_url=environment["AWS_ENDPOINT_URL"])
            client.create_bucket(Bucket="models")
            yield client
            client.close()
    finally:
        server.stop()
