"""The guide's design matrix: the penalised basis for each feature's effect.

An effect is a sum of terms, each with a normal prior. Terms come in groups that share a variance:
a number's straight line, the curve from that line to its normal scores (much like a logarithm, if
the number is skewed), its further bends, a category's levels, and the effect of being missing.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load on first use, which a server never comes to.

from engine.cpm.guide import Slots, locate
from engine.data.cohort import Cohort
from engine.data.features import MISSING_KEY, values_of_keys
from engine.errors import GuideError
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Indices, Integers, end_to_end, frozen

LINE, UNSKEWING, BENDS, LEVELS, MISSING = KINDS = range(5)
MAX_TERMS = 3000
MAX_WORK = 10**10
"""The limit on rows times features squared, which is the cost of one step of the fit."""
_MIN_KNOTS, MAX_KNOTS, _KNOTS_IN_ALL = 3, 21, 1200
_MIN_BENDS, _PATIENTS_FOR_A_BEND = 8, 40


class Design(NamedTuple):
    """The training rows' features, as a guide sees them."""

    slots: Slots
    slot_of_row: Indices  # (rows, features)
    fractions: Floats  # (rows, features) how far towards the next slot
    shares: Floats  # (slots,) of the rows; each feature's sum to one
    terms: Any  # sparse (slots, terms): each term's effect at each slot
    group_of_term: Integers
    kind_of_group: Integers
    weights: Floats  # (rows,) case weights, which sum to the effective sample size


def design_for(cohort: Cohort) -> Design:
    """Place the knots and lay out the terms, or raise `GuideError` if they would be too many."""
    (n_rows, n_features), features = cohort.keys.shape, cohort.features
    if n_rows * n_features**2 > MAX_WORK:
        raise GuideError(f"rows times features squared may be at most {MAX_WORK:,}")
    slots = _slots(cohort)
    slot_of_row, fractions = np.empty(cohort.keys.shape, np.uint32), np.empty(cohort.keys.shape)
    counts = np.zeros((2, len(slots.knots) + 1))
    _locate_all(slots, cohort.keys, slot_of_row, fractions, counts)
    shares, blocks, sizes = counts.sum(axis=0)[:-1] / n_rows, [], []
    kinds: list[int] = []
    n_bends = max(_MIN_BENDS, cohort.n_patients // _PATIENTS_FOR_A_BEND)
    for j in range(n_features):
        span = slice(slots.starts[j], slots.starts[j + 1])
        if features.is_categorical[j]:
            groups = _level_terms(shares[span])
        else:
            groups = _number_terms(slots.knots[span][:-1], shares[span], n_bends)
        blocks.append(_side_by_side(span.stop - span.start, [*groups.values()]))
        kinds += groups
        sizes += [terms.shape[1] for terms in groups.values()]
        if sum(sizes) > MAX_TERMS:
            raise GuideError(f"the features' levels and knots may be at most {MAX_TERMS:,} in all")
    # One sparse block makes the result a sparse array. Converting them all would be slow.
    terms = scipy.sparse.block_diag([scipy.sparse.coo_array((0, 0)), *blocks], format="csr")
    terms.eliminate_zeros()
    group_of_term = np.repeat(np.arange(len(sizes)), sizes)
    kind_of_group = np.array(kinds, np.int64)
    weights = cohort.outcome.weights if len(cohort.outcome.weights) else np.ones(n_rows)
    weights = weights / np.mean(weights**2)
    return Design(
        slots, slot_of_row, fractions, shares, terms, group_of_term, kind_of_group, weights
    )


def design_of_linear_predictor(design: Design, mu: Floats) -> Design:
    """The design whose only term is a straight line in another design's linear predictor."""
    knots = np.array([mu.min(), max(mu.max(), mu.min() + 1e-9), 0])
    fractions = (mu[:, None] - knots[0]) / (knots[1] - knots[0])
    return Design(
        frozen(Slots(np.array([0, 3]), knots, np.zeros(1, bool))),
        np.zeros(fractions.shape, np.uint32),
        fractions,
        np.array([1 - fractions.mean(), fractions.mean(), 0]),
        scipy.sparse.csr_array(knots[:, None]),
        np.zeros(1, np.int64),
        np.array([LINE]),
        design.weights,
    )


def training_predictors(design: Design, effects: Floats, fit_of_row: Integers) -> Floats:
    """(rows,): each row's mu by its own row of ``effects``, exactly as a prediction finds it."""
    mu = np.empty(len(fit_of_row))
    _add_effects(design.slot_of_row, design.fractions, effects, fit_of_row, mu)
    return mu


def _side_by_side(n_slots: int, groups: list[Any]) -> Any:
    if any(map(scipy.sparse.issparse, groups)):  # Levels are a category's only group.
        return groups[0]
    return np.hstack([np.empty((n_slots, 0)), *groups])


def _slots(cohort: Cohort) -> Slots:
    is_categorical, n_levels = cohort.features.is_categorical, np.diff(cohort.features.level_starts)
    n_knots = np.clip(_KNOTS_IN_ALL // (np.sum(~is_categorical) or 1), _MIN_KNOTS, MAX_KNOTS)
    knots = [
        np.zeros(n_levels[j]) if is_categorical[j] else _knots(keys, int(n_knots))
        for j, keys in enumerate(cohort.keys.T)
    ]
    padded, starts = end_to_end([np.append(of_feature, 0) for of_feature in knots])
    return frozen(Slots(starts, padded, is_categorical))


def _knots(keys: Integers, count: int) -> Floats:
    """Put a knot at every value if they are few, or else at quantiles, denser in the tails."""
    ordered = np.sort(keys)
    ordered = ordered[ordered != MISSING_KEY]
    if np.count_nonzero(ordered[1:] != ordered[:-1]) >= count:
        levels = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        ordered = ordered[np.round(levels * (len(ordered) - 1)).astype(np.int64)]
    return values_of_keys(np.unique(ordered))


def _level_terms(shares: Floats) -> dict[int, Any]:
    seen = np.flatnonzero(shares)
    if len(seen) > 2:
        return {LEVELS: scipy.sparse.eye_array(len(shares), format="csc")[:, seen]}
    if len(seen) < 2:
        return {}
    contrast = _standardised(np.arange(len(shares)), shares) * (shares > 0)
    return {LINE: contrast[:, None]}


def _number_terms(knots: Floats, shares: Floats, n_bends: int) -> dict[int, Any]:
    groups = {}
    if len(knots) > 1:
        weights = shares[:-1] / shares[:-1].sum()
        line = _standardised(knots / np.abs(knots).max(), weights)
        groups[LINE] = line[:, None]
        if len(knots) > 2:
            scores = _standardised(scipy.special.ndtri(np.cumsum(weights) - weights / 2), weights)
            groups[UNSKEWING] = (scores - line)[:, None]
        if len(knots) > 3:
            groups[BENDS] = _bends(_standardised(line + scores, weights), weights)[:, :n_bends]
    groups = {kind: np.vstack([terms, np.zeros(terms.shape[1])]) for kind, terms in groups.items()}
    if len(knots) and shares[-1]:
        groups[MISSING] = np.eye(len(shares))[:, -1:]
    return groups


def _bends(axis: Floats, weights: Floats) -> Floats:
    """Return the basis of a first- plus a second-order random walk, the smoothest shape first."""
    gaps = np.diff(axis)
    kinks = np.maximum(axis[:, None] - axis[1:-1], 0) * np.sqrt((gaps[1:] + gaps[:-1]) / 2)
    steps = (axis[:, None] > axis[:-1]) * np.sqrt(gaps)
    walks = []
    for walk in (kinks, steps):
        centred = walk - weights @ walk
        curved = centred - np.outer(axis, (weights * axis) @ centred)
        walks.append(curved / np.sqrt(2 * np.sum(weights @ curved**2)))
    shapes, sizes, _ = np.linalg.svd(np.hstack(walks), full_matrices=False)
    return np.asarray((shapes * sizes)[:, : len(axis) - 2])


def _standardised(values: Any, weights: Floats) -> Floats:
    centred = values - weights @ values
    return np.asarray(centred / (np.sqrt(weights @ centred**2) or 1))


@kernel
def _add_effects(
    slots: Indices, fractions: Floats, effects: Floats, fit_of_row: Integers, mu: Floats
) -> None:
    for row in range(len(mu)):
        of_fit, total = effects[fit_of_row[row]], 0.0
        for feature in range(slots.shape[1]):
            slot, fraction = slots[row, feature], fractions[row, feature]
            total += of_fit[slot]
            if fraction:
                total += fraction * (of_fit[slot + 1] - of_fit[slot])
        mu[row] = total


@kernel
def _locate_all(
    slots: Slots, keys: Integers, slot_of_row: Indices, fractions: Floats, counts: Floats
) -> None:
    for row in range(len(keys)):
        for feature in range(keys.shape[1]):
            slot, fraction = locate(slots, feature, keys[row, feature])
            slot_of_row[row, feature], fractions[row, feature] = slot, fraction
            counts[0, slot] += 1 - fraction
            counts[1, slot + 1] += fraction
