"""The server's TLS certificate."""

import logging
import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from app.errors import InputError

log = logging.getLogger("wrf")


class Certificate:
    """A certificate chain and its private key, as last read from sound PEM files.

    A new worker is given this copy, so that it can start while the files are being renewed.
    """

    def __init__(self, chain: Path, key: Path | None) -> None:
        self._files = [file for file in (chain, key) if file]
        self._pem = self._read()

    def __getstate__(self) -> dict[str, Any]:
        return {"_files": self._files, "_pem": self._pem}

    @cached_property
    def context(self) -> ssl.SSLContext:
        """The context for this process's connections."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        self._load(context, self._pem)
        return context

    def reload(self) -> None:
        """Use the files as they are now for new connections, unless they are faulty."""
        try:
            self._pem = self._read()
        except InputError as error:
            log.error("certificate_not_reloaded", extra={"facts": {"cause": str(error)}})
        else:
            self._load(self.context, self._pem)
            log.info("certificate_reloaded")

    def _read(self) -> bytes:
        try:
            pem = b"\n".join(file.read_bytes() for file in self._files)
        except OSError as error:
            message = f"The TLS file {error.filename} cannot be read: {error.strerror}."
            raise InputError(message) from None
        self._load(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), pem)
        return pem

    def _load(self, context: ssl.SSLContext, pem: bytes) -> None:
        def refuse_password() -> str:
            raise InputError(f"The TLS key in {self._files[-1]} must not have a password.")

        try:
            with _as_file(pem) as path:
                context.load_cert_chain(path, password=refuse_password)
        except ssl.SSLError as error:
            is_other_key = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
            cause = "the key is not the certificate's" if is_other_key else "one of them is absent"
            files = " and ".join(map(str, self._files))
            raise InputError(
                f"TLS needs a certificate and its key in PEM format, but in {files} {cause}."
            ) from None


@contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    """`ssl` loads only from a path. On Linux, this one is in memory."""
    if hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("pem"), "wb", buffering=0) as file:
            file.write(content)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "pem").write_bytes(content)
            yield str(Path(folder, "pem"))
