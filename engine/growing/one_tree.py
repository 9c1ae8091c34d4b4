"""One whole tree: its sample, its splits, its pruning and its leaves."""

from typing import NamedTuple

import numpy as np

from engine.cpm.leaf_fitting import CpmFit, fit_cpm
from engine.data import sampling
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters
from engine.growing import cost_complexity, depth_first, node_scores, subtrees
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
        self,
        cohort: Cohort,
        parameters: Parameters,
        residuals: node_scores.Residuals = node_scores.NO_RESIDUALS,
    ) -> None:
        self._cohort, self._parameters = cohort, parameters
        self._plan = plan_sampling(cohort, parameters)
        self._grower = depth_first.Grower(
            Task(cohort.codes, cohort.outcome, settings_for(cohort, parameters), residuals)
        )
        self._cursors = trees.new_cursors()
        self._all_rows = np.arange(len(cohort.keys), dtype=row_dtype(len(cohort.keys)))

    def build(self, number: int) -> FilledTree:
        """Grow a tree, cut it back as the parameters say, and fill its leaves."""
        cohort, parameters = self._cohort, self._parameters
        growers, fillers, newcomers = sampling.draw_rows(self._plan, number, self._all_rows)
        tree = self.grow(growers, number)
        if parameters.ccp_lambda is not None:
            tree = self._prune(tree, parameters.ccp_lambda)
        is_cut_back = parameters.max_leaf_nodes or parameters.ccp_lambda is not None
        leaf_of_row, unplaced = self._grower.leaf_of_row, fillers if is_cut_back else newcomers
        freeze(*tree)  # as a stored one is, so that routing is compiled once
        trees.route_rows(tree, cohort.keys, unplaced.astype(np.uint32), self._cursors, leaf_of_row)
        if parameters.honest:
            is_filled = np.bincount(leaf_of_row[fillers], minlength=len(tree.splits) + 1) > 0
            tree = subtrees.without_empty_leaves(tree, is_filled)
            leaf_of_row[fillers] = (np.cumsum(is_filled) - 1)[leaf_of_row[fillers]]
        bounds, leaf_rows = np.empty(len(tree.splits) + 2, fillers.dtype), np.empty_like(fillers)
        trees.fill_leaves(fillers, leaf_of_row, bounds, leaf_rows)
        fit = None
        if parameters.leaf_model == "cpm":
            fit = fit_cpm(
                parameters.link_number,
                cohort.outcome.result_of_row,
                leaf_of_row,
                len(tree.splits) + 1,
            )
        return FilledTree(tree, bounds, leaf_rows, fit)

    def grow(self, rows: Indices | Integers, number: int = 0) -> trees.Tree:
        """One tree on increasing rows, before any pruning."""
        stream = sampling.tree_stream(self._plan.seed, number)
        tree, reductions = self._grower.grow(rows.astype(self._all_rows.dtype), stream)
        most = self._parameters.max_leaf_nodes
        return subtrees.best_first(tree, reductions, most) if most else tree

    def pruning_path(self) -> cost_complexity.PruningPath:
        """The subtrees of the tree that grows on all rows."""
        tree = self.grow(self._all_rows)
        return cost_complexity.pruning_path(
            tree, trees.leaves_of(tree, self._cohort.keys), self._global_scores()
        )

    def cross_validated_lambda(self) -> float:
        """The penalty on that path whose subtree predicts held-out patients best."""
        lambdas = self.pruning_path().lambdas
        return cost_complexity.cross_validated_lambda(
            self._cohort, self._global_scores(), lambdas, self.grow, self._plan.seed
        )

    def _prune(self, tree: trees.Tree, penalty: float | str) -> trees.Tree:
        least = self.cross_validated_lambda() if isinstance(penalty, str) else penalty
        links = cost_complexity.weakest_links(
            tree, trees.leaves_of(tree, self._cohort.keys), self._global_scores()
        )
        return subtrees.subtree(tree, links > least)

    def _global_scores(self) -> Floats:
        outcome, by_row = self._cohort.outcome, np.empty(len(self._all_rows))
        if self._parameters.criterion == "wilcoxon":
            node_scores.peto_scores(
                outcome, self._all_rows, node_scores.new_node_results(len(outcome.values)), by_row
            )
        else:
            node_scores.deviations(outcome, self._all_rows, by_row)
        return by_row
