"""A report's figures for the whole predicted distribution."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from app.reports import schema
from app.reports.rows import SMALLEST_GROUP, ScoredRows
from app.reports.schema import finite, stored
from app.specs.spec import OutcomeSpec
from engine.assessment import INTERVALS, LEVELS, Sample, calibration, crps_ignoring_features
from engine.data import EXACT, Results
from engine.kernels import Booleans, Floats

_PIT_BINS = 20
_FEW_HIDDEN = 0.05


def score_unit(outcome: OutcomeSpec) -> str:
    """The unit of the CRPS."""
    prefix = "log10 " if outcome.scale == "log10" else ""
    return "levels" if outcome.levels else prefix + (outcome.unit or "units")


def distribution_figures(rows: ScoredRows, outcome: OutcomeSpec) -> schema.DistributionFigures:
    """On a scale that is not empty."""
    pit, scale, is_hidden = rows.scores.pit, rows.questions.scale, _is_hidden(rows)
    median = None
    if is_hidden.mean() <= _FEW_HIDDEN:
        median = stored(Sample(rows.patients[~is_hidden]).median(rows.crps[~is_hidden]))
    return schema.DistributionFigures(
        score_unit=score_unit(outcome),
        scored_from=finite(scale.lower),
        scored_to=finite(scale.upper),
        share_scored=np.mean(scale.coarsen(rows.observed).censoring == EXACT),
        share_hidden=is_hidden.mean(),
        **crps_figures(rows),
        crps_median=median,
        pit_histogram=calibration.pit_histogram(pit, _PIT_BINS).tolist(),
        pit_largest_gap=calibration.largest_pit_gap(pit),
        cramer_von_mises=calibration.cramer_von_mises(calibration.mid_pit(pit)),
        cramer_von_mises_randomised=calibration.cramer_von_mises(calibration.randomised_pit(pit)),
        quantiles=list(_quantile_checks(rows, outcome)),
        intervals=[check for level in INTERVALS if (check := interval_check(rows, outcome, level))],
    )


def crps_figures(rows: ScoredRows) -> dict[str, Any]:
    """The mean CRPS, and its skill."""
    sample, crps = Sample(rows.patients), rows.crps
    if rows.allowance:
        reference = rows.allowance.crps(rows.allowance.overall_cdf(), rows.questions.grid.widths)
    else:
        reference = crps_ignoring_features(rows.questions.scale.positions(rows.observed))
    return {
        "crps_mean": stored(sample.mean(crps, least=0)),
        "crps_skill": stored(sample.skill(crps, reference)),
    }


def interval_check(
    rows: ScoredRows, outcome: OutcomeSpec, level: float
) -> schema.IntervalCheck | None:
    """How one central interval fared, unless limits hide that."""
    scale, ends = rows.questions.scale, INTERVALS[level]
    weights = rows.allowance and rows.allowance.in_intervals[:, list(INTERVALS).index(level)]
    if (sample := _sample(rows, weights if _is_weighted(rows, outcome) else None)) is None:
        return None
    below, through = (calibration.pit_at_most(rows.scores.pit, end) for end in ends)
    observed, (lower, upper) = scale.coarsen(rows.observed), (_quantiles(rows, end) for end in ends)
    is_within = calibration.is_at_most(lower, observed) & calibration.is_at_most(observed, upper)
    widths = scale.positions(upper) - scale.positions(lower)
    return schema.IntervalCheck(
        level=level,
        coverage=stored(sample.proportion(through - below)),
        coverage_with_ties=sample.shares @ is_within,
        patients=sample.n_patients if _is_weighted(rows, outcome) else None,
        median_width=finite(calibration.median_width(widths, lower, upper)),
    )


def _quantile_checks(rows: ScoredRows, outcome: OutcomeSpec) -> Iterator[schema.QuantileCheck]:
    scale, allowance, is_weighted = (
        rows.questions.scale,
        rows.allowance,
        _is_weighted(rows, outcome),
    )
    observed, positions = scale.coarsen(rows.observed), scale.positions(rows.observed)
    in_range = _sample(rows, allowance.in_range if allowance else None)
    for j, level in enumerate(LEVELS.tolist()):
        if sample := _sample(
            rows, allowance.at_levels[:, j] if allowance and is_weighted else None
        ):
            predicted = _quantiles(rows, level)
            losses = calibration.pinball_losses(positions, scale.positions(predicted), level)
            yield schema.QuantileCheck(
                level=level,
                non_exceedance=stored(
                    sample.proportion(calibration.pit_at_most(rows.scores.pit, level))
                ),
                non_exceedance_with_ties=sample.shares
                @ calibration.is_at_most(observed, predicted),
                pinball_loss=in_range and stored(in_range.mean(losses, least=0)),
            )


def _is_hidden(rows: ScoredRows) -> Booleans:
    return rows.questions.scale.hides(rows.observed)


def _is_weighted(rows: ScoredRows, outcome: OutcomeSpec) -> bool:
    """Whether so many results are hidden that spreading them over their PITs proves nothing."""
    return outcome.event is not None or bool(_is_hidden(rows).mean() > _FEW_HIDDEN)


def _sample(rows: ScoredRows, weights: Floats | None) -> Sample | None:
    if weights is not None and len(np.unique(rows.patients[weights > 0])) < SMALLEST_GROUP:
        return None
    return Sample(rows.patients, weights)


def _quantiles(rows: ScoredRows, level: float) -> Results:
    j = LEVELS.tolist().index(level)
    return Results(rows.scores.quantiles[:, j], rows.scores.quantile_censoring[:, j])
