"""A blend: the mixture of a guided forest and an unguided one, on the guide's support."""

from functools import cached_property

import numpy as np

from engine.cpm.guide import Guide
from engine.data.observations import ABOVE, BELOW
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Integers
from engine.predicting import look_ups
from engine.predicting.distributions import Distributions, Steps
from engine.predicting.guided import GuidedPredictor
from engine.predicting.predictor import Predictor
from engine.predicting.weights import NOBODY, LeftOut, find_leaves

_SMALL_LEAF_FACTOR = 1.08  # A training row's share of a tail leaves out its own result.


class MixturePredictor(Predictor):
    """Gives the unguided component a fixed share of each prediction."""

    trees_predict_alone, why_no_weights = False, GuidedPredictor.why_no_weights

    def __init__(self, guided: GuidedPredictor, unguided: Predictor, share: float) -> None:
        super().__init__(guided.forest, max(guided.cells_per_row, unguided.cells_per_row))
        self._guided, self._unguided, self._share = guided, unguided, share
        self._targets = _targets(guided.guide, guided.forest.outcome.censoring)
        self.table_bytes, self.additive_model = guided.table_bytes, guided.additive_model
        self.looks_up_cdfs, self.support = guided.looks_up_cdfs, guided.support

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        guided, share = self._guided.support_masses(keys, left_out), self._share
        unguided = self._unguided.distributions(keys, left_out)
        buffer = np.empty(guided.masses.shape[1])
        _blend(guided.masses, unguided.steps, share, self._targets, buffer)
        # This is a lower bound, which is reached if both components have the same neighbours.
        one, other = guided.effective_neighbours, unguided.weights.effective_neighbours
        with np.errstate(divide="ignore"):
            neighbours = ((1 - share) / np.sqrt(one) + share / np.sqrt(other)) ** -2
        return self._guided.to_distributions(guided._replace(effective_neighbours=neighbours))

    def distributions_at(self, keys: Integers, cuts: Integers, levels: Floats) -> Distributions:
        """Distributions that need be right only at some cuts. Quantiles need the whole of them."""
        if len(levels) or not self.looks_up_cdfs:
            return self.distributions(keys)
        support, trees = self._guided.guide.support, self._unguided.forest.trees
        points = self._guided.points_at(cuts)
        found, cdfs = self._guided.look_up(keys, points, levels)
        # Training rows are numbered in the order of their results.
        n_results = np.searchsorted(self._targets, points, "right")
        row_cuts = self._first_rows[n_results]
        spans = find_leaves(trees, keys, self._unguided.scratch)
        cdfs += self._share * (look_ups.shares_before(trees, spans, row_cuts) - cdfs)
        return self.from_weights(look_ups.as_weights(support, found, (cdfs + 1) - 1))

    @cached_property
    def _first_rows(self) -> Integers:
        return np.append(
            0, np.bincount(self.forest.outcome.result_of_row, minlength=len(self._targets)).cumsum()
        )

    def training_tail_masses(self, cut: int, *, is_upper: bool) -> Floats:
        """(training rows,): roughly, the probability that each is given of a result past a cut."""
        parts = self._guided, self._unguided
        guided, unguided = (part.training_tail_masses(cut, is_upper=is_upper) for part in parts)
        return guided + self._share * (_SMALL_LEAF_FACTOR * unguided - guided)


def _targets(guide: Guide, sides: Censoring) -> Integers:
    """Each result's support point; for a censored result, the nearest one that it can be at."""
    results, support = np.arange(len(sides)), guide.support
    points = np.searchsorted(guide.support_ends, results).clip(max=len(support) - 1)
    points -= (sides == BELOW) & (support[points] > results)
    points += (sides == ABOVE) & ((support[points] < results) | (sides[support[points]] == ABOVE))
    return points.clip(0, len(support) - 1)


@kernel
def _blend(masses: Floats, steps: Steps, share: float, targets: Integers, unguided: Floats) -> None:
    for row in range(len(masses)):
        guided, unguided[:] = masses[row], 0.0
        _gather(steps, row, targets, guided, unguided)
        for point in range(len(guided)):
            guided[point] += share * (unguided[point] - guided[point])


@inline_kernel
def _gather(steps: Steps, row: int, targets: Integers, guided: Floats, unguided: Floats) -> None:
    """Move masses onto the support. Censored mass is spread in proportion to the guided mass."""
    span = slice(steps.starts[row], steps.starts[row + 1])
    results, cumulative = steps.results[span], steps.cumulative[span]
    for k in range(len(results)):
        mass = cumulative[k] - (cumulative[k - 1] if k else 0.0)
        point = first = last = targets[results[k]]
        if steps.censoring[results[k]] == BELOW:
            first = min(targets[results[k - 1]], point) if k else 0
        elif steps.censoring[results[k]] == ABOVE:
            last = len(guided) - 1
        total = 0.0
        for other in range(first, (last + 1) * (mass > 0 and first < last)):
            total += guided[other]
        if total > 0:
            for other in range(first, last + 1):
                unguided[other] += mass * guided[other] / total
        else:
            unguided[point] += mass
