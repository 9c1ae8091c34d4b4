"""The search of one node for its best split, among the features that it draws."""

from typing import NamedTuple

import numpy as np

from engine.data import sampling
from engine.data.cohort import Cohort
from engine.data.estimators import MIDRANKS, PETO_SCORES, RESIDUALS
from engine.data.features import Codes
from engine.data.outcome import Outcome
from engine.data.parameters import Parameters
from engine.growing import cuts, lepage_cuts, node_scores, pinball_cuts
from engine.growing.cuts import Cut, Histogram
from engine.kernels.compiling import inline_kernel
from engine.kernels.dtypes import Floats, Indices, row_dtype

SQUARED_ERROR, PINBALL = range(-2, 0)  # The estimators number theirs from zero.
_CODES_IN_A_CACHE_LINE = 32


class SplitSettings(NamedTuple):
    """How a node is scored, and when it stays a leaf."""

    criterion: int
    uses_spread: bool
    max_features: int
    min_samples_leaf: int
    max_depth: int
    min_impurity_decrease: float
    pinball_levels: Floats


def settings_for(cohort: Cohort, parameters: Parameters) -> SplitSettings:
    """Resolve the parameters for this cohort."""
    by_ranks = RESIDUALS if parameters.is_guided else cohort.estimator.node_scores
    by_distances = {"squared_error": SQUARED_ERROR, "pinball": PINBALL}
    return SplitSettings(
        criterion=by_distances.get(parameters.criterion, by_ranks),
        uses_spread=parameters.criterion == "lepage",
        max_features=parameters.features_tried(len(cohort.features.is_categorical)),
        min_samples_leaf=parameters.leaf_size(len(cohort.keys)),
        max_depth=parameters.depth(),
        min_impurity_decrease=float(parameters.min_impurity_decrease),
        pinball_levels=np.array(parameters.pinball_levels or (), dtype=np.float64),
    )


class Task(NamedTuple):
    """The data and the settings that all trees of a forest share."""

    codes: Codes
    outcome: Outcome
    settings: SplitSettings
    residuals: node_scores.Residuals


class Search(NamedTuple):
    """The workspace for a node's split search. Code for a part that is None is not compiled."""

    scores: Floats
    spreads: Floats
    node_results: node_scores.NodeResults | None
    candidates: Indices
    histograms: tuple[Histogram, Histogram]  # the best feature's so far, and the one being tried
    goes_right: Indices  # by code
    right_rows: Indices
    pinball: pinball_cuts.Search | None


def new_search(task: Task, size: int) -> Search:
    """Allocate the workspace for nodes of up to ``size`` rows."""
    codes, outcome, settings, _ = task
    n_features, n_rows = codes.by_feature.shape
    n_codes = int(np.diff(codes.value_starts).max()) + 1
    node_results = pinball = None
    if settings.criterion == PETO_SCORES:
        node_results = node_scores.new_node_results(len(outcome.values))
    if settings.criterion == PINBALL:
        levels, min_leaf = settings.pinball_levels, settings.min_samples_leaf
        pinball = pinball_cuts.new_search(levels, min_leaf, size, n_codes)
    return Search(
        scores=np.empty(size),
        spreads=np.empty(size),
        node_results=node_results,
        candidates=np.empty(n_features, np.uint32),
        histograms=(cuts.new_histogram(size, n_codes), cuts.new_histogram(size, n_codes)),
        goes_right=np.empty(n_codes, np.uint8),
        right_rows=np.empty(size + 1, row_dtype(n_rows)),
        pinball=pinball,
    )


class Best(NamedTuple):
    """A node's best cut, and the histogram that it cuts."""

    cut: Cut
    feature: int
    histogram: Histogram
    n_codes: int


@inline_kernel
def score_rows(task: Task, rows: Indices, search: Search) -> None:
    """Write the node's scores into ``search``."""
    outcome, criterion, has_widths = task.outcome, task.settings.criterion, False
    if criterion == MIDRANKS:
        node_scores.midranks(outcome.result_of_row, rows, search.scores)
    elif criterion == PETO_SCORES:
        has_widths = _peto_scores(task, rows, search, search.node_results)
    elif criterion == RESIDUALS:
        node_scores.residual_scores(task.residuals, rows, search.scores, search.spreads)
        has_widths = True
    else:
        node_scores.deviations(outcome, rows, search.scores)
    if task.settings.uses_spread:
        if not has_widths:
            search.spreads[: len(rows)] = 0.0
        node_scores.spread_scores(search.scores[: len(rows)], search.spreads)
    if len(outcome.weights):
        node_scores.apply_weights(outcome.weights, rows, search.scores)
        if task.settings.uses_spread:
            node_scores.apply_weights(outcome.weights, rows, search.spreads)


@inline_kernel
def best_split(
    codes: Codes, settings: SplitSettings, rows: Indices, stream: int, search: Search
) -> Best:
    """The best cut among the node's candidate features; in a tie, the one drawn first."""
    sampling.draw_features(stream, settings.max_features, search.candidates)
    best, best_feature, best_n_codes = Cut(0.0, 0, False), 0, 0
    best_histogram, histogram = search.histograms
    for k in range(settings.max_features):
        feature = search.candidates[k]
        missing = missing_code(codes, feature)
        _read_codes(codes, feature, rows, histogram.row_codes)
        n_codes = cuts.fill_histogram(missing + 1, search.scores[: len(rows)], histogram)
        ends_in_missing = False
        if codes.is_categorical[feature]:  # Missing is a level like any other.
            cuts.order_levels(histogram, n_codes)
        else:
            ends_in_missing = histogram.codes[n_codes - 1] == missing
        n, min_leaf = len(rows), settings.min_samples_leaf
        if settings.criterion == PINBALL:
            y = search.scores[:n]
            cut = pinball_cuts.best_cut(histogram, n_codes, ends_in_missing, y, search.pinball)
        elif settings.uses_spread:
            is_categorical, spreads = codes.is_categorical[feature], search.spreads[:n]
            cut = lepage_cuts.best_cut(
                histogram, n_codes, is_categorical, ends_in_missing, spreads, min_leaf
            )
        else:
            cut = cuts.best_cut(histogram, n_codes, ends_in_missing, n, min_leaf)
        if cut.reduction > best.reduction:
            best, best_feature, best_n_codes = cut, feature, n_codes
            best_histogram, histogram = histogram, best_histogram
    return Best(best, best_feature, best_histogram, best_n_codes)


@inline_kernel
def _peto_scores(
    task: Task, rows: Indices, search: Search, node: node_scores.NodeResults | None
) -> bool:
    if node is None:
        return False
    has_widths = node_scores.peto_scores(task.outcome, rows, node, search.scores)
    if has_widths and task.settings.uses_spread:
        node_scores.peto_half_widths(len(rows), node, search.spreads)
    return has_widths


@inline_kernel
def _read_codes(codes: Codes, feature: int, rows: Indices, row_codes: Indices) -> None:
    """Gather the rows' codes. In a separate loop, the scattered reads overlap."""
    if len(rows) * _CODES_IN_A_CACHE_LINE >= len(codes.by_row):
        for i in range(len(rows)):
            row_codes[i] = codes.by_feature[feature, rows[i]]
    else:
        for i in range(len(rows)):
            row_codes[i] = codes.by_row[rows[i], feature]


@inline_kernel
def missing_code(codes: Codes, feature: int) -> int:
    """The code of a missing value: the one after the feature's last."""
    return int(codes.value_starts[feature + 1] - codes.value_starts[feature])
