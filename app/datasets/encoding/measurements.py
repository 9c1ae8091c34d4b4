"""A measurement as the outcome: results, their flags, and their limits of detection."""

import math

import numpy as np

from app.datasets.encoding.features import NO_LOWER_LIMIT, NO_UPPER_LIMIT
from app.datasets.encoding.outcomes import OutcomeKind
from app.datasets.encoding.records import Records
from app.specs.outcome_spec import CensoringSpec
from app.tables.names import level_key
from app.tables.results import MISSING_TEXTS, Kind
from app.tables.vocabulary import Vocabulary
from engine.data import CensoredValues
from engine.kernels import Censoring, Floats

_BELOW, _EXACT, _ABOVE, _UNLISTED = Kind.BELOW.value, Kind.EXACT.value, Kind.ABOVE.value, 9
_LimitsBySide = dict[int, Floats]


class NumericOutcome(OutcomeKind):
    """A measurement, which limits of detection may censor on either side."""

    def encode(self, records: Records) -> CensoredValues:
        """Read the results, and then apply flags, limits and the scale."""
        spec, row_limits = self.spec, self._row_limits(records)
        results = self._read(records, row_limits)
        lower, upper = results.lower.copy(), results.upper.copy()
        is_past = np.less_equal if spec.at_limit == "beyond" else np.less
        for limit in (row_limits, _or_nan(spec.lower_limit)):
            is_below = is_past(upper, limit)
            lower[is_below], upper = -np.inf, np.where(is_below, limit, upper)
        is_above = is_past(_or_nan(spec.upper_limit), lower)
        lower[is_above], upper[is_above] = _or_nan(spec.upper_limit), np.inf
        results = CensoredValues(lower, upper)
        if spec.scale == "log10":
            values = results.values
            records.refuse(spec.column, values <= 0, lambda at: _no_logarithm(records, values[at]))
        return results

    def _read(self, records: Records, row_limits: Floats) -> CensoredValues:
        spec, column = self.spec, self.spec.column
        values, kinds = read_results(records, column, spec.vocabulary())
        if not spec.censoring and np.isnan(row_limits[kinds == _EXACT]).all():
            # Limits are given only where there is no number, so they stand for the result.
            rows = np.flatnonzero(~np.isnan(row_limits))
            kinds[rows[records.map(column, "".__eq__, rows) == 1]] = Kind.NOT_DETECTED.value
        common = spec.lower_limit if spec.not_detected_limit is None else spec.not_detected_limit
        limits = {
            _BELOW: np.where(np.isnan(row_limits), _or_nan(common), row_limits),
            _ABOVE: np.full(len(records), _or_nan(spec.upper_limit)),
        }
        for kind, (side, problem, keys, example) in _UNSTATED_LIMITS.items():
            is_beyond = kinds == kind.value
            advice = records.advice(f"Set {keys} in the spec.", f'Send it as in "{example}".')
            reason = f"$value: {problem} {advice}"
            records.refuse_quoting(column, is_beyond & np.isnan(limits[side]), reason)
            values[is_beyond], kinds[is_beyond] = limits[side][is_beyond], side
        kinds[np.isnan(values)] = _EXACT
        if spec.censoring and spec.censoring.column in records:
            _apply_flags(records, spec.censoring, values, kinds, limits)
        return CensoredValues.from_codes(values, kinds)

    def _row_limits(self, records: Records) -> Floats:
        """Read each row's lower limit from `limit_column`, or NaN."""
        if (column := self.spec.limit_column) is None or column not in records:
            return np.full(len(records), np.nan)
        return read_results(records, column, Vocabulary(self.spec.unit), key="")[0]


_LOWER_KEYS = "outcome.not_detected_limit, outcome.lower_limit or outcome.limit_column"
_UNSTATED_LIMITS = {
    Kind.NOT_DETECTED: (_BELOW, NO_LOWER_LIMIT, _LOWER_KEYS, "<40"),
    Kind.OVER_RANGE: (_ABOVE, NO_UPPER_LIMIT, "outcome.upper_limit", ">1000"),
}


def flag_key(text: str) -> str:
    """Normalise the spelling of a flag. A missing one is ""."""
    key = level_key(text)
    return {"true": "1", "false": "0"}.get(key, "" if key in MISSING_TEXTS else key)


def read_results(
    records: Records, column: str, vocabulary: Vocabulary, key: str = "outcome"
) -> tuple[Floats, Censoring]:
    """Read a column's values and their kinds. What cannot be read is refused."""
    values, kinds, _ = records.results(column, vocabulary)
    unread = np.flatnonzero(kinds == Kind.MISSING.value)
    records.map(column, lambda value: records.read(column, value, vocabulary, key).value, unread)
    return values, kinds


def _apply_flags(
    records: Records, spec: CensoringSpec, values: Floats, codes: Censoring, limits: _LimitsBySide
) -> None:
    """Censor the flagged results, in place. One unlisted flag means exact; a second is refused."""
    meanings = {_EXACT: spec.exact or [], _BELOW: spec.below, _ABOVE: spec.above}
    side_of_key = {flag_key(flag): side for side, flags in meanings.items() for flag in flags}
    column, (texts, index) = spec.column, records.distinct(spec.column)
    keys, key_of_text = np.unique([*map(flag_key, texts)], return_inverse=True)
    key_of_row = key_of_text[index]
    sides = np.array([side_of_key.get(key, _UNLISTED) for key in keys])[key_of_row]
    has_flag = (keys != "")[key_of_row]
    for side, limit in limits.items():  # Dropping these rows would drop only extreme results.
        is_bare = np.isnan(values) & (sides == side) & ~records.is_refused & has_flag
        setting = "not_detected_limit or outcome.limit_column" if side == _BELOW else "upper_limit"
        reason = f"this flag has no limit beside it. Give the limit, or set outcome.{setting}."
        records.refuse(column, is_bare & np.isnan(limit), reason)
        values[is_bare] = limit[is_bare]

    is_unlisted = ~np.isnan(values) & (sides == _UNLISTED)
    if spec.exact is None and is_unlisted.any():
        is_unlisted &= key_of_row != np.bincount(key_of_row[is_unlisted]).argmax()
    advice = "List the flags in outcome.censoring under `below`, `above` and `exact`."
    records.refuse_quoting(column, is_unlisted, f"the flag $value has no meaning. {advice}")
    is_flagged = ~np.isnan(values) & np.isin(sides, (_BELOW, _ABOVE))
    reason = "the flag $value contradicts the result's own text."
    records.refuse_quoting(column, is_flagged & (codes == -sides), reason)
    codes[is_flagged] = sides[is_flagged]


def _or_nan(limit: float | None) -> float:
    return math.nan if limit is None else limit


def _no_logarithm(records: Records, value: float) -> str:
    advice = "Set outcome.lower_limit, or drop `scale`."
    if value < 0:
        advice = (
            "If -50 means <50, set outcome.negative_limits = true; if it is a code for no result, "
            "list it in outcome.missing; otherwise set outcome.lower_limit, or drop `scale`."
        )
    return f"{value:g} has no logarithm. " + records.advice(advice, 'Give its limit, as in "<40".')
