"""The one interface from encoded rows to distributions. `loading` chooses its implementation."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Indices, Integers
from engine.kernels.parallel import map_in_threads, n_threads
from engine.model.stored_forest import StoredForest
from engine.model.trees import leaf_shares
from engine.predicting.confidence import NEEDS_HONESTY, LittleBags
from engine.predicting.distributions import Distributions
from engine.predicting.weights import MAX_BLOCK_ROWS, NOBODY, LeftOut, Scratch, Weights, find_leaves
from engine.warnings import ForestWarning

Answer = TypeVar("Answer")

_MAX_BLOCK_CELLS = 1 << 21  # A block's weights then take a few tens of megabytes.
_SCORING_BLOCK_ROWS, _MAX_SCORING_BLOCK_RATIO = 128, 24


class AdditiveModel(NamedTuple):
    """The regression that a predictor starts from."""

    link: str
    effects_at: Callable[[int, Integers], Floats]  # one feature's term, at some of its keys


class Predictor(ABC):
    """A stored forest, ready to predict from any number of threads."""

    table_bytes = 0
    """The memory that it takes beside the forest's arrays, once it has predicted."""
    looks_up_cdfs = looks_up_quantiles = False
    """Whether `distributions_at` does less work than `distributions`."""
    look_up_block_size = MAX_BLOCK_ROWS
    """The most rows that `distributions_at` then takes at once."""
    dense_cells = 1
    """How many of `cells_per_row` every row takes, whichever leaves it reaches."""
    support: Indices | None = None
    """The results to which its steps are confined, if they are."""
    predicts_out_of_bag = True
    trees_predict_alone = True
    """Whether the rows in a single tree's leaf are that tree's prediction."""
    is_local_estimate = False
    """Whether a distribution is estimated from the neighbours' results alone."""
    extrapolates = False
    """Whether a regression carries it past the neighbours of an extreme patient."""
    additive_model: AdditiveModel | None = None
    why_no_weights = "These predictions are not weighted training rows."
    why_no_intervals: str | None = NEEDS_HONESTY
    interval_warning: ForestWarning | None = None
    """Why its confidence intervals may cover the truth less often than they say."""

    def __init__(self, forest: StoredForest, cells_per_row: int) -> None:
        self.forest, self._thread = forest, threading.local()
        self.cells_per_row = max(len(forest.trees.leaf_rows), cells_per_row)
        self.block_size = max(1, min(MAX_BLOCK_ROWS, _MAX_BLOCK_CELLS // self.cells_per_row))

    def __reduce__(self) -> tuple[Any, ...]:
        from engine.predicting.loading import load_predictor, load_unwrapped, predictor_from_arrays

        load = load_unwrapped if self.unwrapped is self else load_predictor
        return predictor_from_arrays, (self.forest.to_arrays(), load)

    @property
    def unwrapped(self) -> "Predictor":
        """The predictor of the trees and the guide alone."""
        return self

    @property
    def scoring_block_size(self) -> int:
        """The rows in a block when a whole cohort is scored.

        `block_size` allows for every row to reach the largest leaf of every tree. In a large cohort
        that leaves a few rows, for which Python's overhead would keep the threads waiting.
        """
        most = min(_SCORING_BLOCK_ROWS, _MAX_BLOCK_CELLS // self.unwrapped.dense_cells)
        return max(self.block_size, min(most, _MAX_SCORING_BLOCK_RATIO * self.block_size))

    @abstractmethod
    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""

    def distributions_at(self, keys: Integers, cuts: Integers, levels: Floats) -> Distributions:
        """Distributions that need be right only at some cuts and at some quantiles.

        A predictor that looks them up merges all other steps, and leaves `effective_neighbours`
        unknown. A cut is the number of distinct results that come before it.
        """
        return self.distributions(keys)

    def from_weights(self, weights: Weights) -> Distributions:
        """Turn weights on results, such as `Distributions.weights`, into distributions."""
        return Distributions(self.forest.outcome, weights, weights.values)

    def training_tail_masses(self, cut: int, *, is_upper: bool) -> Floats:
        """(training rows,): roughly, the probability that each is given of a result past a cut."""
        is_in_tail = (self.forest.outcome.result_of_row >= cut) == is_upper
        return leaf_shares(self.forest.trees, is_in_tail)

    def weights(self, keys: Integers, left_out: LeftOut = NOBODY) -> Weights:
        """The forest weights of one block of rows, on each training row."""
        raise ForestError(self.why_no_weights)

    def little_bags(self, keys: Integers, block: Distributions, confidence: float) -> LittleBags:
        """Return the bootstrap of little bags, which gives a block's confidence intervals."""
        if self.why_no_intervals:
            raise ForestError(self.why_no_intervals)
        spans = find_leaves(self.forest.trees, keys, self.scratch)
        return LittleBags(self.forest, spans, block, confidence)

    @property
    def scratch(self) -> Scratch:
        """This thread's scratch memory."""
        scratch: Scratch | None = getattr(self._thread, "scratch", None)
        if scratch is None:
            n_labels = max(len(self.forest.outcome.result_of_row), len(self.forest.outcome.values))
            scratch = self._thread.scratch = Scratch.new(self.forest.trees, n_labels)
        return scratch

    def map_blocks(
        self,
        answer: Callable[[slice], Answer],
        n_rows: int,
        n_jobs: int | None,
        size: int | None = None,
    ) -> Iterator[Answer]:
        """Call ``answer`` for each block of rows, in parallel, and yield the answers in order."""
        size = size or self.block_size
        if n_rows <= min(size, MAX_BLOCK_ROWS // 8):
            yield answer(slice(0, n_rows))
            return
        width = n_threads(n_jobs)
        n_blocks = width * -(-n_rows // (size * width))
        size = -(-n_rows // n_blocks)
        blocks = [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
        yield from map_in_threads(answer, blocks, width)


class Wrapper(Predictor):
    """A predictor that changes another's distributions, and is like it in all else."""

    def __init__(self, base: Predictor) -> None:
        super().__init__(base.forest, base.cells_per_row)
        self.base = base
        self.table_bytes, self.additive_model = base.table_bytes, base.additive_model
        self.is_local_estimate, self.extrapolates = base.is_local_estimate, base.extrapolates
        self.why_no_intervals, self.interval_warning = base.why_no_intervals, base.interval_warning
        self.predicts_out_of_bag = base.predicts_out_of_bag

    @property
    def unwrapped(self) -> Predictor:
        """The predictor of the trees and the guide alone."""
        return self.base.unwrapped

    def training_tail_masses(self, cut: int, *, is_upper: bool) -> Floats:
        """(training rows,): roughly, the probability that each is given of a result past a cut."""
        return self.base.training_tail_masses(cut, is_upper=is_upper)

    def weights(self, keys: Integers, left_out: LeftOut = NOBODY) -> Weights:
        """The forest weights of one block of rows, on each training row."""
        return self.base.weights(keys, left_out)
