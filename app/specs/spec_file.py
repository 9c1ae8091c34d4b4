"""Reading a spec from a TOML file, and saying what is wrong with it."""

import re
import tomllib
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from app.errors import Fault, InputError, odd_character, quoted, suggestion
from app.specs import outcome_spec, spec
from app.specs.forest_spec import ForestSpec
from app.specs.history_spec import HistorySpec, SeriesSpec
from app.specs.section import Section
from app.specs.spec import Spec
from app.tables.encoding import FALLBACK, marked_encoding

_MAX_BYTES = 2 << 20
_SECTIONS: dict[str, type[Section]] = {
    "outcome": outcome_spec.OutcomeSpec,
    "censoring": outcome_spec.CensoringSpec,
    "event": outcome_spec.EventSpec,
    "history": HistorySpec,
    "forest": ForestSpec,
    "report": spec.ReportSpec,
}


def read_spec(path: Path) -> Spec:
    """Read and check a spec, however an editor encoded it."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The spec {path} cannot be read: {error.strerror}.") from None
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{path.name} is too large to be a spec. The spec comes before the data.")
    try:
        text = raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeError:
        text = raw.decode(FALLBACK, errors="replace")
    return parse_spec(text, path.name)


def parse_spec(text: str, file_name: str) -> Spec:
    """Check the text of a spec."""
    try:
        return Spec.model_validate(tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n")))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Use straight quotation marks." if set("“”") & set(text) else ""
        if place := re.search(r"at line (\d+), column (\d+)", str(error)):
            line = re.split("\r\n|\r|\n", text)[int(place[1]) - 1]
            hint = hint or odd_character(line[int(place[2]) - 1 :][:1])
        raise InputError(f"The spec {file_name} is not valid TOML: {error}.{hint}") from None
    except ValidationError as error:
        faults = [_fault(details) for details in error.errors()]
        raise InputError(f"The spec {file_name} cannot be used.", faults) from None


def _fault(error: ErrorDetails) -> Fault:
    path = [str(part) for part in error["loc"]]
    where = ".".join(path) or "spec"
    match error["type"]:
        case "missing":
            return Fault(where, "this key is required.")
        case "too_short" if path == ["features"]:
            return Fault(where, "list at least one column to predict from.")
        case "value_error":
            return Fault(where, error["msg"].removeprefix("Value error, "))
        case "model_type" | "dict_type":
            return Fault(where, f"this must be a table of keys, not {quoted(error['input'])}.")
        case "extra_forbidden":
            section = Spec if len(path) == 1 else _SECTIONS.get(path[-2], spec.FeatureSpec)
            keys = (SeriesSpec if section is HistorySpec and path[2:] else section).model_fields
            hint = suggestion(path[-1], keys) or f" The keys here are {', '.join(keys)}."
            if section is spec.FeatureSpec and error["input"] in ("numeric", "categorical"):
                hint = f' Quote a name that has a dot: "{path[1]}.{path[2]}".'
            return Fault(where, f"there is no such key.{hint}")
    return Fault(where, f"{error['msg']}, but it is {quoted(error['input'])}.")
