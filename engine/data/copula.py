"""The joint distribution of the features, as a Gaussian copula. It holds no patient's row.

Each feature has a run of slots: a number's quantiles at `NORMAL_GRID`, or one for each level. The
copula's columns are the numbers' normal scores and the levels' indicators, all standardised. A
slot without a column is taken to be independent of the other features.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from engine.data.cohort import Cohort
from engine.data.features import Features, is_unknown, values_of_keys
from engine.data.sampling import resample
from engine.kernels.blas import one_blas_thread
from engine.kernels.dtypes import Booleans, Floats, Integers, end_to_end, frozen

NORMAL_GRID = np.linspace(-3, 3, 61)
GRID_LEVELS = np.array([*map(NormalDist().cdf, NORMAL_GRID)])
NO_COLUMN = -1
_MAX_COLUMNS, _MAX_INDICATORS, _MAX_ROWS = 400, 32, 20_000
_MIN_PATIENTS = 5  # The covariances of a rarer level would disclose its patients' other features.
_FEW_GAPS, _MANY_GAPS = 40, 200


class Copula(NamedTuple):
    """What is needed to predict a row that has unknown features."""

    starts: Integers  # (features + 1,) of the slots
    values: Floats  # (slots,) a number's quantile, or a level's share of the rows
    scores: Floats  # (slots,) a quantile's normal score, or a level's standard deviation
    columns: Integers  # (slots,)
    precision: Floats  # (columns, columns) the inverse of their correlation matrix
    gap_weights: Floats
    """(features,): the weight of what the forest learnt from the rows without each feature."""
    gaps_apart: Booleans
    """For each pair of features that had gaps, whether too few rows lacked both to learn from."""


def independent_copula(features: Features, margins: Sequence[Floats], n_gaps: Floats) -> Copula:
    """Independent features, from each one's quantiles at `GRID_LEVELS` or its levels' shares.

    ``n_gaps`` counts the patients who lack both of each pair of the features that had gaps.
    """
    scores = [
        np.sqrt(margin * (1 - margin)) if is_categorical else _normal_scores(margin)
        for margin, is_categorical in zip(margins, features.is_categorical, strict=True)
    ]
    values, starts = end_to_end(list(margins))
    columns, weights = np.full(len(values), NO_COLUMN), np.zeros(len(margins))
    n_each = n_gaps.diagonal()
    weights[features.had_missing] = np.interp(n_each, [_FEW_GAPS, _MANY_GAPS], [0, 1])
    is_apart = 2 * n_gaps < np.maximum.outer(n_each, n_each).clip(max=_MANY_GAPS)
    parts = (np.concatenate(scores), columns, np.empty((0, 0)), weights, is_apart)
    return frozen(Copula(starts, values, *parts))


def fit_copula(cohort: Cohort) -> Copula:
    """Estimate the margins and the correlations, from the values that are known."""
    features, is_known = cohort.features, ~is_unknown(cohort.keys, cohort.features)
    weights = cohort.outcome.weights
    sample = resample(weights) if len(weights) else np.arange(len(cohort.keys))
    margins = [
        _margin(features, j, keys[sample][is_known[sample, j]])
        for j, keys in enumerate(cohort.keys.T)
    ]
    gaps = (~is_known[:, features.had_missing]).astype(np.float32)
    n_gaps = (gaps.T @ gaps).astype(np.float64) * cohort.n_patients / len(gaps)
    copula = independent_copula(features, margins, n_gaps)
    columns = _choose_columns(cohort, copula, is_known)
    rows = sample[:: -(-len(sample) // _MAX_ROWS)]
    scores = np.zeros((len(rows), columns.max() + 1))
    is_scored = np.zeros(scores.shape)
    for j, keys in enumerate(cohort.keys[rows].T):
        slots, known = slice(*copula.starts[j : j + 2]), is_known[rows, j]
        if features.is_categorical[j]:
            levels = np.flatnonzero(columns[slots] != NO_COLUMN)
            at = columns[slots][levels]
            found = ((keys[:, None] == levels) - margins[j][levels]) / copula.scores[slots][levels]
        else:
            at = np.setdiff1d(columns[slots], NO_COLUMN)
            found = np.interp(values_of_keys(keys), margins[j], copula.scores[slots])[:, None]
        scores[:, at], is_scored[:, at] = np.where(known[:, None], found, 0), known[:, None]
    precision = _precision(scores, is_scored, cohort.n_patients)
    return frozen(copula._replace(columns=columns, precision=precision))


def _margin(features: Features, j: int, keys: Integers) -> Floats:
    if features.is_categorical[j]:
        n_levels = features.level_starts[j + 1] - features.level_starts[j]
        return np.bincount(keys, minlength=n_levels) / max(len(keys), 1)
    # Halved, the widest doubles have differences that do not overflow.
    halves = np.quantile(values_of_keys(keys) / 2 if len(keys) else 0.0, GRID_LEVELS)
    # Each quantile is rounded to a tenth of its distance from the next, to be no patient's value.
    digits = 1 - np.floor(np.log10(np.gradient(halves).clip(min=1e-300))).astype(int)
    pairs = zip((2 * halves).tolist(), digits.tolist(), strict=True)
    return np.maximum.accumulate([round(q, n) if abs(q) < 1e300 else q for q, n in pairs])


def _normal_scores(quantiles: Floats) -> Floats:
    """Standardised normal scores of the quantiles' midranks, so that ties share a score."""
    edges = np.concatenate([[0], (GRID_LEVELS[1:] + GRID_LEVELS[:-1]) / 2, [1]])
    first, after = (np.searchsorted(quantiles, quantiles, side) for side in ("left", "right"))
    scores = np.array([*map(NormalDist().inv_cdf, (edges[first] + edges[after]) / 2)])
    scores -= np.sum(scores * np.diff(edges))
    return np.asarray(scores / max(np.sqrt(np.sum(scores**2 * np.diff(edges))), 1e-9))


def _choose_columns(cohort: Cohort, copula: Copula, is_known: Booleans) -> Integers:
    """Give columns to what varies among enough patients, and first to what can be unknown."""
    features, n_columns = cohort.features, 0
    columns = np.full(len(copula.values), NO_COLUMN)
    for j in np.argsort(~features.can_be_unknown, kind="stable"):
        slots, keys, known = np.arange(*copula.starts[j : j + 2]), cohort.keys[:, j], is_known[:, j]
        if features.is_categorical[j]:
            common = np.argsort(-copula.values[slots], kind="stable")[:_MAX_INDICATORS]
            groups = [(slots[level], keys == level) for level in np.sort(common)]
        else:
            median = copula.values[slots[len(slots) // 2]]
            groups = [(slots, values_of_keys(keys) == median)]
        for at, is_in in groups:
            sides = [known & ~is_in, is_in] if features.is_categorical[j] else [known & ~is_in]
            n_patients = min(len(np.unique(cohort.patient_of_row[side])) for side in sides)
            varies = not features.is_categorical[j] or copula.scores[at] > 0
            if varies and n_patients >= _MIN_PATIENTS and n_columns < _MAX_COLUMNS:
                columns[at], n_columns = n_columns, n_columns + 1
    return columns


def _precision(scores: Floats, is_scored: Floats, n_patients: int) -> Floats:
    """Invert the pairwise-complete correlations, shrunk towards independence."""
    identity = np.eye(scores.shape[1])
    with one_blas_thread():
        n_pairs, squares = is_scored.T @ is_scored, (scores**2).T @ is_scored
        correlations = scores.T @ scores / np.maximum(np.sqrt(squares * squares.T), 1e-9)
        correlations = np.where((n_pairs < _MIN_PATIENTS) | (identity > 0), identity, correlations)
        variances, axes = np.linalg.eigh(correlations)
        shrinkage = len(identity) / (len(identity) + n_patients)
        precision = axes / ((1 - shrinkage) * variances.clip(min=0) + shrinkage) @ axes.T
    return np.ascontiguousarray((precision + precision.T) / 2)
