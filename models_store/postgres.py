"""A PostgreSQL connection with a client-side time-out, for a server that hangs.

The kernel of a stopped server still acknowledges every packet, so neither TCP's time-outs nor
`statement_timeout` would ever end the wait.
"""

from typing import Any

import psycopg


class _Connection(psycopg.Connection[Any]):
    seconds: float

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        try:
            return super().wait(gen, interval, timeout or self.seconds)
        except psycopg.errors._WaitTimeout:
            if timeout:
                raise
            self.pgconn.finish()  # The pool then drops this connection, and all that are as old.
            raise psycopg.OperationalError(f"no answer in {self.seconds:g} seconds") from None


def connect(timeout: float, parameters: dict[str, Any]) -> psycopg.Connection[Any]:
    """Connect. Each statement then has ``timeout`` seconds."""
    connection = _Connection.connect(**parameters)
    connection.seconds = timeout
    return connection
