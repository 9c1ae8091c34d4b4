"""The search of one node for its best split, among the features that it draws."""

from typing import NamedTuple

import numpy as np

from engine.data import sampling
from engine.data.cohort import Cohort
from engine.data.estimators import MIDRANKS, PETO_SCORES
from engine.data.features import Codes
from engine.data.outcome import Outcome
from engine.data.parameters import Parameters
from engine.growing import cuts, lepage_cuts, node_scores, pinball_cuts
from engine.growing.cuts import Cut, Histogram
from engine.kernels.compiling import inline_kernel
from engine.kernels.dtypes import Floats, Indices, row_dtype

SQUARED_ERROR, PINBALL, RESIDUALS = range(-3, 0)  # The estimators number theirs from zero.
_CODES_IN_A_CACHE_LINE = 32


class SplitSettings(NamedTuple):
    """How a node is scored, and when it stays a leaf."""

    criterion: int
    sees_spread: bool
    max_features: int
    min_samples_leaf: int
    max_depth: int
    min_impurity_decrease: float
    pinball_levels: Floats


def settings_for(cohort: Cohort, parameters: Parameters) -> SplitSettings:
    """What the parameters come to for these rows."""
    by_ranks = RESIDUALS if parameters.is_guided else cohort.estimator.node_scores
    by_distances = {"squared_error": SQUARED_ERROR, "pinball": PINBALL}
    return SplitSettings(
        criterion=by_distances.get(parameters.criterion, by_ranks),
        sees_spread=parameters.criterion == "lepage",
        max_features=parameters.features_tried(len(cohort.features.is_categorical)),
        min_samples_leaf=parameters.leaf_size(len(cohort.keys)),
        max_depth=parameters.depth(),
        min_impurity_decrease=float(parameters.min_impurity_decrease),
        pinball_levels=np.array(parameters.pinball_levels or (), dtype=np.float64),
    )


class Task(NamedTuple):
    """What all trees of a forest grow from."""

    codes: Codes
    outcome: Outcome
    settings: SplitSettings
    residuals: node_scores.Residuals


class Search(NamedTuple):
    """Room to search one node for its best split. What has no room is not compiled either."""

    scores: Floats
    spreads: Floats
    node_results: node_scores.NodeResults | None
    candidates: Indices
    histograms: tuple[Histogram, Histogram]  # the best feature's so far, and the one being tried
    goes_right: Indices  # by code
    right_rows: Indices
    pinball_room: pinball_cuts.Room | None


def new_search(task: Task, size: int) -> Search:
    """Room for nodes of up to ``size`` rows."""
    codes, outcome, criterion = task.codes, task.outcome, task.settings.criterion
    n_features, n_rows = codes.by_feature.shape
    n_codes = int(np.diff(codes.value_starts).max()) + 1
    return Search(
        scores=np.empty(size),
        spreads=np.empty(size),
        node_results=node_scores.new_node_results(len(outcome.values))
        if criterion == PETO_SCORES
        else None,
        candidates=np.empty(n_features, np.uint32),
        histograms=(cuts.new_histogram(size, n_codes), cuts.new_histogram(size, n_codes)),
        goes_right=np.empty(n_codes, np.uint8),
        right_rows=np.empty(size + 1, row_dtype(n_rows)),
        pinball_room=pinball_cuts.new_room(size, n_codes) if criterion == PINBALL else None,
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
    outcome, criterion, has_reaches = task.outcome, task.settings.criterion, False
    if criterion == MIDRANKS:
        node_scores.midranks(outcome.result_of_row, rows, search.scores)
    elif criterion == PETO_SCORES:
        has_reaches = _peto_scores(task, rows, search, search.node_results)
    elif criterion == RESIDUALS:
        node_scores.residual_scores(task.residuals, rows, search.scores, search.spreads)
        has_reaches = True
    else:
        node_scores.deviations(outcome, rows, search.scores)
    if task.settings.sees_spread:
        if not has_reaches:
            search.spreads[: len(rows)] = 0.0
        node_scores.spread_scores(search.scores[: len(rows)], search.spreads)


@inline_kernel
def best_split(
    codes: Codes, settings: SplitSettings, rows: Indices, stream: int, search: Search
) -> Best:
    """The best cut among the node's candidate features; of equals, the one drawn first."""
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
            y, room = search.scores[:n], search.pinball_room
            cut = _pinball_cut(histogram, n_codes, ends_in_missing, y, settings, room)
        elif settings.sees_spread:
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
    task: Task, rows: Indices, search: Search, room: node_scores.NodeResults | None
) -> bool:
    if room is None:
        return False
    has_reaches = node_scores.peto_scores(task.outcome, rows, room, search.scores)
    if has_reaches and task.settings.sees_spread:
        node_scores.peto_reaches(len(rows), room, search.spreads)
    return has_reaches


@inline_kernel
def _pinball_cut(
    histogram: Histogram,
    n_codes: int,
    ends_in_missing: bool,
    y: Floats,
    settings: SplitSettings,
    room: pinball_cuts.Room | None,
) -> Cut:
    if room is None:
        return Cut(0.0, 0, False)
    pinball_cuts.arrange(histogram, len(y), n_codes, room)
    levels, min_leaf = settings.pinball_levels, settings.min_samples_leaf
    return pinball_cuts.best_cut(
        histogram.counts[:n_codes], ends_in_missing, y, levels, min_leaf, room
    )


@inline_kernel
def _read_codes(codes: Codes, feature: int, rows: Indices, row_codes: Indices) -> None:
    """In a loop of their own, these scattered reads overlap."""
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
