"""One whole tree: its sample, its splits, its pruning and its leaves."""

from typing import NamedTuple

import numpy as np

from engine.cpm.leaves import CpmFit, fit_cpm
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters
from engine.growing import cost_complexity, depth_first, node_scores, subtrees
from engine.growing.node_scores import NO_RESIDUALS, Residuals
from engine.growing.node_search import Task, settings_for
from engine.kernels.dtypes import Floats, Indices, Integers, freeze, row_dtype
from engine.model import trees


class FilledTree(NamedTuple):
    """One tree with its leaves filled."""

    tree: trees.Tree
    leaf_bounds: Indices
    leaf_rows: Indices
    fit: CpmFit | None


class TreeBuilder:
    """Makes one tree after another. Each thread needs its own."""

    def __init__(
        self, cohort: Cohort, parameters: Parameters, residuals: Residuals = NO_RESIDUALS
    ) -> None:
        self._cohort, self._parameters = cohort, parameters
        self._plan = plan_sampling(cohort, parameters)
        settings = settings_for(cohort, parameters)
        self._grower = depth_first.Grower(Task(cohort.codes, cohort.outcome, settings, residuals))
        self._cursors = trees.new_cursors()
        self._all_rows = np.arange(len(cohort.keys), dtype=row_dtype(len(cohort.keys)))

    def build(self, number: int) -> FilledTree:
        """Grow a tree, prune it as the parameters say, and fill its leaves."""
        cohort, parameters = self._cohort, self._parameters
        splitting, estimation, unrouted = sampling.draw_rows(self._plan, number, self._all_rows)
        tree = self.grow(splitting, number)
        if parameters.ccp_lambda is not None:
            tree = self._prune(tree, parameters.ccp_lambda)
        if parameters.max_leaf_nodes or parameters.ccp_lambda is not None:
            unrouted = estimation  # Pruning renumbers the leaves.
        leaf_of_row = self._grower.leaf_of_row
        freeze(*tree)  # as a stored one is, so that routing is compiled once
        trees.route_rows(tree, cohort.keys, unrouted.astype(np.uint32), self._cursors, leaf_of_row)
        if parameters.honest:
            is_filled = np.bincount(leaf_of_row[estimation], minlength=len(tree.splits) + 1) > 0
            tree = subtrees.without_empty_leaves(tree, is_filled)
            leaf_of_row[estimation] = (np.cumsum(is_filled) - 1)[leaf_of_row[estimation]]
        n_leaves, fit = len(tree.splits) + 1, None
        bounds, leaf_rows = np.empty(n_leaves + 1, estimation.dtype), np.empty_like(estimation)
        trees.fill_leaves(estimation, leaf_of_row, bounds, leaf_rows)
        if parameters.leaf_model == "cpm":
            results = cohort.outcome.result_of_row
            fit = fit_cpm(parameters.link_number, results, leaf_of_row, n_leaves)
        return FilledTree(tree, bounds, leaf_rows, fit)

    def grow(self, rows: Indices | Integers, number: int = 0) -> trees.Tree:
        """Grow one tree on increasing rows, before any pruning."""
        stream = sampling.tree_stream(self._plan.seed, number)
        tree, reductions = self._grower.grow(rows.astype(self._all_rows.dtype), stream)
        max_leaves = self._parameters.max_leaf_nodes
        return subtrees.best_first(tree, reductions, max_leaves) if max_leaves else tree

    def pruning_path(self) -> cost_complexity.PruningPath:
        """The subtrees of the tree that grows on all rows."""
        tree = self.grow(self._all_rows)
        leaves = trees.leaves_of(tree, self._cohort.keys)
        return cost_complexity.pruning_path(tree, leaves, self._global_scores())

    def _prune(self, tree: trees.Tree, penalty: float | str) -> trees.Tree:
        """Prune at a given penalty, or at the one that predicts held-out patients best."""
        cohort, scores, seed = self._cohort, self._global_scores(), self._plan.seed
        if isinstance(penalty, str):
            path = self.pruning_path().lambdas
            penalty = cost_complexity.cross_validated_lambda(cohort, scores, path, self.grow, seed)
        links = cost_complexity.weakest_links(tree, trees.leaves_of(tree, cohort.keys), scores)
        return subtrees.subtree(tree, links > penalty)

    def _global_scores(self) -> Floats:
        outcome, by_row = self._cohort.outcome, np.empty(len(self._all_rows))
        if self._parameters.criterion == "wilcoxon":
            node = node_scores.new_node_results(len(outcome.values))
            node_scores.peto_scores(outcome, self._all_rows, node, by_row)
        else:
            node_scores.deviations(outcome, self._all_rows, by_row)
        return by_row
