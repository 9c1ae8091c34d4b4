"""Values as a spec writes them, for drafts and for advice that can be pasted."""

import json
import re
from typing import Any

from pydantic import BaseModel

from app.tables.results import format_number


def as_toml(value: Any) -> str:
    """Write a string, a number, a boolean, a list or an inline table as TOML."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{as_key(key)} = {as_toml(v)}' for key, v in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, float):
        return format_number(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def as_key(name: str) -> str:
    """Write a name as a TOML key, quoted if need be."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else as_toml(name)
