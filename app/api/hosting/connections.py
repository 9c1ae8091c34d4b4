"""uvicorn's httptools protocol, with size limits, time-outs and a fix for `Upgrade` requests.

uvicorn has no public interface for these. This is the only module that uses its internals.
"""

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

MAX_HEAD_BYTES = 64 << 10
MAX_HEADERS = 200
_MAX_PIPELINED = 100
_WRITE_BUFFER = 64 << 10
_TLS_CLOSE_SECONDS = 2
_SLICE = 8 << 10  # The parser is fed this much at a time, with the limits checked in between.
log = logging.getLogger("wrf")


class _BufferedTransport:
    """A transport that buffers a response's head, to send it in one packet with the body."""

    def __init__(self, transport: asyncio.Transport, close: Callable[[], None]) -> None:
        self._transport, self._close, self._head = transport, close, b""
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self.is_closing():  # uvicorn tells only the last of some pipelined requests.
            self._head = b""
        elif self._head:
            self._transport.writelines([self._head, data])
            self._head = b""
        elif data[:9] == b"HTTP/1.1 " and data[9:12] != b"100":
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

    def __init__(
        self, *arguments: Any, header_seconds: float, write_seconds: float, **options: Any
    ) -> None:
        super().__init__(*arguments, **options)
        self._header_seconds, self._write_seconds = header_seconds, write_seconds
        self._head_began: float | None = time.monotonic()
        self._head_bytes = 0  # since the last complete head or piece of body; trailers count too
        self._discards_input = self._asks_to_upgrade = False
        self._unsent, self._progress_at = 0, time.monotonic()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        """Start the watchdog that times out slow clients."""
        super().connection_made(transport)
        transport.set_write_buffer_limits(_WRITE_BUFFER)  # That of TLS would be eight times this.
        self.app_state = {**self.app_state, "abort": transport.abort}
        self._output = _BufferedTransport(transport, self._close)
        self._watchdog = self.loop.call_later(1, self._check_timeouts)

    def connection_lost(self, exc: Exception | None) -> None:
        """Stop the watchdog."""
        self._watchdog.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        """Parse what arrived, as far as the limits allow."""
        self._unset_keepalive_if_required()
        start = 0
        while start < len(data) and not self._discards_input:
            piece = data[start : start + _SLICE]
            self._head_bytes += len(piece)
            try:
                start += self._feed(piece)
            except httptools.HttpParserError as error:  # Its messages quote nothing of a request.
                hint = ", without TLS" if self.scheme == "http" else ""
                self._refuse(400, f"This is not valid HTTP/1.1{hint}: {error}.")
            if self._head_bytes > MAX_HEAD_BYTES or len(self.headers or ()) > MAX_HEADERS:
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
        if len(self.headers) > MAX_HEADERS:
            self._refuse_head()
        elif len(self.pipeline) >= _MAX_PIPELINED:  # The client sends the rest again.
            self._discards_input, self.cycle.keep_alive = True, False
        if not (self._asks_to_upgrade or self._discards_input):
            self._head_began, self._head_bytes = None, 0
            super().on_headers_complete()
            self.cycle.transport = cast(asyncio.Transport, self._output)

    def on_body(self, body: bytes) -> None:
        """Pass on a part of the body."""
        self._head_bytes = 0
        if not self._discards_input:
            super().on_body(body)

    def on_message_complete(self) -> None:
        """Pass on the end of the body."""
        if not (self._asks_to_upgrade or self._discards_input):
            self._head_bytes = 0
            super().on_message_complete()

    def _check_timeouts(self) -> None:
        """Every second, drop a client that has stopped sending its head or reading its answer."""
        self._watchdog, now = self.loop.call_later(1, self._check_timeouts), time.monotonic()
        unsent = self.transport.get_write_buffer_size()
        if self.cycle is not None and not (unsent or self.cycle.response_complete):
            self._progress_at = now  # The client is waiting for us, or the body's time-out applies.
            self._head_began = self._head_began and now
        elif self._head_began and now - self._head_began > self._header_seconds and not unsent:
            self._refuse(408, "The request's line and headers did not arrive in time.")
        if unsent != self._unsent:
            self._unsent, self._progress_at = unsent, now
        idle_seconds = self.timeout_keep_alive + self._header_seconds
        if now - self._progress_at > (self._write_seconds if unsent else idle_seconds):
            self.transport.abort()

    def shutdown(self) -> None:
        """Close when idle. TLS then waits for the client to close, as an idle one never does."""
        super().shutdown()
        if self.scheme == "https":
            self._abort_once_sent()

    def _abort_once_sent(self, was_sent: bool = False) -> None:
        is_sent = self.transport.is_closing() and not self.transport.get_write_buffer_size()
        if was_sent:
            self.transport.abort()
        elif self in self.connections:
            self.loop.call_later(
                _TLS_CLOSE_SECONDS if is_sent else 0.1, self._abort_once_sent, is_sent
            )

    def resume_writing(self) -> None:
        """Reset the stall timer, since the client has read some of its answer."""
        self._progress_at = time.monotonic()
        super().resume_writing()

    def on_response_complete(self) -> None:
        """Flush the head of a response that has no body, and reset the stall timer."""
        self._output.flush()
        self._progress_at = time.monotonic()
        super().on_response_complete()

    def _refuse_head(self) -> None:
        limits = f"{MAX_HEAD_BYTES:,} bytes, and {MAX_HEADERS} headers"
        self._refuse(431, f"A request's line and headers may have at most {limits}.")

    def _refuse(self, status: int, detail: str) -> None:
        if self._discards_input or self.transport.is_closing():
            return
        self._discards_input = True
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
        """Do a lingering close: with bytes unread, a plain one resets and loses the response."""
        if self.transport.is_closing() or not (self._discards_input or self.cycle.more_body):
            self.transport.close()
            return
        self._discards_input = True
        self.flow.resume_reading()
        if self.transport.can_write_eof():  # TLS has no half-close.
            self.transport.write_eof()
        self.loop.call_later(self._header_seconds, self.transport.close)
