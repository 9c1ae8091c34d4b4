"""The server's TLS certificate."""

import logging
import ssl
from pathlib import Path

from app.errors import InputError

log = logging.getLogger("wrf")


class Certificate:
    """A certificate chain and its private key, from PEM files that can be read again."""

    def __init__(self, chain: Path, key: Path | None) -> None:
        self._chain, self._key = chain, key
        self.context = self._load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))

    def reload(self) -> None:
        """Use the files as they are now for new connections, unless they are faulty."""
        try:
            self._load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))  # A failure would spoil ours.
            self._load_into(self.context)
        except InputError as error:
            log.error("certificate_not_reloaded", extra={"facts": {"cause": str(error)}})
        else:
            log.info("certificate_reloaded")

    def _load_into(self, context: ssl.SSLContext) -> ssl.SSLContext:
        files = " and ".join(str(file) for file in (self._chain, self._key) if file)

        def refuse_password() -> str:
            raise InputError(f"The TLS key in {self._key or self._chain} must not have a password.")

        try:
            context.load_cert_chain(self._chain, self._key, refuse_password)
        except ssl.SSLError as error:
            is_other_key = error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED")
            cause = "the key is not the certificate's" if is_other_key else "one of them is absent"
            raise InputError(
                f"TLS needs a certificate and its key in PEM format, but in {files} {cause}."
            ) from None
        except OSError as error:
            raise InputError(f"The TLS files {files} cannot be read: {error.strerror}.") from None
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        return context
