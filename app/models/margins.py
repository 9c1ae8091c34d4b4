"""The features' distributions for a version that was stored without a copula, from its details."""

import numpy as np

from app.datasets.bins import Bins, Layout
from app.datasets.summaries import GRID_LEVELS as PERCENTILES
from app.models.details import Details
from engine.data import GRID_LEVELS, Copula, independent_copula
from engine.kernels import Floats, Integers
from engine.model import StoredForest


def copula_from(details: Details, forest: StoredForest) -> Copula:
    """Take the features to be independent, since their correlations were not kept."""
    layout, data = Layout(details.features), details.data
    counts = layout.split(details.feature_counts or np.zeros(layout.size, np.int64))
    margins = list(map(_margin, layout.bins, counts))
    names = [feature.name for feature in details.features if feature.nullable]
    shares = np.array([data.missing.get(name, 0) for name in names]) / data.rows_used
    # Features with equally many gaps are taken for one panel of tests, and others for independent.
    both = np.where(shares[:, None] == shares, shares, np.outer(shares, shares))
    return independent_copula(forest.features, margins, both * data.n_patients)


def _margin(bins: Bins, counts: Integers) -> Floats:
    """A feature's quantiles, or its levels' shares. Format 1 has no counts."""
    known = counts[:-1]
    if bins.feature.levels:
        return (known + (not known.any())) / (known.sum() or len(known))
    if known.any():
        cdf, points = known.cumsum()[:-1] / known.sum(), bins.edges.repeat(2)
    elif len(bins.edges) == len(PERCENTILES) + 2:
        cdf, points = np.array([0, *PERCENTILES, 1]), bins.edges
    else:  # Some percentiles were tied. Each distinct one gets an equal share.
        cdf, points = np.linspace(0, 1, len(bins.edges) + 1).repeat(2)[1:-1], bins.edges.repeat(2)
    return np.maximum.accumulate(2 * np.interp(GRID_LEVELS, cdf, points / 2))
