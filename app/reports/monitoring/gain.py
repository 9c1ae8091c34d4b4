"""The reduction in CRPS that a recalibration gains over its parent version."""

import numpy as np

from app.errors import InputError
from app.reports.estimates import stored
from app.reports.rows import ScoredRows
from app.reports.schema import Finding, Gain, data_warning
from engine.data import CensoredValues

_SMALLEST_GAIN = 0.002
_SOME_OUTSIDE_SUPPORT, _TOO_MANY_OUTSIDE_SUPPORT = 0.05, 0.5
_MUCH_UNCHECKED = 0.2


def judge_gain(
    parent: int, before: ScoredRows, after: ScoredRows, trained_on: CensoredValues
) -> tuple[Gain, list[Finding]]:
    """Compare the parent's CRPS with the cross-validated CRPS after recalibration, row by row."""
    sample = before.sample()
    reduction = stored(sample.skill(after.scores.crps, before.scores.crps))
    gain = Gain(
        parent=parent,
        parent_crps=stored(sample.mean(before.scores.crps, least=0)),
        crps_reduction=reduction,
        is_clear=bool(reduction and reduction.side_of(0) > 0 and reduction.value > _SMALLEST_GAIN),
    )
    if gain.is_clear:
        text = f"Recalibration lowers the CRPS of version {parent} by {reduction:.1%}."
    elif reduction and reduction.value > _SMALLEST_GAIN:
        text = (
            "Nothing was gained that these data can confirm. Recalibration lowers the CRPS of "
            f"version {parent} by {reduction:.1%}, which could be chance. More patients are "
            "needed to be sure."
        )
    else:
        change = f": the CRPS changes by {-reduction.value:+.1%}" if reduction else ""
        text = f"Nothing was gained{change}. Keep version {parent}."
    warnings = filter(None, [_outside_support(parent, before), _unchecked(before, trained_on)])
    finding = Finding(subject="recalibration", verdict=None, text=text)
    return gain, [finding, *map(data_warning, warnings)]


def _outside_support(parent: int, rows: ScoredRows) -> str | None:
    lowest, highest = rows.scores.pit.T
    share = np.mean((highest == 0) | (lowest == 1))
    text = (
        f"{share:.0%} of the results lie outside the whole range that version {parent} predicts "
        "for their patients, and recalibration cannot correct that. Check their unit, or train "
        "on local data."
    )
    if share > _TOO_MANY_OUTSIDE_SUPPORT:
        raise InputError(text)
    return text if share > _SOME_OUTSIDE_SUPPORT else None


def _unchecked(rows: ScoredRows, trained_on: CensoredValues) -> str | None:
    lower, upper = rows.options.scored_range.lower, rows.options.scored_range.upper
    known = trained_on.values[trained_on.is_exact]
    beyond = (known < lower) | (known > upper)
    if beyond.sum() <= _MUCH_UNCHECKED * len(known):
        return None
    ends = [f"below {lower:g}"] * bool(np.any(known < lower))
    ends += [f"above {upper:g}"] * bool(np.any(known > upper))
    return (
        f"These data have little information {' or '.join(ends)}, where {beyond.mean():.0%} of "
        "the exact training results were. Recalibration changes the probabilities there too, and "
        "this report cannot check them."
    )
