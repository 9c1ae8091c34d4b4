"""uvicorn's quick HTTP/1.1 protocol, with limits, and without its fault on upgrades."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from app.api.problems import MEDIA_TYPE
from app.problem import problem

MOST_HEAD_BYTES = 64 << 10
MOST_HEADERS = 200
_MOST_PIPELINED = 100
_SLICE = 8 << 10  # The parser is fed this much at a time, with the limits checked in between.
log = logging.getLogger("wrf")


class _Output:
    """The transport as a response sees it. Its head waits for its body, to make one packet."""

    def __init__(self, transport: asyncio.Transport, close: Callable[[], None]) -> None:
        self._transport, self._close, self._head = transport, close, b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self._head:
            self._transport.writelines([self._head, data])
            self._head = b""
        elif data.startswith(b"HTTP/1.1 ") and not data.startswith(b"HTTP/1.1 100"):
            self._head = data
        else:
            self._transport.write(data)

    def flush(self) -> None:
        if self._head:
            self.write(b"")

    def close(self) -> None:
        self.flush()
        self._close()


class Connection(HttpToolsProtocol):
    """One client's connection."""

    def __init__(self, *arguments: Any, header_seconds: float, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._header_seconds = header_seconds
        self._head_began: float | None = time.monotonic()
        self._head_bytes = 0  # since the last thing that was whole; trailers count too
        self._is_deaf = self._asks_to_upgrade = False
        self._unsent, self._moved_at = 0, time.monotonic()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        """Start watching the client's pace."""
        super().connection_made(transport)
        self._output = _Output(transport, self._close)
        self._watching = self.loop.call_later(1, self._watch)

    def connection_lost(self, exc: Exception | None) -> None:
        """Stop watching."""
        self._watching.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Parse what arrived, as far as the limits allow."""
        self._unset_keepalive_if_required()
        start = 0
        while start < len(data) and not self._is_deaf:
            piece = data[start : start + _SLICE]
            self._head_bytes += len(piece)
            try:
                start += self._feed(piece)
            except httptools.HttpParserError as error:  # Its messages quote nothing of a request.
                self._refuse(400, f"This is not valid HTTP/1.1, without TLS: {error}.")
            if self._head_bytes > MOST_HEAD_BYTES or len(self.headers or ()) > MOST_HEADERS:
                self._refuse_head()

    def _feed(self, piece: bytes) -> int:
        """Parse some bytes, and return how many were used."""
        try:
            self.parser.feed_data(piece)
        except httptools.HttpParserUpgrade as upgrade:
            # httptools skips the body of a request that offers another protocol, as Java's client
            # and `curl --http2` do. Declining the offer is to read the request without it.
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            if method == b"CONNECT":
                raise httptools.HttpParserError("CONNECT is not served") from None
            lines = [b"%b: %b\r\n" % header for header in self.headers if header[0] != b"upgrade"]
            head = b"%b %b HTTP/%b\r\n%b\r\n" % (method, self.url, version, b"".join(lines))
            self._asks_to_upgrade = False
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            self.parser.feed_data(head)
            return int(upgrade.args[0])
        return len(piece)

    def on_message_begin(self) -> None:
        """Start the clock for the request's head."""
        super().on_message_begin()
        self._head_began = self._head_began or time.monotonic()

    def on_headers_complete(self) -> None:
        """Begin to answer, unless the request is to be read again or refused."""
        self._asks_to_upgrade = self.parser.should_upgrade()
        if len(self.headers) > MOST_HEADERS:
            self._refuse_head()
        elif len(self.pipeline) >= _MOST_PIPELINED:  # The client sends the rest again.
            self._is_deaf, self.cycle.keep_alive = True, False
        if not (self._asks_to_upgrade or self._is_deaf):
            self._head_began, self._head_bytes = None, 0
            super().on_headers_complete()
            self.cycle.transport = cast(asyncio.Transport, self._output)

    def on_body(self, body: bytes) -> None:
        """Pass on a part of the body."""
        self._head_bytes = 0
        if not self._is_deaf:
            super().on_body(body)

    def on_message_complete(self) -> None:
        """Pass on the end of the body."""
        if not (self._asks_to_upgrade or self._is_deaf):
            self._head_bytes = 0
            super().on_message_complete()

    def _watch(self) -> None:
        """Every second, drop a client that has stopped sending its head or reading its answer."""
        self._watching, now = self.loop.call_later(1, self._watch), time.monotonic()
        unsent = self.transport.get_write_buffer_size()
        if self.cycle is not None and not (unsent or self.cycle.response_complete):
            self._moved_at = now  # It is the client who waits, or the body has its own deadline.
            self._head_began = self._head_began and now
        elif self._head_began and now - self._head_began > self._header_seconds and not unsent:
            self._refuse(408, "The request's line and headers did not arrive in time.")
        if unsent != self._unsent or self.timeout_keep_alive_task:
            self._unsent, self._moved_at = unsent, now
        if now - self._moved_at > self.timeout_keep_alive + self._header_seconds:
            self.transport.abort()

    def on_response_complete(self) -> None:
        """Send a head that has no body, and note the progress."""
        self._output.flush()
        self._moved_at = time.monotonic()
        super().on_response_complete()

    def _refuse_head(self) -> None:
        limits = f"{MOST_HEAD_BYTES:,} bytes, and {MOST_HEADERS} headers"
        self._refuse(431, f"A request's line and headers may have at most {limits}.")

    def _refuse(self, status: int, detail: str) -> None:
        if self._is_deaf or self.transport.is_closing():
            return
        self._is_deaf = True
        log.info("connection_refused", extra={"facts": {"status": status}})
        if self.cycle is not None and not self.cycle.response_complete:
            if not self.cycle.more_body:  # An earlier request is whole, and gets its answer.
                self.cycle.keep_alive = False
                return
            self.cycle.disconnected = True
            self.cycle.message_event.set()
        body = json.dumps(problem(status, detail)).encode()
        head = f"content-type: {MEDIA_TYPE}\r\ncontent-length: {len(body)}\r\nconnection: close"
        self.transport.write(b"%b%b\r\n\r\n%b" % (STATUS_LINE[status], head.encode(), body))
        self._close()

    def _close(self) -> None:
        """Closing with bytes unread would reset the connection, and the client see no cause."""
        if self.transport.is_closing() or not (self._is_deaf or self.cycle.more_body):
            self.transport.close()
            return
        self._is_deaf = True
        self.flow.resume_reading()
        self.transport.write_eof()
        self.loop.call_later(self._header_seconds, self.transport.close)
