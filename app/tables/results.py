"""Numbers and laboratory results as people write them: `1,250,000`, `< 40 cp/mL`, `TND`."""

import math
import re
import unicodedata
from collections import Counter
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.errors import quoted
from app.tables.dates import looks_like_a_date
from app.tables.names import FULL_WIDTH, name_key, without_accents

DecimalMark = Literal[".", ","]
MISSING_TEXTS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "."})
ABSENT = "\0absent"
"""The value of a key that a record lacks. Unlike null, it is never taken for a missing value."""

_LONGEST_RESULT = 200


class Kind(Enum):
    """What a text says. The first three values are the engine's censoring codes."""

    BELOW = -1
    EXACT = 0
    ABOVE = 1
    NOT_DETECTED = 2
    MISSING = 3
    OVER_RANGE = 4


class Reading(NamedTuple):
    """A result's kind, and its value or limit if it states one."""

    kind: Kind
    value: float = math.nan


class Readings(NamedTuple):
    """A column of results. A refused cell has the kind MISSING."""

    values: NDArray[np.float64]  # NaN where the text states no number
    kinds: NDArray[np.int8]
    refused: dict[str, "UnreadableError"]  # why, by text

    @property
    def exact_values(self) -> NDArray[np.float64]:
        """The values that are plain numbers, and NaN for all others."""
        return np.where(self.kinds == Kind.EXACT.value, self.values, np.nan)

    def limits(self) -> list[tuple[str, Counter[float]]]:
        """For `<` and for `>`, how many results state each limit."""
        sides = {"<": Kind.BELOW, ">": Kind.ABOVE}.items()
        return [(sign, Counter(self.values[self.kinds == kind.value])) for sign, kind in sides]


class UnreadableError(ValueError):
    """A text is not a result."""


class UnknownTextError(UnreadableError):
    """A text may be a result in words, or may say that there is none. Only the spec can tell."""


class AmbiguousError(UnreadableError):
    """A text such as `1,250` is two different numbers, depending on the decimal mark."""


_SAME_AS = FULL_WIDTH | str.maketrans("−≤≦≥≧×’", "-<<>>x'")
_REMARK = re.compile(r"(?<=\S) ?\((\D.*)\)$")  # But 150 (200) must not become 150 200.
_LESS = r"<=?|=<|less than|lower than|below|under|menor (?:de|que|a)|menos de|inferior a"
_MORE = r">=?|=>|greater than|more than|above|over|(?:mayor|maior) (?:de|que|a)|superior a"
_QUANTIFYING = r"(?:detection|quantification|quantitation|reporting)"
_RANGE = r"(?:(?:assay|linear|measuring|reportable) )?range"
_LIMIT = (
    r"ll|ldl|dl|mdl|l?lo[dq]|bl[dq]|blo[dq]|bql|tit(?:er|re) min|(?:the )?(?:lower )?"
    rf"(?:{_QUANTIFYING} limit|limit of {_QUANTIFYING}|{_RANGE})"
)
_NOT_DETECTED = (
    r"tnd|bdl|ldl|bql|bl[dq]|blo[dq]|bllo[dq]|undetected"
    r"|(?:target |(?:[a-z][a-z0-9-]{1,10} ){0,2}[dr]na:? )?(?:not|non|none)[ -]?detect(?:ed|able)?"
    r"|no (?!control|signal|sample)(?:[a-z][a-z0-9-]{1,10} ){1,3}detected"
    r"|[ui]ndetectable|indetectavel|(?:no|nao) detect(?:ado|able|avel)|non detecte"
    rf"|(?:present )?(?:{_LESS}) ?(?:{_LIMIT})"
)
_OVER_RANGE = re.compile(
    rf"alq|aql|aloq|(?:present )?(?:{_MORE}) ?(?:ul|ulo?q|alq|aql|loq|tit(?:er|re) max"
    rf"|(?:the )?(?:upper )?(?:quanti(?:fic|t)ation limit|limit of quanti(?:fic|t)ation|{_RANGE}))"
)
_TITRE = re.compile(rf"(?P<comparator>(?:{_LESS}|{_MORE})? ?)1 ?: ?(?P<number>[1-9][0-9,. ]*)")
_TITRE_UNITS = ("titre", "titer")
_SPREADSHEET_TIME = re.compile(
    r"(?:(?:1899-12-3[01]|1900-01-0\d)[ t])\d\d:\d\d:\d\d.*|\d\d:\d\d:00"
)
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?[0-9](?:[0-9]|[.,' ](?=[0-9]))*\.?)"
    r"(?:(?: ?e| ?[x*] ?10 ?(?:\^|\*\*))(?P<exponent>[+-]?[0-9]{1,3}))?"
)
_STATED = re.compile(
    rf"(?:(?P<before>{_NOT_DETECTED}|detected|detectable)[,:;]? ?)?"
    rf"(?:(?:(?P<less>{_LESS})|(?P<more>{_MORE})) ?)?{_NUMBER.pattern} ?(?P<unit>.*?)"
    rf"(?:[,;]? ?\b(?P<after>{_NOT_DETECTED}|detected))?"
)
_UNSTATED = re.compile(rf"(?:{_NOT_DETECTED})(?: (?P<unit>[^0-9].*))?")
_AFTER_ANALYTE = re.compile(
    r"(?P<analyte>(?:[a-z][a-z0-9./+-]{0,24}(?: [0-9])?[:,]? (?:- )?){1,5}?)"
    rf"(?P<result>(?:{_NOT_DETECTED}|detected|{_OVER_RANGE.pattern})(?![a-z]).*)"
)
_NO_ANALYTE = re.compile(
    r"\b(?:no[nt]?|ic|qc|if|or|but|was|pos\w*|neg\w*|control\w*|sample|specimen|signal|invalid|error"
    r"|inhibit\w*|clot\w*|repeat|retest|prior|previous|last|insufficient|\w{3,}(?:ed|ly|ing))\b"
)
_DIGITS_BY_MARK: dict[DecimalMark, re.Pattern[str]] = {
    ".": re.compile(r"(?P<whole>\d*|[1-9]\d{0,2}([,' ])\d{3}(?:\2\d{3})*)(?:\.(?P<part>\d*))?"),
    ",": re.compile(r"(?P<whole>\d*|[1-9]\d{0,2}([.' ])\d{3}(?:\2\d{3})*)(?:,(?P<part>\d+))?"),
}
_UNIT_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        (r" (?:per|por) ", "/"),
        (r"[ .^]", ""),
        (r"\N{GREEK SMALL LETTER MU}|mc(?=[gl])", "u"),
        (r"/(?:mm3|cumm)$", "/ul"),
        (r"(?:copies|copias|copy|cop|cps|cpy|cp|^c)/", "copies/"),
        (r"^(?:cells|cell|celulas|cel)/", "/"),
        (r"^ui/", "iu/"),
        (r"^log10", "log"),
    ]
]


def read_result(text: str, unit: str | None = None, decimal: DecimalMark | None = None) -> Reading:
    """Read one result, or raise `UnreadableError`.

    A unit in the text must be a spelling of ``unit``. ``decimal`` settles `1,250` and `1.250`;
    without it, the first is refused and the second is a little over one.
    """
    if text.strip().casefold() in MISSING_TEXTS:
        return Reading(Kind.MISSING)
    plain = _without_analyte(_simplify(text))
    if (titre := _TITRE.fullmatch(plain)) and name_key(unit or "") in _TITRE_UNITS:
        plain = titre["comparator"] + titre["number"]
    if stated := _STATED.fullmatch(plain):
        kind = Kind.BELOW if stated["less"] else Kind.ABOVE if stated["more"] else Kind.EXACT
        remarks = {stated["before"], stated["after"]} - {None, "detected", "detectable"}
        if remarks and kind is not Kind.BELOW:
            raise UnreadableError(f"{quoted(text)} says both a quantity and that there is none.")
        _check_unit(text, stated["unit"], unit)
        return Reading(kind, _number(text, stated, decimal))
    if unstated := _UNSTATED.fullmatch(plain):
        _check_unit(text, unstated["unit"], unit)
        return Reading(Kind.NOT_DETECTED)
    if _OVER_RANGE.fullmatch(plain):
        return Reading(Kind.OVER_RANGE)
    raise _unknown(text)


def is_titre(text: str) -> bool:
    """Whether a text is a dilution, such as `1:64` or `<1:10`."""
    return bool(_TITRE.fullmatch(_simplify(text)))


def same_unit(one: str, other: str) -> bool:
    """Whether two texts spell one unit."""
    return _spelling(one) == _spelling(other)


def count_units(texts: Counter[str]) -> dict[str, int]:
    """How many texts give each unit, under its commonest spelling; the commonest unit first."""
    counts: Counter[str] = Counter()
    for text, count in texts.most_common(100):
        if text.lower() not in MISSING_TEXTS:
            counts[next((unit for unit in counts if same_unit(unit, text)), text)] += count
    return dict(counts.most_common())


def possible_marks(text: str) -> list[DecimalMark]:
    """The decimal marks under which a text's number can be read. `1,250` has two; `12`, none."""
    stated = _STATED.fullmatch(_without_analyte(_simplify(text)))
    if not stated or not {".", ","} & set(stated["digits"]):
        return []
    return [mark for mark, form in _DIGITS_BY_MARK.items() if form.fullmatch(stated["digits"])]


def stated_unit(text: str) -> str | None:
    """The unit that follows a text's number, as it is written."""
    stated = _STATED.fullmatch(_without_analyte(_simplify(text)))
    if not stated or not _looks_like_a_unit(stated["unit"]):
        return None
    tail = " ".join(text.split())[-len(stated["unit"]) :]
    return tail if _simplify(tail) == stated["unit"] else stated["unit"]


def format_number(value: float) -> str:
    """The shortest text that reads back as this number: `80`, `0.006`, `1e+20`."""
    return repr(float(value)).removesuffix(".0")


def _simplify(text: str) -> str:
    """Lower case, single spaces and no accents. Superscripts stay: 10³ must not become 103."""
    if len(text) > _LONGEST_RESULT:
        return ""
    plain = " ".join(without_accents(text.translate(_SAME_AS)).split()).casefold()
    return _REMARK.sub(r" \1", plain)


def _without_analyte(plain: str) -> str:
    """Drop the analyte from "cmv not detected". A word that may change the meaning is kept."""
    if _STATED.fullmatch(plain) or not (found := _AFTER_ANALYTE.fullmatch(plain)):
        return plain
    return plain if _NO_ANALYTE.search(found["analyte"]) else found["result"]


def _number(text: str, stated: re.Match[str], decimal: DecimalMark | None) -> float:
    forms = {mark: form.fullmatch(stated["digits"]) for mark, form in _DIGITS_BY_MARK.items()}
    values = {mark: _value(stated, digits) for mark, digits in forms.items() if digits}
    if not values:
        raise UnreadableError(f"{quoted(text)} has its separators in impossible places.")
    if stated["exponent"] and len(values) == 2:  # Nobody groups thousands in 1,250E+3.
        value = min(values.values(), key=abs)
    elif decimal is None and len(set(values.values())) == 2 and "," in stated["digits"]:
        raise AmbiguousError(
            f"{quoted(text)} could be {format_number(values['.'])} or {format_number(values[','])}."
        )
    else:
        value = values.get(decimal or ".", next(iter(values.values())))
    if not math.isfinite(value):
        raise UnreadableError(f"{quoted(text)} is too large a number.")
    return value


def _value(stated: re.Match[str], digits: re.Match[str]) -> float:
    whole = re.sub(r"\D", "", digits["whole"])
    return float(f"{stated['sign']}0{whole}.{digits['part'] or 0}e{stated['exponent'] or 0}")


def _looks_like_a_unit(text: str) -> bool:
    return bool(re.fullmatch(r"%|log.*|[^\W\d_]{0,12}\.? ?(?:/| per ).+|[^\W\d_]{1,5}", text))


def _check_unit(text: str, written: str | None, expected: str | None) -> None:
    if not written:
        return
    found, wanted = _spelling(written), _spelling(expected or "")
    if (wanted and found == wanted) or (found == "log" and wanted.startswith("log")):
        return
    if not _looks_like_a_unit(written):
        raise _unknown(text)
    if expected is None:
        raise UnreadableError(
            f"{quoted(text)} is not a plain number, and the spec gives no `unit`. Set that only if "
            "the plain numbers are in this unit too; otherwise convert this one."
        )
    raise UnreadableError(f"{quoted(text)} is not in the spec's unit, {expected}. Convert it.")


def _spelling(unit: str) -> str:
    spelling = unicodedata.normalize("NFKC", _simplify(unit))
    for pattern, replacement in _UNIT_SPELLINGS:
        spelling = pattern.sub(replacement, spelling)
    return spelling


def _unknown(text: str) -> UnreadableError:
    if _SPREADSHEET_TIME.fullmatch(_simplify(text)):
        return UnreadableError(
            f"{quoted(text)} is a time of day. Excel turns titres such as 1:8 into times: format "
            "the column as text and enter them again, as 1:64 and 2:04 are now the same."
        )
    if is_titre(text):
        return UnreadableError(f'{quoted(text)} looks like a titre. If so, set unit = "titre".')
    if looks_like_a_date(text):
        return UnreadableError(
            f'{quoted(text)} is a date, not a number. A feature can have the type "date". If a '
            "spreadsheet made it of a result such as 1/8, enter that again as text."
        )
    return UnknownTextError(f"{quoted(text)} is not a number or a result such as <20.")
