"""What a recalibration gains over its parent."""

import numpy as np

from app.reports.rows import ScoredRows
from app.reports.schema import Finding, Gain, stored
from engine.assessment import Sample

_OUT_OF_REACH = 0.05


def judge_gain(parent: int, before: ScoredRows, after: ScoredRows) -> tuple[Gain, list[Finding]]:
    """From the same rows, scored by the parent and under maps that were fitted without them."""
    sample = Sample(before.patients)
    reduction = stored(sample.skill(after.crps, before.crps))
    gain = Gain(
        parent=parent,
        parent_crps=stored(sample.mean(before.crps, least=0)),
        crps_reduction=reduction,
        is_clear=bool(reduction and reduction.side_of(0) > 0),
    )
    if gain.is_clear:
        text = f"Recalibration lowers the CRPS of version {parent} by {reduction:.1%}."
    else:
        figure = f": the CRPS falls by {reduction:.1%}" if reduction else ""
        text = f"Nothing was gained that these data can show{figure}. Keep version {parent}."
    findings = [Finding(subject="recalibration", verdict=None, text=text)]
    lowest, highest = before.scores.pit.T
    if (share := np.mean((highest == 0) | (lowest == 1))) > _OUT_OF_REACH:
        text = (
            f"{share:.0%} of the results are beyond all that version {parent} thought possible for "
            "their patients, and no map can reach there. Check their unit, or train on local data."
        )
        findings.append(Finding(subject="data", verdict="inconclusive", text=text))
    return gain, findings
