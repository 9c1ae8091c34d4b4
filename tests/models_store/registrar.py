"""A program that registers versions, for tests that race it, kill it or fill its disk.

Usage: registrar.py URL FOLDER race N | kill | full
"""

import os
import resource
import signal
import sqlite3  # noqa: F401  Imported before the forks, so that they need not.
import sys
from pathlib import Path

import psycopg  # noqa: F401
import sqlalchemy as sa

from models_store import Database, NewReport, Registry, UnavailableError, open_storage
from tests.models_store.samples import artifact

URL, FOLDER, MODE, *ARGUMENTS = sys.argv[1:]


def register(mark, prepare=lambda registry: None):
    with Registry(Database(URL), open_storage(FOLDER, Path(FOLDER))) as registry:
        prepare(registry)
        registry.register("m", artifact(mark), [NewReport({"mark": mark})], promoted_by="test")


def fork(work, *arguments):
    if child := os.fork():
        return child
    work(*arguments)
    os._exit(0)


def status_of(child):
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def race(n):
    gate, opener = os.pipe()

    def wait_for_the_others(_registry):
        os.close(opener)
        os.read(gate, 1)

    children = [fork(register, mark, wait_for_the_others) for mark in range(int(n))]
    os.close(opener)
    print(*map(status_of, children))


def kill():
    """Kill a registration at its first step, another at its second, and so on until one ends."""

    def die_at(last_step):
        steps = iter(range(last_step + 1))

        def step(*_arguments):
            if next(steps) == last_step:
                os.kill(os.getpid(), signal.SIGKILL)

        def prepare(registry):
            sys.addaudithook(lambda event, details: FOLDER in str(details[:1]) and step())
            for event in ("before_cursor_execute", "commit", "checkin"):
                sa.event.listen(registry.database.engine, event, step)

        register(last_step, prepare)

    n_killed = 0
    while (status := status_of(fork(die_at, n_killed))) == -signal.SIGKILL:
        n_killed += 1
    print(status, n_killed)


def full(most_bytes):
    """The kernel then fails every write past so many bytes of a file, as a full disk would."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(most_bytes), resource.RLIM_INFINITY))
    try:
        register(0)
    except UnavailableError as error:
        print(error)


{"race": race, "kill": kill, "full": full}[MODE](*ARGUMENTS)
