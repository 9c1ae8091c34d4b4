"""Secrets, from an environment variable or from the file that its `_FILE` variant names."""

import os
from pathlib import Path

from app.errors import InputError


def secret(variable: str) -> str | None:
    """Read a secret from its file or from its variable."""
    return from_file(variable) or os.environ.get(variable) or None


def from_file(variable: str) -> str | None:
    """The content of the file that ``variable`` + `_FILE` names, if that is set."""
    if not (path := os.environ.get(f"{variable}_FILE")):
        return None
    if os.environ.get(variable):
        raise InputError(f"Both {variable} and {variable}_FILE are set. Keep one.")
    try:
        content = Path(path).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(f"The file in {variable}_FILE cannot be read: {cause}.") from None
    if not content:
        raise InputError(f"The file in {variable}_FILE is empty.")
    return content
