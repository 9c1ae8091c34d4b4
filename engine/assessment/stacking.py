"""How far to trust what a forest learnt from the training rows that lack a feature.

Few such rows teach little, and a mixture over plausible values is better. Many can show that being
missing is informative. The two predictions are stacked: the weight maximises the out-of-bag
likelihood of those rows, penalised towards the weight that their number deserves.
"""

import numpy as np

from engine.data.copula import Copula
from engine.data.features import is_unknown
from engine.kernels.dtypes import Floats, Integers, frozen
from engine.predicting.conditioning import given_entry
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag
from engine.predicting.unknown_features import UnknownFeaturePredictor

_WEIGHTS = np.append(np.linspace(0, 0.8, 17), 1)  # Nearly all is not worth a mixture's time.
_RIDGE, _LASSO = 6.0, 5.0  # The lasso acts on a rise only, so that chance seldom brings one.
_ROWS_FOR_A_FEATURE, _ROWS_IN_ALL = (30, 300), 3000
_COMMON_GAPS = 0.2  # Where no row is out of bag, gaps in such a share of the rows are trusted.
_BIN_LEVELS = np.arange(1, 10) / 10
_LEAST_PROBABILITY = 0.003


def stack(predictor: Predictor, copula: Copula, rows: OutOfBag, n_jobs: int | None) -> Copula:
    """Return the copula with its `gap_weights` fitted. They come as the prior's."""
    cohort, weights = rows.cohort, copula.gap_weights.copy()
    is_gap = is_unknown(cohort.keys, cohort.features)
    if not (predictor.predicts_out_of_bag and rows.plan.has_out_of_bag):
        weights[is_gap.mean(axis=0) >= _COMMON_GAPS] = 1
        return frozen(copula._replace(gap_weights=weights))
    features = np.flatnonzero(is_gap.any(axis=0))
    for j in features:
        # Each patient counts once. Rows are in the order of their results, which a stride spans.
        gaps = np.flatnonzero(is_gap[:, j])
        gaps = np.sort(gaps[_one_of_each(cohort.patient_of_row[gaps], cohort.given_index[gaps])])
        size = int(np.clip(_ROWS_IN_ALL // len(features), *_ROWS_FOR_A_FEATURE))
        gaps = gaps[:: -(-len(gaps) // size)]
        only_j = frozen(copula._replace(gap_weights=1.0 * (np.arange(len(weights)) != j)))
        learnt = _likelihoods(predictor, rows, gaps, n_jobs)
        mixed = _likelihoods(UnknownFeaturePredictor(predictor, only_j), rows, gaps, n_jobs)
        logs, observed = np.log(mixed + _WEIGHTS[:, None] * (learnt - mixed)), cohort.observed(gaps)
        fits = np.average(logs, axis=1, weights=observed.weights) * observed.effective_rows
        rises = _WEIGHTS - weights[j]
        weights[j] = _WEIGHTS[np.argmax(fits - _RIDGE * rises**2 - _LASSO * rises.clip(min=0))]
    return frozen(copula._replace(gap_weights=weights))


def _one_of_each(patients: Integers, given_index: Integers) -> Integers:
    order = np.argsort(given_index)
    return order[np.unique(patients[order], return_index=True)[1]]


def _likelihoods(predictor: Predictor, rows: OutOfBag, at: Integers, n_jobs: int | None) -> Floats:
    """The out-of-bag probability of the deciles in which each row's result can lie."""
    cohort = rows.cohort
    results = cohort.observed(at)
    deciles = np.unique(np.quantile(cohort.observations.values, _BIN_LEVELS, method="lower"))
    # The events are Y < decile and Y <= decile, so that a tied result has a bin of its own.
    edges, is_strict = np.repeat(deciles, 2), np.tile([True, False], len(deciles))
    lower, upper, is_closed = (
        results.lower[:, None],
        results.upper[:, None],
        results.is_exact[:, None],
    )
    holds_upper = is_closed | results.is_interval_censored
    is_under = (upper < edges) | ((upper == edges) & ~(is_strict & holds_upper))
    is_over = (lower > edges) | ((lower == edges) & (is_strict | ~is_closed))

    def of_block(block: slice) -> Floats:
        predicted = predictor.distributions(*rows.with_keys(at[block], cohort.keys[at[block]]))
        predicted = given_entry(predicted, results[block].entries)
        least, most = predicted.cdf_bounds(edges, is_strict).transpose(2, 0, 1)
        through = most.min(axis=1, where=is_under[block], initial=1)
        return np.asarray(through - least.max(axis=1, where=is_over[block], initial=0))

    found = np.concatenate([*predictor.map_blocks(of_block, len(at), n_jobs)])
    return np.asarray(found.clip(min=0) + _LEAST_PROBABILITY)
