"""Rows in, distributions out: the one prediction path, for new rows and out of bag."""

import copy
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from engine.cpm.guide import Guide, linear_predictor, slots_of, with_linear_predictor
from engine.cpm.guide_fitting import GuideFit
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters
from engine.data.sampling import in_bag_bits
from engine.errors import ForestError
from engine.kernels.dtypes import Integers, freeze
from engine.kernels.parallel import n_threads
from engine.model.stored_forest import CdfMap, StoredForest
from engine.predicting import guided, leaf_tables, mixture, recalibrated
from engine.predicting.cpm_leaves import predict_masses
from engine.predicting.distributions import Distributions
from engine.predicting.weights import (
    MOST_ROWS,
    NOBODY,
    Labels,
    LeftOut,
    Scratch,
    Weights,
    find_leaves,
    label_rows,
    new_scratch,
    weigh,
)

Answer = TypeVar("Answer")

_MOST_CELLS_IN_A_BLOCK = 1 << 21


class Predictor:
    """A stored forest, ready to predict from any number of threads."""

    def __init__(self, forest: StoredForest) -> None:
        self.forest = forest
        self.is_ranked = forest.outcome.is_ranked
        self.is_exact = not forest.outcome.censoring.any()
        self._thread = threading.local()
        self._results = label_rows(forest.trees, forest.outcome.result_of_row)
        reached = len(forest.outcome.values) if forest.cpm else self._results.most_reached
        if forest.guide:
            self._guidance = _Guidance(forest, forest.guide)
            reached = max(self._guidance.rows.most_reached, len(forest.guide.support))
            if unguided := self._guidance.unguided:
                reached = max(reached, _MOST_CELLS_IN_A_BLOCK // unguided.block_size)
        cells = max(len(forest.trees.leaf_rows), reached)
        self.block_size: int = max(1, min(MOST_ROWS, _MOST_CELLS_IN_A_BLOCK // cells))
        """As many rows as keep a block's weights to a few tens of megabytes."""

    @property
    def table_bytes(self) -> int:
        """The memory that it takes beside the forest's own, once it has predicted."""
        return self._guidance.table_bytes if self.forest.guide else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.forest.to_arrays(),)

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        block = self._before_any_map(keys, left_out)
        if self.forest.cdf_map:
            recalibrated.pass_through(block, self.forest.cdf_map)
        return block

    def recalibrated(self, cdf_map: CdfMap) -> "Predictor":
        """One whose CDFs are this one's, passed through a map."""
        other, whole = copy.copy(self), recalibrated.followed_by(self.forest.cdf_map, cdf_map)
        freeze(*whole)
        other.forest = self.forest._replace(cdf_map=whole)
        return other

    def _before_any_map(self, keys: Integers, left_out: LeftOut) -> Distributions:
        if self.forest.guide:
            return self._guidance.distributions(keys, left_out, self.scratch)
        outcome = self.forest.outcome
        by_result = self.weights(keys, left_out, self._results)
        if self.forest.cpm:
            if left_out is not NOBODY:
                raise ForestError(
                    "A CPM is fitted to all rows, so none is out of bag. Cross-validate."
                )
            masses = predict_masses(self.forest.trees, self.forest.cpm, keys, self.scratch.cursors)
            n_rows, n_results = masses.shape
            by_result = by_result._replace(
                starts=np.arange(n_rows + 1) * n_results,
                labels=np.tile(np.arange(n_results, dtype=np.uint32), n_rows),
                values=masses.ravel(),
            )
        return Distributions(by_result, outcome, is_ranked=self.is_ranked)

    def weights(self, keys: Integers, left_out: LeftOut, labels: Labels) -> Weights:
        """The forest weights of one block of rows, summed by the training rows' labels."""
        return weigh(self.forest.trees, keys, left_out, labels, self.scratch)

    @property
    def scratch(self) -> Scratch:
        """This thread's scratch memory."""
        scratch: Scratch | None = getattr(self._thread, "scratch", None)
        if scratch is None:
            n_rows = len(self.forest.outcome.result_of_row)
            scratch = self._thread.scratch = new_scratch(self.forest.trees, n_rows)
        return scratch

    def map_blocks(
        self, answer: Callable[[slice], Answer], n_rows: int, n_jobs: int | None
    ) -> Iterator[Answer]:
        """Call ``answer`` for each block of rows, in parallel, and yield the answers in order."""
        size = self.block_size
        if n_rows <= min(size, MOST_ROWS // 8):
            yield answer(slice(0, n_rows))
            return
        width = n_threads(n_jobs)
        n_blocks = width * -(-n_rows // (size * width))
        size = -(-n_rows // n_blocks)
        blocks = [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
        # joblib polls for results every 10 ms, which is longer than many predictions take.
        with ThreadPoolExecutor(width) as threads:
            yield from threads.map(answer, blocks)


class _Guidance:
    """What a guided forest works out once, to predict."""

    def __init__(self, forest: StoredForest, guide: Guide) -> None:
        self._forest, self._guide, self._is_ranked = forest, guide, forest.outcome.is_ranked
        self._slots, self._cells = slots_of(guide, forest.features), guided.cells_of(guide)
        self._sides = forest.outcome.censoring[guide.support]
        self.rows = each_row(forest)
        # Among several limits, the weight on each neighbour is wanted too.
        self.table_bytes = leaf_tables.table_bytes(forest.trees, self._cells) * self._is_ranked
        self.unguided = None
        if forest.unguided:
            self.unguided = Predictor(
                StoredForest(forest.features, forest.outcome, forest.unguided)
            )
            self._places = mixture.places_for(guide, forest.outcome)

    @cached_property
    def _tables(self) -> leaf_tables.LeafTables:
        return leaf_tables.tabulate(self._forest.trees, self._cells)

    def distributions(self, keys: Integers, left_out: LeftOut, scratch: Scratch) -> Distributions:
        forest, guide, mu = self._forest, self._guide, left_out.mu
        if left_out is NOBODY:
            mu = linear_predictor(self._slots, guide.effects, keys)
        if left_out is NOBODY and self.table_bytes:
            spans = find_leaves(forest.trees, with_linear_predictor(keys, mu), scratch)
            cdfs, neighbours = leaf_tables.look_up(self._tables, forest.trees, spans)
        else:
            by_row = weigh(
                forest.trees, with_linear_predictor(keys, mu), left_out, self.rows, scratch
            )
            cdfs, neighbours = guided.cdfs_of(self._cells, by_row), by_row.effective_neighbours
        masses, corrections = guided.correct(guide, self._cells, cdfs, mu)
        if self.unguided and forest.blend:
            plain = self.unguided.distributions(keys, left_out)
            share = forest.blend.share.item()
            mixture.blend_in(masses, plain, share, self._places)
            neighbours = mixture.blended_neighbours(
                neighbours, plain.weights.effective_neighbours, share
            )
        weights = guided.without_zeros(masses, guide.support, self._sides, neighbours)
        block = Distributions(weights, forest.outcome, is_ranked=True)
        block.corrections = corrections
        if not self._is_ranked:
            results = forest.outcome.result_of_row[by_row.labels[: by_row.starts[-1]]]
            block.neighbours = by_row._replace(labels=results.astype(np.uint32))
        return block


def each_row(forest: StoredForest) -> Labels:
    """The labels under which weights stay apart for each training row."""
    results = forest.outcome.result_of_row
    rows = np.arange(len(results), dtype=results.dtype)
    freeze(rows)
    return label_rows(forest.trees, rows)


class OutOfBag:
    """A cohort's own rows, in the order given, as the trees that did not grow on them see them."""

    def __init__(self, cohort: Cohort, parameters: Parameters, fit: GuideFit | None = None) -> None:
        self.cohort, self.parameters, self._rows = cohort, parameters, cohort.row_of_given
        self._fit = fit if parameters.is_guided else None
        n_trees = max(parameters.n_estimators, parameters.unguided_component().n_estimators)
        self._in_bag = in_bag_bits(plan_sampling(cohort, parameters), n_trees)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, block: slice | Integers) -> tuple[Integers, LeftOut]:
        """The arguments with which a `Predictor` predicts these rows out of bag."""
        rows = self._rows[block]
        return self.with_keys(rows, self.cohort.keys[rows])

    def with_keys(self, rows: Integers, keys: Integers) -> tuple[Integers, LeftOut]:
        """The same for rows in the cohort's order, as if their features were others."""
        patients = self.cohort.patient_of_row
        mu = self._fit.held_out_linear_predictor(keys, rows) if self._fit else NOBODY.mu
        return keys, LeftOut(patients[rows], patients, self._in_bag, mu)


def _restore(arrays: dict[str, Any]) -> Predictor:
    return Predictor(StoredForest.from_arrays(arrays))
