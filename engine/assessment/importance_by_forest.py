"""Permutation importance, from the whole forest's out-of-bag loss where single trees have none.

A guided tree cannot predict without the guide, and a feature also acts through the guide's linear
predictor. Nor is a leaf of censored results a distribution by itself.
"""

from collections.abc import Callable

import numpy as np

from engine.assessment.held_out import score_out_of_bag
from engine.assessment.importance_by_tree import Importance, permutation_importance
from engine.assessment.ipcw import CensoringModel, IpcwWeights, ipcw_weights
from engine.assessment.row_scores import ScoringOptions, cdf_on, crps
from engine.kernels.dtypes import Floats, Integers
from engine.kernels.parallel import Progress
from engine.predicting.conditioning import given_entry
from engine.predicting.distributions import Distributions
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag, TrainingRows

_PREDICTION_BUDGET = 30_000
_ROWS_PER_FEATURE = (200, 3000)


def crps_importance(
    predictor: Predictor, rows: TrainingRows, model: CensoringModel, n_jobs: int | None
) -> Floats:
    """(features,): the permutation importance for the CRPS alone."""
    options, ipcw = ScoringOptions.for_crps(rows.cohort.observations), None
    if len(options.grid.edges) and predictor.predicts_out_of_bag:
        scores = score_out_of_bag(predictor, rows, options, n_jobs)
        ipcw = ipcw_weights(model := model.given(scores.imputed), options, scores)
    return importance(predictor, rows, model, options, ipcw, n_jobs).percents[:, 0]


def _crps(
    ipcw: IpcwWeights, options: ScoringOptions, block: Distributions, causes: Integers | None
) -> Floats:
    """Each row's integrated Brier score; for competing risks, summed over the causes."""
    if causes is None:
        return ipcw.crps(cdf_on(options.grid, block), options.grid.widths)
    incidences = [cdf_on(options.grid, block, k + 1) for k in range(options.n_causes)]
    return ipcw.crps_of_causes(np.stack(incidences, axis=1), causes, options.grid.widths)


def _draw_donors(n_rows: int, n_features: int) -> tuple[Integers, Integers]:
    """Draw the rows to predict, with repeats if they are few, and a donor of values for each."""
    generator = np.random.default_rng(0)
    size = int(np.clip(_PREDICTION_BUDGET // n_features, *_ROWS_PER_FEATURE))
    rows = np.resize(generator.permutation(n_rows), min(size, 5 * n_rows))
    return rows, generator.permutation(rows)


def importance(
    predictor: Predictor,
    training: TrainingRows,
    model: CensoringModel,
    options: ScoringOptions,
    ipcw: IpcwWeights | None,
    n_jobs: int | None,
    begin: Callable[[int], Progress | None] = lambda _n_steps: None,
    groups: Integers | None = None,
) -> Importance:
    """Permutation importance: tree by tree where a single tree has a loss, or else by forest.

    ``groups`` numbers the features from 0. Those with one number are permuted together.
    """
    cohort, predictor = training.cohort, predictor.unwrapped
    groups = np.arange(cohort.keys.shape[1]) if groups is None else groups
    n_groups = int(groups.max()) + 1
    events = model.threshold_events(*options.thresholds)
    positions = options.scored_range.positions(cohort.outcome)
    has_weights = len(cohort.outcome.weights) > 0
    needs_forest = predictor.predicts_out_of_bag and (
        ipcw or has_weights or n_groups < len(groups) or not predictor.trees_predict_alone
    )
    if isinstance(training, OutOfBag) and not needs_forest:
        trees, progress = predictor.forest.trees, begin(training.parameters.n_estimators)
        found = permutation_importance(trees, training, positions, events, n_jobs, progress)
        return found if n_groups == len(groups) else found.summed(groups)

    progress = begin(n_groups)
    rows, donors = _draw_donors(len(cohort.keys), n_groups)
    given, observed = cohort.given_index[rows], positions[cohort.outcome.result_of_row[rows]]

    def losses(keys: Integers) -> Floats:
        def of_block(block: slice) -> Floats:
            predicted = predictor.distributions(*training.with_keys(rows[block], keys[block]))
            predicted = given_entry(predicted, cohort.observed(rows[block]).entries)
            bounds = options.threshold_bounds(predicted)
            occurred, weights, *_ = events.take(given[block])
            briers = weights * (bounds.mean(axis=-1) - occurred) ** 2
            if ipcw:
                causes = cohort.observed(rows[block]).causes
                scores = _crps(ipcw.take(given[block]), options, predicted, causes)
            else:
                scores = crps(predicted, positions, observed[block])
            return np.where(predicted.is_empty[:, None], 0, np.column_stack([scores, briers]))

        blocks = predictor.map_blocks(of_block, len(rows), n_jobs, predictor.scoring_block_size)
        found = np.concatenate([*blocks])
        return found * cohort.outcome.weights[rows, None] if has_weights else found

    baseline, increases = losses(cohort.keys[rows]), []
    for group in range(n_groups):
        keys, features = cohort.keys[rows], np.flatnonzero(groups == group)
        keys[:, features] = cohort.keys[np.ix_(donors, features)]
        increases.append(losses(keys) - baseline)
        if progress:
            progress(1)
    return Importance.of(np.stack(increases, axis=1), baseline)
