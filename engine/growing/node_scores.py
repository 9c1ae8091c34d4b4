"""The centred score of each row in a node. A split maximises the sum of squares between sides."""

from typing import NamedTuple

import numpy as np

from engine.data.observations import ABOVE, BELOW
from engine.data.outcome import Outcome
from engine.data.turnbull import estimate_mass, new_scratch
from engine.kernels.compiling import inner_kernel, kernel
from engine.kernels.dtypes import Censoring, Floats, Indices, frozen

_TURNBULL_TOLERANCE = 1e-9
_ROUNDING_NOISE = 1e-12


class NodeResults(NamedTuple):
    """Buffers for the distinct results of one node."""

    censoring: Censoring
    counts: Floats
    weights: Floats
    mass: Floats
    scratch: Floats


class Residuals(NamedTuple):
    """Where each training row fell in the guide's distribution. Empty if they are not needed."""

    lower: Floats
    upper: Floats


NO_RESIDUALS = frozen(Residuals(np.empty(0), np.empty(0)))


def new_node_results(size: int) -> NodeResults:
    """Allocate the buffers for ``size`` results."""
    counts, weights, mass = np.empty((3, size))
    return NodeResults(np.empty(size, np.int8), counts, weights, mass, new_scratch(size))


@kernel
def midranks(result_of_row: Indices, rows: Indices, scores: Floats) -> None:
    """Write r_i - mean(r), the centred midranks of section 2.2, for rows in increasing order."""
    n = len(rows)
    first_tied, previous = 0, -1
    for i in range(n):
        result = np.int64(result_of_row[rows[i]])
        first_tied = max(first_tied, i * (result != previous))
        previous = result  # type: ignore[assignment]
        scores[i] = first_tied
    # Counted from the end, the ties after a row are found as the ties before it were.
    after_ties, following = 0, -1.0
    for j in range(n):
        index = np.uint32(n - 1 - j)
        before_ties = scores[index]
        after_ties = max(after_ties, j * (before_ties != following))
        following = before_ties
        scores[index] = (before_ties - after_ties) / 2


@kernel
def deviations(outcome: Outcome, rows: Indices, scores: Floats) -> None:
    """Write y_i - mean(y), whose sum of squares is the squared error of section 2.1."""
    first, total = outcome.values[outcome.result_of_row[rows[0]]], 0.0
    for i in range(len(rows)):
        scores[i] = outcome.values[outcome.result_of_row[rows[i]]] - first
        total += scores[i]
    for i in range(len(rows)):
        scores[i] -= total / len(rows)


@kernel
def peto_scores(outcome: Outcome, rows: Indices, node: NodeResults, scores: Floats) -> bool:
    """Write n/2 * (F(a) + F(b) - 1) for a result in (a, b], with F estimated in this node.

    These are the scores of Peto and Peto (1972): the midranks expected given what is known.
    Return whether ``node`` holds F, as it does unless the scores are plain midranks.
    """
    n_results, is_totally_ordered = _count_results(outcome, rows, node)
    if is_totally_ordered and not len(outcome.weights):
        midranks(outcome.result_of_row, rows, scores)
        return False
    censoring, counts = node.censoring[:n_results], node.counts[:n_results]
    estimate_mass(
        censoring,
        node.weights[:n_results],
        _TURNBULL_TOLERANCE,
        node.mass[:n_results],
        node.scratch,
    )
    i = 0
    mass_before = 0.0
    for k in range(n_results):
        lower = 0.0 if censoring[k] == BELOW else mass_before
        mass_before += node.mass[k]
        upper = 1.0 if censoring[k] == ABOVE else mass_before
        score = lower + upper - 1.0
        for _ in range(int(counts[k])):
            scores[i] = score * len(rows) / 2 if abs(score) > _ROUNDING_NOISE else 0.0
            i += 1
    return True


@inner_kernel
def peto_half_widths(n_rows: int, node: NodeResults, half_widths: Floats) -> None:
    """After `peto_scores`, write how far each row's true midrank can be from its score."""
    i, k, mass_before = 0, 0, 0.0
    while i < n_rows:
        lower = 0.0 if node.censoring[k] == BELOW else mass_before
        mass_before += node.mass[k]
        upper = 1.0 if node.censoring[k] == ABOVE else mass_before
        for _ in range(int(node.counts[k])):
            half_widths[i] = (upper - lower) * n_rows / 2
            i += 1
        k += 1


@inner_kernel
def residual_scores(
    residuals: Residuals, rows: Indices, scores: Floats, half_widths: Floats
) -> None:
    """Write the centred residuals, on the scale of midranks, and their intervals' half-widths.

    A residual is already a rank: the row's, among all results that its patient might have had.
    Ranked again within the node, tied and censored rows would be told apart by mu alone.
    """
    n, first, total = len(rows), residuals.lower[rows[0]] + residuals.upper[rows[0]], 0.0
    for i in range(n):
        lower, upper = residuals.lower[rows[i]], residuals.upper[rows[i]]
        scores[i], half_widths[i] = (lower + upper - first) * n / 2, (upper - lower) * n / 2
        total += scores[i]
    for i in range(n):
        scores[i] -= total / n


@inner_kernel
def spread_scores(scores: Floats, spreads: Floats) -> None:
    """Turn each row's half-width into its expected distance from the node's centre, in place.

    For zero width, that is the score of Ansari and Bradley (1960). The distances are centred, and
    scaled to the variance of ``scores``, so that the two sums of squares add to Lepage's statistic.
    """
    total = of_scores = of_spreads = 0.0
    for i in range(len(scores)):
        distance, half_width = abs(scores[i]), spreads[i]
        if distance < half_width:
            distance = (distance**2 / half_width + half_width) / 2
        spreads[i] = distance
        total += spreads[i]
    for i in range(len(scores)):
        spreads[i] -= total / len(scores)
        of_scores, of_spreads = of_scores + scores[i] ** 2, of_spreads + spreads[i] ** 2
    scale = np.sqrt(of_scores / of_spreads) if of_spreads > _ROUNDING_NOISE * of_scores else 0.0
    for i in range(len(scores)):
        spreads[i] *= scale


@inner_kernel
def apply_weights(weights: Floats, rows: Indices, scores: Floats) -> None:
    """Centre the scores on their weighted mean, and multiply each by its relative case weight.

    A child's sum is then the weighted score statistic, which is near zero unless the feature
    matters in the population that the weights stand for.
    """
    total = weighted = 0.0
    for i in range(len(rows)):
        total, weighted = total + weights[rows[i]], weighted + weights[rows[i]] * scores[i]
    for i in range(len(rows)):
        scores[i] = (scores[i] - weighted / total) * weights[rows[i]] * len(rows) / total


@inner_kernel
def _count_results(outcome: Outcome, rows: Indices, node: NodeResults) -> tuple[int, bool]:
    """Count the node's distinct results. Return their number, and whether all are ordered."""
    k, previous, is_totally_ordered = -1, -1, True
    for row in rows:
        result = np.int64(outcome.result_of_row[row])
        if result != previous:
            previous = result  # type: ignore[assignment]
            k += 1
            node.censoring[k] = outcome.censoring[result]
            node.counts[k] = node.weights[k] = 0
            if k > 0 and (node.censoring[k] == BELOW or node.censoring[k - 1] == ABOVE):
                is_totally_ordered = False
        node.counts[k] += 1
        node.weights[k] += outcome.weights[row] if len(outcome.weights) else 1.0
    return k + 1, is_totally_ordered
