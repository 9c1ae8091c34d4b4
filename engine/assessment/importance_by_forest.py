"""Permutation importance of a whole forest's out-of-bag loss, where single trees have none.

A guided tree does not predict without the guide, through whose mu a feature acts too. And a leaf of
censored results is no distribution by itself. So a feature is permuted for the whole forest.
"""

import numpy as np

from engine.assessment.censoring_model import Events
from engine.assessment.importance_by_tree import Importance
from engine.assessment.ipcw import IpcwWeights
from engine.assessment.row_scores import ScoringOptions, cdf_on, crps
from engine.kernels.dtypes import Floats, Integers
from engine.kernels.parallel import Progress
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import TrainingRows

_PREDICTIONS_IN_ALL = 30_000
_ROWS_FOR_A_FEATURE = (200, 3000)


def draw_donors(n_rows: int, n_features: int) -> tuple[Integers, Integers]:
    """The rows to predict, of which few are taken several times, and whose value each is given."""
    generator = np.random.default_rng(0)
    size = int(np.clip(_PREDICTIONS_IN_ALL // n_features, *_ROWS_FOR_A_FEATURE))
    rows = np.resize(generator.permutation(n_rows), min(size, 5 * n_rows))
    return rows, generator.permutation(rows)


def forest_importance(
    predictor: Predictor,
    training_rows: TrainingRows,
    options: ScoringOptions,
    events: Events,
    ipcw: IpcwWeights | None,
    n_jobs: int | None,
    progress: Progress | None = None,
) -> Importance:
    """As `permutation_importance`, but of the forest's loss. Progress counts features."""
    cohort = training_rows.cohort
    rows, donors = draw_donors(*cohort.keys.shape)
    positions, given = options.scored_range.positions(cohort.outcome), cohort.given_index[rows]
    observed = positions[cohort.outcome.result_of_row[rows]]

    def losses(keys: Integers) -> Floats:
        def of_block(block: slice) -> Floats:
            predicted = predictor.distributions(*training_rows.with_keys(rows[block], keys[block]))
            bounds = predicted.cdf_bounds(options.threshold_values, options.is_strict)
            occurred, weights, *_ = events.take(given[block])
            briers = weights * (bounds.mean(axis=-1) - occurred) ** 2
            if ipcw:
                cdf, widths = cdf_on(options.grid, predicted), options.grid.widths
                whole = ipcw.take(given[block]).crps(cdf, widths)
            else:
                whole = crps(predicted, positions, observed[block])
            by_row = np.column_stack([whole, briers])
            return np.where(predicted.is_empty[:, None], 0, by_row)

        return np.concatenate([*predictor.map_blocks(of_block, len(rows), n_jobs)])

    baseline, increases = losses(cohort.keys[rows]), []
    for feature in range(cohort.keys.shape[1]):
        keys = cohort.keys[rows]
        keys[:, feature] = cohort.keys[donors, feature]
        increases.append(losses(keys) - baseline)
        if progress:
            progress(1)
    return Importance.of(np.stack(increases, axis=1), baseline)
