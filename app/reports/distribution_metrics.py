"""Metrics of the whole predicted distribution: CRPS, PIT histogram, coverage and pinball loss."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from app.datasets.encoding.encoder import outcome_kind
from app.privacy import SMALLEST_GROUP
from app.reports import schema
from app.reports.estimates import finite, stored
from app.reports.rows import ScoredRows
from app.specs.outcome_spec import OutcomeSpec
from engine.assessment import (
    INTERVALS,
    LEVELS,
    ClusteredSample,
    calibration,
    marginal_crps,
)
from engine.kernels import Floats

_PIT_BINS = 20
_FEW_HIDDEN = 0.05


def distribution_metrics(rows: ScoredRows, outcome: OutcomeSpec) -> schema.DistributionFigures:
    """Compute all of these metrics. The scored range must not be empty."""
    pit, scored_range, weights = rows.scores.pit, rows.options.scored_range, rows.observed.weights
    is_hidden = scored_range.hides(rows.observed)
    median = None
    if is_hidden.mean() <= _FEW_HIDDEN:
        known = ClusteredSample(rows.patients[~is_hidden], rows.weighted()[~is_hidden])
        median = stored(known.median(rows.scores.crps[~is_hidden]))
    return schema.DistributionFigures(
        score_unit=outcome_kind(outcome).score_unit,
        scored_from=finite(scored_range.lower),
        scored_to=finite(scored_range.upper),
        share_scored=rows.mean(scored_range.coarsen(rows.observed).is_exact),
        share_hidden=rows.mean(is_hidden),
        **crps_metrics(rows),
        crps_median=median,
        pit_histogram=calibration.pit_histogram(pit, _PIT_BINS, weights).tolist(),
        pit_largest_gap=calibration.pit_ks_distance(pit, weights),
        cramer_von_mises=calibration.cramer_von_mises(calibration.mid_pit(pit), weights),
        cramer_von_mises_randomised=calibration.cramer_von_mises(
            calibration.randomised_pit(pit), weights
        ),
        quantiles=list(_quantile_checks(rows, outcome)),
        intervals=[check for level in INTERVALS if (check := interval_check(rows, outcome, level))],
    )


def crps_metrics(rows: ScoredRows) -> dict[str, Any]:
    """Compute the mean CRPS, and its skill score against the marginal distribution."""
    sample, crps, weights = rows.sample(), rows.scores.crps, rows.observed.weights
    if rows.ipcw:
        reference = rows.ipcw.crps(rows.ipcw.marginal_cdf(weights), rows.options.grid.widths)
    else:
        reference = marginal_crps(rows.options.scored_range.positions(rows.observed), weights)
    return {
        "crps_mean": stored(sample.mean(crps, least=0)),
        "crps_skill": stored(sample.skill(crps, reference)),
    }


def interval_check(
    rows: ScoredRows, outcome: OutcomeSpec, level: float
) -> schema.IntervalCheck | None:
    """The coverage and width of a central prediction interval, unless censoring hides them."""
    scored_range, ends = rows.options.scored_range, INTERVALS[level]
    weights = rows.ipcw and rows.ipcw.in_intervals[:, list(INTERVALS).index(level)]
    if (sample := _sample(rows, weights if _is_weighted(rows, outcome) else None)) is None:
        return None
    below, through = (calibration.pit_at_most(rows.scores.pit, end) for end in ends)
    observed = scored_range.coarsen(rows.observed)
    lower, upper = map(rows.scores.quantile, ends)
    is_within = calibration.is_at_most(lower, observed) & calibration.is_at_most(observed, upper)
    widths = scored_range.positions(upper) - scored_range.positions(lower)
    return schema.IntervalCheck(
        level=level,
        coverage=stored(sample.proportion(through - below)),
        coverage_with_ties=sample.shares @ is_within,
        patients=sample.n_patients if _is_weighted(rows, outcome) else None,
        median_width=finite(calibration.median_width(widths, lower, upper, rows.observed.weights)),
    )


def _quantile_checks(rows: ScoredRows, outcome: OutcomeSpec) -> Iterator[schema.QuantileCheck]:
    scored_range, ipcw = rows.options.scored_range, rows.ipcw
    observed, positions = scored_range.coarsen(rows.observed), scored_range.positions(rows.observed)
    in_range = _sample(rows, ipcw.in_range if ipcw else None)
    is_weighted = _is_weighted(rows, outcome)
    for j, level in enumerate(LEVELS.tolist()):
        if sample := _sample(rows, ipcw.at_levels[:, j] if ipcw and is_weighted else None):
            predicted = rows.scores.quantile(level)
            losses = calibration.pinball_losses(positions, scored_range.positions(predicted), level)
            share_below = sample.proportion(calibration.pit_at_most(rows.scores.pit, level))
            is_at_most = calibration.is_at_most(observed, predicted)
            yield schema.QuantileCheck(
                level=level,
                non_exceedance=stored(share_below),
                non_exceedance_with_ties=sample.shares @ is_at_most,
                pinball_loss=in_range and stored(in_range.mean(losses, least=0)),
            )


def _is_weighted(rows: ScoredRows, outcome: OutcomeSpec) -> bool:
    """Whether coverage needs IPCW, because too many results are censored to rely on their PITs."""
    is_hidden = rows.options.scored_range.hides(rows.observed)
    return outcome_kind(outcome).is_time or bool(is_hidden.mean() > _FEW_HIDDEN)


def _sample(rows: ScoredRows, weights: Floats | None) -> ClusteredSample | None:
    if weights is not None and len(np.unique(rows.patients[weights > 0])) < SMALLEST_GROUP:
        return None
    return rows.sample(weights)
