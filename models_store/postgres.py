"""A PostgreSQL connection with a client-side time-out, for a server that hangs.

The kernel of a stopped server still acknowledges every packet, so neither TCP's time-outs nor
`statement_timeout` would ever end the wait.
"""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self, cast

import psycopg


class _Connection(psycopg.Connection[Any]):
    seconds: float

    def commit(self) -> None:
        with self.deadline():
            super().commit()

    def rollback(self) -> None:
        with self.deadline():
            super().rollback()

    @contextmanager
    def deadline(self) -> Iterator[None]:
        """Shut the socket down if the block is late. The pool then drops the connection."""
        is_late = threading.Event()

        def shut_down() -> None:
            is_late.set()
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(self.seconds, shut_down)
        timer.daemon = True
        with socket.socket(fileno=socket.dup(self.fileno())) as handle:
            timer.start()
            try:
                yield
            except psycopg.OperationalError:
                if not is_late.is_set():
                    raise
                self.close()
                raise psycopg.OperationalError(f"no answer in {self.seconds:g} seconds") from None
            finally:
                timer.cancel()


class _Cursor(psycopg.Cursor[Any]):
    def execute(self, *arguments: Any, **options: Any) -> Self:
        with cast(_Connection, self.connection).deadline():
            return super().execute(*arguments, **options)

    def executemany(self, *arguments: Any, **options: Any) -> None:
        with cast(_Connection, self.connection).deadline():
            super().executemany(*arguments, **options)


def connect(timeout: float, parameters: dict[str, Any]) -> psycopg.Connection[Any]:
    """Connect. Each statement then has ``timeout`` seconds.

    No statement is prepared, because a pooler may run the next transaction in another session.
    """
    connection = _Connection.connect(**parameters, cursor_factory=_Cursor, prepare_threshold=None)
    connection.seconds = timeout
    return connection
