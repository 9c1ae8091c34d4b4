"""Detection of the columns that are not features: ids, flags, limits, units and test names.

The names and codes are those of CDISC, OMOP, REDCap, NHANES, HICDEP and the Water Quality Portal.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import polars as pl

from app.datasets.encoding.measurements import flag_key
from app.specs.outcome_spec import CensoringSpec
from app.tables.columns import distinct, is_missing, spelt_units
from app.tables.ids import are_merged_cells, filled_down
from app.tables.names import name_key, words
from app.tables.results import Kind, UnreadableError, is_titre, read_result
from engine.kernels import Floats

_PERSON = re.compile(
    r"(?:u?subj(?:ect)?|pat(?:ient|iente)?|paciente|participant|person|individual|volunteer"
    r"|respondent|animal|rat|mouse|chick)(?: ?(?:id|no|nr|num|number|code|key))?"
    r"|(?:child|study subject|pt|p) ?id(?: ?num)?|id ?(?:pat(?:ient)?|paciente|subj(?:ect)?)"
    r"|seqn|mrn|eid|record id"
)
_SOME_ID = re.compile(
    r"(?:.* )?id|id(?:num|no|code| .*)|(?:record|study|case) ?(?:id|no|num|number)|record"
)
_NOT_A_PERSON = re.compile(
    r"surgeon|physician|nurse|rater|ward|practice|facility|school|cluster|plate|device|order|"
    r"concept|site|cent(?:er|re)|hospital|clinic|provider|doctor|visit|measurement|observation"
    r"|sample|specimen|drug|arm|group|treat|test|lab|unit|region|country|type|batch|event"
    r"|encounter|row"
)
_FLAG = re.compile(
    r"cens|cen$|flag|qual(?:ifier)?\b|remark|bdl|bl[oq]|bql|^(?:lbd|urd)\w+lc$|operator|comparator"
    r"|modifier|\bsign$|prefix|detect(?:ion ?condition|ed|s)?\b|detectioncondition|\bnd$"
)
_LIMIT = re.compile(
    r"(?:detect|quant|report).*limit|limit.*(?:detect|quant)|l?lo[dq]$"
    r"|\b(?:mdl|rl|rna l|limit)$|^dl$"
)
_UNIT = re.compile(
    r"units?\b|unit ?(?:code|concept|source)|unit[ab]$|uom$|(?:orres|stres|aval| )u$"
)
_TEST = re.compile(
    r"^(?:\w\w)?testcd$|^paramcd$|^(?:measurement|observation) concept id$"
    r"|characteristic(?: ?name)?$"
)
_MAYBE_A_TEST = re.compile(
    r"(?:(?:lab )?(?:\w\w)?test|analyte|component|lab|param(?:eter)?|loinc)(?: ?(?:name|code|id))?"
)
_ANY_RESULT = re.compile(r"result|value|orres|stres|aval|measure|conc|\bval\b|\b(?:lab|test) v$")
_A_UNIT = re.compile(
    r".*[/%].*|[{\[].*[}\]]|log.*|[mµunpk]?(?:g|l|mol|m)|pp[mb]|lbs?|cm|in|[cf]|i?u|copies|mmhg|kpa"
)
# The numbers are OMOP's concepts for <, <=, > and >=.
_SIDES = {
    **dict.fromkeys(["<", "<=", "≤", "lt", "4171756", "4171754", "nd"], Kind.BELOW),
    **dict.fromkeys([">", ">=", "≥", "gt", "4172704", "4171755"], Kind.ABOVE),
}
_SIGNS = ("", "=", "<", "<=", "≤", ">", ">=", "≥")
_SIDE_OF_KIND = {Kind.NOT_DETECTED: Kind.BELOW, Kind.OVER_RANGE: Kind.ABOVE}
_DETECTED = re.compile(r"(?<!non)(?<!non )(?<!not )(?<!un)(?<!below )detect(?:ed|s)?\b")
_AS_TEXT = re.compile(r"(?:stresc|orres|avalc|value source value|result text)$")
_DERIVED = re.compile(
    r"p?chg|r2(?:base|anr..)|(?:a|\w\w)(?:nrind|toxgr\w*)|aval ?cat\d|p?chgcat\d|shift\d|aval"
)
_MAX_FLAGS = 8
_MAX_LIMITS = 12


def may_describe_outcome(name: str) -> bool:
    """Whether a column, by its name, may say how the outcome is to be read."""
    header, patterns = words(name), (_FLAG, _UNIT, _TEST, _MAYBE_A_TEST, _AS_TEXT)
    return is_named_id(name) or any(pattern.search(header) for pattern in patterns)


def is_named_id(name: str) -> bool:
    """Whether a header could name a patient."""
    header = words(name)
    is_generic_id = _SOME_ID.fullmatch(header) and not _NOT_A_PERSON.search(header)
    return bool(_PERSON.fullmatch(header) or is_generic_id)


def is_named_person(name: str) -> bool:
    """Whether a header plainly names a patient, and not just some id."""
    return bool(_PERSON.fullmatch(words(name)))


def is_named_flag(name: str) -> bool:
    """Whether a header could name a flag of results beyond a limit."""
    return bool(_FLAG.search(words(name)))


def find_id(frame: pl.DataFrame, names: Iterable[str]) -> str | None:
    """Find the patient id. A name for a person ranks first, and then a column with repeats."""
    scores = {}
    for name in filter(is_named_id, names):
        ids = filled_down(frame[name]) if are_merged_cells(frame[name]) else frame[name]
        n_ids = ids.n_unique()
        if n_ids >= min(3, frame.height) and is_missing(ids).sum() <= frame.height / 20:
            # CDISC's USUBJID is unique where its SUBJID may restart by site.
            is_usubjid, is_person = words(name) == "usubjid", is_named_person(name)
            scores[name] = (is_usubjid, is_person, n_ids < frame.height, n_ids)
    return max(scores, key=scores.__getitem__, default=None)


def is_named_result(name: str) -> bool:
    """Whether a header could stand over the results of any test."""
    return bool(_ANY_RESULT.search(words(name)))


def are_units(cells: pl.Series) -> bool:
    """Whether a column holds several units, by its header or by its values."""
    units = list(spelt_units(cells))
    n_spelt = sum(bool(_A_UNIT.fullmatch(name_key(unit))) for unit in units)
    has_ratio = any(re.search(r"[a-z]/[a-z]", name_key(unit)) for unit in units)
    return len(units) > 1 and (
        is_named_unit(cells.name) or (has_ratio and n_spelt > len(units) / 2)
    )


def find_named_test(frame: pl.DataFrame, names: Sequence[str], outcome: str) -> str | None:
    """The column whose header says that it names each row's test."""
    found = [name for name in names if _TEST.search(words(name))]
    if is_named_result(outcome):
        found += [name for name in names if _MAYBE_A_TEST.fullmatch(words(name))]
    return next((name for name in found if frame[name].n_unique() > 1), None)


def find_unit(
    frame: pl.DataFrame, names: Iterable[str], of: str, headers: Sequence[str]
) -> str | None:
    """Find the column that gives the units of the column ``of``."""
    scores = {}
    for name in names:
        if is_named_unit(name) and (units := spelt_units(frame[name])):
            n_shared, parent = _parent_column(name, of, headers)
            are_spelt = all(_A_UNIT.fullmatch(name_key(unit)) for unit in list(units)[:2])
            is_coded = (
                "concept" in words(name) or words(name).split()[:-1] == words(of).split()[:-1] != []
            )
            if parent == of and (n_shared or are_spelt or is_coded):
                scores[name] = (n_shared, are_spelt)
    return max(scores, key=scores.__getitem__, default=None)


def is_named_unit(name: str) -> bool:
    """Whether a header could name a column of units."""
    return bool(_UNIT.search(words(name)))


def named_after(name: str, headers: Sequence[str]) -> str:
    """The column whose name begins or ends another's, or ""."""
    return _parent_column(name, "", headers)[1]


def is_given_at_baseline(cells: pl.Series, ids: pl.Series) -> bool:
    """Whether most patients have a value in their first row, and none has one in a later row."""
    is_given, is_first = ~is_missing(cells), ids.is_first_distinct()
    has_later_rows, is_given_later = (~is_first).sum() >= 5, (is_given & ~is_first).any()
    return has_later_rows and not is_given_later and is_given.sum() > is_first.sum() / 2


def find_limit(names: Iterable[str], outcome: str, headers: Sequence[str]) -> list[str]:
    """The columns that are named as the outcome's lower limit would be."""
    return [
        name
        for name in names
        if _LIMIT.search(header := words(name))
        and not re.search(r"unit|type|upper|uloq", header)
        and _parent_column(name, outcome, headers)[1] == outcome
    ]


def find_flag(
    frame: pl.DataFrame, names: Iterable[str], outcome: str, numbers: Floats, headers: Sequence[str]
) -> CensoringSpec | None:
    """The column that flags results beyond a limit, where its values or its results prove it."""
    for name in names:
        is_flag_like = 2 <= frame[name].n_unique() <= _MAX_FLAGS
        if not is_flag_like or _parent_column(name, outcome, headers)[1] != outcome:
            continue
        sides = _flag_sides(frame[name], numbers)
        below = _one_spelling(text for text in sides if sides[text] is Kind.BELOW)
        above = _one_spelling(text for text in sides if sides[text] is Kind.ABOVE)
        exact = _one_spelling(text for text in sides if sides[text] is None)
        if (below or above) and exact:
            listed = exact if len(exact) > 1 else None
            return CensoringSpec(column=name, below=below, above=above, exact=listed)
    return None


def _flag_sides(flags: pl.Series, numbers: Floats) -> dict[str, Kind | None]:
    """The side on which each value of a possible flag censors the result, or None if exact."""
    (texts, text_of_row), is_named = distinct(flags), is_named_flag(flags.name)
    sides = {text: _SIDES.get(flag_key(text)) or side_in_words(text) for text in texts}
    if any(sides.values()) and (is_named or all(flag_key(text) in _SIGNS for text in texts)):
        return sides
    is_blank, meaning_below = np.isnan(numbers), flags_meaning_below(flags.name, texts)
    for at, text in enumerate(texts):
        replaces_result = is_blank[text_of_row == at].all()
        if not is_named:
            sides[text] = sides[text] if replaces_result and flag_key(text) != "nd" else None
        elif text in meaning_below and replaces_result and not is_blank.all():
            sides[text] = Kind.BELOW
        else:
            sides[text] = _heaped_side(numbers, text_of_row == at) if flag_key(text) else None
    return sides


def flags_meaning_below(name: str, texts: Iterable[str]) -> list[str]:
    """Which of a flag's values would mean below a limit. For "detected", it is "no"."""
    is_positive = _DETECTED.search(words(name))
    keys = ("0", "no", "n") if is_positive else ("1", "yes", "y", "<", "u")
    return [text for text in texts if flag_key(text) in keys]


def find_fuller_outcome(frame: pl.DataFrame, names: Iterable[str], outcome: str) -> str | None:
    """A column that has results such as `<10` in rows where the outcome has nothing."""
    is_blank = is_missing(frame[outcome])
    for name in (name for name in names if _AS_TEXT.search(words(name))):
        texts = frame[name].filter(is_blank)
        if texts.str.contains("^[<>≤≥]").any() or any(map(side_in_words, texts.unique().head(100))):
            return name
    return None


def is_derived_by_name(name: str, outcome: str) -> bool:
    """Whether CDISC computes a column from the result, as it does a change or a grade."""
    is_cdisc = re.search(r"^(?:aval|p?chg)$|orres$|stres[nc]$", words(outcome))
    return bool(is_cdisc and _DERIVED.fullmatch(words(name)))


def are_titres(cells: pl.Series) -> bool:
    """Whether every number in a column is a dilution."""
    with_digits = cells.filter(cells.str.contains("[1-9]"))
    have_colons = len(with_digits) > 0 and with_digits.str.contains("[:\uff1a]").all()
    return have_colons and all(map(is_titre, with_digits.unique()))


def side_in_words(text: str) -> Kind | None:
    """The side of the assay's range that a text without a number plainly means."""
    with suppress(UnreadableError):
        return _SIDE_OF_KIND.get(read_result(text).kind)
    return None


def _heaped_side(numbers: Floats, is_flagged: np.ndarray) -> Kind | None:
    """The side of the other results on which flagged rows heap at a few values, as limits do."""
    has_number = ~np.isnan(numbers)
    flagged, others = numbers[has_number & is_flagged], numbers[has_number & ~is_flagged]
    n_limits = len(np.unique(flagged))
    if not len(flagged) or len(np.unique(others)) <= 2 * n_limits + 2:
        return None
    if n_limits > min(_MAX_LIMITS, len(flagged) / 2):
        return None
    share_below = np.mean(others < np.median(flagged))
    return Kind.BELOW if share_below < 0.4 else Kind.ABOVE if share_below > 0.8 else None


def _one_spelling(texts: Iterable[str]) -> list[str]:
    return [text[:200] for text in {flag_key(text): text for text in texts}.values()]


def _parent_column(name: str, default: str, headers: Sequence[str]) -> tuple[int, str]:
    """The column that another is named after, and by how many letters; or else ``default``."""
    letters, scores = _letters(name), {default: 0}
    for header in headers:
        other = _letters(header)
        stem = other[:-1] if len(other) > 6 and not letters.startswith(other) else other
        is_affix = header != name and stem and (letters.startswith(stem) or letters.endswith(other))
        is_distinctive = is_affix and (len(stem) > 2 or other in words(name).split())
        if is_distinctive and (not may_describe_outcome(header) or _AS_TEXT.search(words(header))):
            scores[header] = len(stem)
    best = max(scores, key=scores.__getitem__)
    return scores[best], best


def _letters(name: str) -> str:
    """A header without separators. NHANES's comment code LBDBCDLC is made to match LBXBCD."""
    return re.sub(r"^(lb|ur)d(?=\w+lc$)", r"\1x", words(name).replace(" ", ""))
