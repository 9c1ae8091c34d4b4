"""Growing one tree (section 3.1 of the paper).

Training rows are numbered in the order of their results and every partition is stable, so a
node's rows are always sorted by outcome.
"""

from typing import Any, NamedTuple

import numpy as np

from engine import bitset, pinball, sampling, scores, splitting, trees
from engine.cohort import Cohort
from engine.compiled import inline_kernel, kernel
from engine.dtypes import Floats, Indices, Records, row_dtype
from engine.features import MISSING_KEY, Codes, order_key
from engine.outcome import Outcome
from engine.parameters import Parameters
from engine.splitting import Cut, Tally

MIDRANKS, PETO_SCORES, SQUARED_ERROR, PINBALL = range(4)
_MOST_CODES_IN_A_MASK = 64
_CODES_IN_A_CACHE_LINE = 32
_NODE = np.dtype([(field, np.int64) for field in ("start", "stop", "depth", "stream", "parent")])


class Rules(NamedTuple):
    """How a node is scored, and when it stays a leaf."""

    criterion: int
    max_features: int
    min_samples_leaf: int
    max_depth: int
    min_impurity_decrease: float
    pinball_levels: Floats


def rules_for(cohort: Cohort, parameters: Parameters) -> Rules:
    """What the parameters come to for these rows."""
    n_rows, n_features = cohort.keys.shape
    by_ranks = MIDRANKS if cohort.outcome.is_ranked else PETO_SCORES
    criteria = {"wilcoxon": by_ranks, "squared_error": SQUARED_ERROR, "pinball": PINBALL}
    return Rules(
        criterion=criteria[parameters.criterion],
        max_features=parameters.features_tried(n_features),
        min_samples_leaf=parameters.leaf_size(n_rows),
        max_depth=parameters.depth(),
        min_impurity_decrease=float(parameters.min_impurity_decrease),
        pinball_levels=np.array(parameters.pinball_levels or (), dtype=np.float64),
    )


class Search(NamedTuple):
    """Room to search one node for its best split."""

    scores: Floats
    node_results: scores.NodeResults
    candidates: Indices
    tallies: tuple[Tally, Tally]  # the best feature's so far, and the one being tried
    goes_right: Indices  # by code
    right_rows: Indices
    pinball_room: pinball.Room


class Sapling(NamedTuple):
    """Room for a growing tree."""

    splits: Records
    reductions: Floats  # for each split
    level_list: Indices
    leaf_of_row: Indices  # for the rows that it grows on
    pending: Records  # the stack of nodes still to visit


class Grower:
    """Grows one tree after another in the same memory. Each thread needs its own."""

    def __init__(self, codes: Codes, outcome: Outcome, rules: Rules) -> None:
        self._codes, self._outcome, self._rules = codes, outcome, rules
        self._capacity = 0

    def grow(self, rows: Indices, stream: int) -> tuple[trees.Tree, Floats]:
        """Grow a tree on increasing ``rows``; return it and each split's impurity reduction."""
        if len(rows) > self._capacity:
            self._make_room(len(rows))
        sapling = self._sapling
        n_splits, n_listed = _grow(
            self._codes, self._outcome, self._rules, rows, stream, self._search, sapling
        )
        tree = trees.Tree(sapling.splits[:n_splits].copy(), sapling.level_list[:n_listed].copy())
        return tree, sapling.reductions[:n_splits].copy()

    @property
    def leaf_of_row(self) -> Indices:
        """(training rows,): the leaves of the rows that the last tree grew on."""
        return self._sapling.leaf_of_row

    def _make_room(self, n_in_bag: int) -> None:
        n_features, n_rows = self._codes.by_feature.shape
        self._capacity = size = max(n_in_bag, n_rows)
        n_codes = int(np.diff(self._codes.value_starts).max()) + 1
        self._search = Search(
            scores=np.empty(size),
            node_results=scores.new_node_results(len(self._outcome.values)),
            candidates=np.empty(n_features, np.uint32),
            tallies=(splitting.new_tally(size, n_codes), splitting.new_tally(size, n_codes)),
            goes_right=np.empty(n_codes, np.uint8),
            right_rows=np.empty(size + 1, row_dtype(n_rows)),
            pinball_room=pinball.new_room(size, n_codes),
        )
        self._sapling = Sapling(
            splits=np.empty(size, trees.split_dtype(n_rows)),
            reductions=np.empty(size),
            # Lists name the smaller child's levels, and a row is in the smaller child at most
            # log2(size) times. Pages that are never written take no memory.
            level_list=np.empty(size * size.bit_length(), np.uint32),
            leaf_of_row=np.empty(n_rows, np.uint32),
            pending=np.empty(size + 1, _NODE),
        )


@kernel
def _grow(
    codes: Codes,
    outcome: Outcome,
    rules: Rules,
    rows: Indices,
    stream: int,
    search: Search,
    sapling: Sapling,
) -> tuple[int, int]:
    """Split nodes depth first. Return the number of splits, and of levels in the level list."""
    n_splits = n_leaves = n_listed = 0
    _push(sapling.pending[0], 0, len(rows), 0, sampling.branch(stream, sampling.ROOT), -1)
    n_pending = 1
    while n_pending:
        n_pending -= 1
        node = sapling.pending[n_pending]
        start, stop, depth, stream = node["start"], node["stop"], node["depth"], node["stream"]
        node_rows = rows[start:stop]

        cut, feature, tally, n_codes = Cut(0.0, 0, False), 0, search.tallies[0], 0
        if _may_split(outcome, rules, node_rows, depth):
            _score_rows(outcome, rules, node_rows, search)
            cut, feature, tally, n_codes = _best_split(codes, rules, node_rows, stream, search)
        if cut.reduction <= 0 or cut.reduction / len(rows) < rules.min_impurity_decrease:
            _attach(sapling.splits, node["parent"], ~n_leaves)
            for row in node_rows:
                sapling.leaf_of_row[row] = n_leaves
            n_leaves += 1
            continue

        _attach(sapling.splits, node["parent"], n_splits)
        split = sapling.splits[n_splits]
        sapling.reductions[n_splits] = cut.reduction
        _mark_sides(tally, n_codes, cut, search.goes_right)
        middle = start + _partition(tally.row_codes, node_rows, search)
        right_is_larger = stop - middle > middle - start
        if codes.is_categorical[feature]:
            n_listed = _write_levels(
                codes, feature, tally, n_codes, cut, right_is_larger, split, sapling, n_listed
            )
        else:
            _write_point(codes, feature, tally, n_codes, cut, right_is_larger, split)

        # The larger child is visited first, so the likelier path lies together in memory.
        left, right = (
            sapling.pending[n_pending + 1 - right_is_larger],
            sapling.pending[n_pending + right_is_larger],
        )
        _push(left, start, middle, depth + 1, sampling.branch(stream, sampling.LEFT), 2 * n_splits)
        _push(
            right,
            middle,
            stop,
            depth + 1,
            sampling.branch(stream, sampling.RIGHT),
            2 * n_splits + 1,
        )
        n_pending += 2
        n_splits += 1
    return n_splits, n_listed


@inline_kernel
def _push(node: Any, start: int, stop: int, depth: int, stream: int, parent: int) -> None:
    """``parent`` is twice the parent split's number, plus one for a right child."""
    node["start"], node["stop"], node["depth"] = start, stop, depth
    node["stream"], node["parent"] = stream, parent


@inline_kernel
def _attach(splits: Records, parent: int, child: int) -> None:
    if parent < 0:
        return
    if parent & 1:
        splits[parent >> 1]["right"] = child
    else:
        splits[parent >> 1]["left"] = child


@inline_kernel
def _may_split(outcome: Outcome, rules: Rules, rows: Indices, depth: int) -> bool:
    is_all_tied = outcome.result_of_row[rows[0]] == outcome.result_of_row[rows[-1]]
    return len(rows) >= 2 * rules.min_samples_leaf and depth < rules.max_depth and not is_all_tied


@inline_kernel
def _score_rows(outcome: Outcome, rules: Rules, rows: Indices, search: Search) -> None:
    if rules.criterion == MIDRANKS:
        scores.midranks(outcome.result_of_row, rows, search.scores)
    elif rules.criterion == PETO_SCORES:
        scores.peto_scores(outcome, rows, search.node_results, search.scores)
    else:
        scores.deviations(outcome, rows, search.scores)


@inline_kernel
def _best_split(
    codes: Codes, rules: Rules, rows: Indices, stream: int, search: Search
) -> tuple[Cut, int, Tally, int]:
    """The best cut among the node's candidate features; of equals, the one drawn first."""
    sampling.draw_features(stream, rules.max_features, search.candidates)
    best, best_feature, best_n_codes = Cut(0.0, 0, False), 0, 0
    best_tally, tally = search.tallies
    for k in range(rules.max_features):
        feature = search.candidates[k]
        missing = _missing_code(codes, feature)
        _read_codes(codes, feature, rows, tally.row_codes)
        n_codes = splitting.tally_scores(missing + 1, search.scores[: len(rows)], tally)
        ends_in_missing = False
        if codes.is_categorical[feature]:  # Missing is a level like any other.
            splitting.order_levels(tally, n_codes)
        else:
            ends_in_missing = tally.codes[n_codes - 1] == missing
        n, min_leaf = len(rows), rules.min_samples_leaf
        if rules.criterion == PINBALL:
            pinball.arrange(tally, n, n_codes, search.pinball_room)
            counts, y, levels = tally.counts[:n_codes], search.scores[:n], rules.pinball_levels
            cut = pinball.best_cut(
                counts, ends_in_missing, y, levels, min_leaf, search.pinball_room
            )
        else:
            cut = splitting.best_cut(tally, n_codes, ends_in_missing, n, min_leaf)
        if cut.reduction > best.reduction:
            best, best_feature, best_n_codes = cut, feature, n_codes
            best_tally, tally = tally, best_tally
    return best, best_feature, best_tally, best_n_codes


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
def _missing_code(codes: Codes, feature: int) -> int:
    return int(codes.value_starts[feature + 1] - codes.value_starts[feature])


@inline_kernel
def _mark_sides(tally: Tally, n_codes: int, cut: Cut, goes_right: Indices) -> None:
    for k in range(n_codes):
        goes_right[tally.codes[k]] = k >= cut.n_codes_left
    if cut.missing_left:
        goes_right[tally.codes[n_codes - 1]] = False


@inline_kernel
def _partition(row_codes: Indices, rows: Indices, search: Search) -> int:
    """Move the left child's rows to the front, keeping each side in order. Return their number."""
    for i in range(len(rows)):
        row_codes[i] = search.goes_right[row_codes[i]]
    n_right = np.uint32(0)
    for i in range(len(rows)):
        row, is_right = rows[i], row_codes[i]
        rows[np.uint32(i - n_right)] = search.right_rows[n_right] = row
        n_right = np.uint32(n_right + is_right)
    n_left = len(rows) - int(n_right)
    right = rows[n_left:]
    for i in range(len(right)):
        right[i] = search.right_rows[i]
    return n_left


@inline_kernel
def _write_point(
    codes: Codes,
    feature: int,
    tally: Tally,
    n_codes: int,
    cut: Cut,
    right_is_larger: bool,
    split: Any,
) -> None:
    """Split at the midpoint. Where the node saw no missing value, those go to the larger child."""
    values = codes.values[codes.value_starts[feature] : codes.value_starts[feature + 1]]
    low, high = tally.codes[cut.n_codes_left - 1], tally.codes[cut.n_codes_left]
    if high == len(values):  # Every number goes left, and only the missing go right.
        split["rule"] = MISSING_KEY - 1
    else:
        split["rule"] = order_key(splitting.midpoint(values[low], values[high]))
    saw_missing = tally.codes[n_codes - 1] == len(values)
    missing_right = not cut.missing_left if saw_missing else right_is_larger
    kind = trees.POINT_MISSING_RIGHT if missing_right else trees.POINT_MISSING_LEFT
    split["test"] = (kind << trees.KIND_SHIFT) + feature


@inline_kernel
def _write_levels(
    codes: Codes,
    feature: int,
    tally: Tally,
    n_codes: int,
    cut: Cut,
    right_is_larger: bool,
    split: Any,
    sapling: Sapling,
    n_listed: int,
) -> int:
    """Record the smaller child's levels, so that all others go to the larger child."""
    first, stop = (0, cut.n_codes_left) if right_is_larger else (cut.n_codes_left, n_codes)
    if _missing_code(codes, feature) < _MOST_CODES_IN_A_MASK:
        mask = 0
        for k in range(first, stop):
            mask |= 1 << np.int64(tally.codes[k])  # type: ignore[assignment]
        split["rule"] = ~mask if right_is_larger else mask
        split["test"] = (trees.LEVEL_MASK << trees.KIND_SHIFT) + feature
        return n_listed
    for k in range(first, stop):
        bitset.add(tally.marks, tally.codes[k])
    length = bitset.drain(tally.marks, sapling.level_list[n_listed:])
    kind = trees.LEVELS_GO_LEFT if right_is_larger else trees.LEVELS_GO_RIGHT
    split["rule"] = (n_listed << 32) + length
    split["test"] = (kind << trees.KIND_SHIFT) + feature
    return n_listed + length
