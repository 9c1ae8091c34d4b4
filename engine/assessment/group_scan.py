"""A scan for the group of rows whose scores depart most from zero, and from the other rows'.

Each group is a range of one variable's bins, or the rows that meet two coarse conditions at once.
The scan only proposes groups. Its z-scores are approximate, and whoever calls it tests them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from engine.kernels.blas import one_blas_thread
from engine.kernels.dtypes import Booleans, Floats, Integers

SINGLE, BAND, PAIR = range(3)
"""The families of groups: a tail or a level; a range with two ends; and two conditions."""
_PREFERENCE = (1.0, 0.9, 0.9)  # A simpler group wins unless another is clearly stronger.
_COARSE_SHARES, _LEAST_SHARE, _MAX_PAIRED = (0.25, 0.5, 0.75), 0.1, 120
_LARGEST_SHARE = 0.6


class Variable(NamedTuple):
    """Each row's bin. The last bin is for missing values."""

    bins: Integers
    n_bins: int
    is_ordered: bool
    is_feature: bool = True


class Condition(NamedTuple):
    """The rows whose bin of one variable is from ``first`` to ``last``."""

    variable: int
    first: int
    last: int


class Group(NamedTuple):
    """A group that the scan proposes."""

    strength: float  # its z-score, less for a complex group
    z: float
    family: int
    score: int  # the column of the scores that departs
    conditions: tuple[Condition, ...]


class GroupScan:
    """The groups of some rows that are large enough to test."""

    def __init__(self, variables: Sequence[Variable], sizes: Floats, least_size: float) -> None:
        """``sizes`` is each row's share of its patient, so that a group's sum is its patients."""
        self._variables, self._sizes, self._least = variables, sizes, least_size
        self._ranges, self._coarse = [], []
        self.counts = [0, 0, 0]
        """The number of groups in each family."""
        for j, variable in enumerate(variables):
            totals = np.append(0, np.cumsum(np.bincount(variable.bins, sizes, variable.n_bins)))
            firsts, lasts, families = _ranges(variable)
            in_range = totals[lasts + 1] - totals[firsts]
            is_kept = (in_range >= least_size) & (in_range <= _LARGEST_SHARE * totals[-1])
            self._ranges.append((firsts[is_kept], lasts[is_kept], families[is_kept]))
            for family in (SINGLE, BAND):
                self.counts[family] += int(np.sum(families[is_kept] == family))
            self._coarse += [Condition(j, *ends) for ends in _coarse(variable, totals / totals[-1])]
        self.counts[PAIR] = len(self._coarse) * (len(self._coarse) - 1) // 2

    def rows(self, conditions: Sequence[Condition]) -> Booleans:
        """Which rows meet all of some conditions."""
        parts = ((self._variables[j].bins, first, last) for j, first, last in conditions)
        return np.asarray(np.logical_and.reduce([(a <= b) & (b <= z) for b, a, z in parts]))

    def best(self, scores: Floats, weights: Floats, variances: Floats) -> list[Group]:
        """The strongest group of each family for each score, the strongest first.

        The arrays are (scores, rows). ``variances`` are those of the weighted scores.
        """
        terms = np.stack([scores * weights, weights, variances])
        totals = terms.sum(axis=-1, keepdims=True)
        found = [*self._in_ranges(terms, totals), *self._in_pairs(terms, totals)]
        strongest = {(group.family, group.score): group for group in sorted(found)}
        return sorted(strongest.values(), reverse=True)

    def _in_ranges(self, terms: Floats, totals: Floats) -> Iterator[Group]:
        flat = terms.reshape(-1, terms.shape[-1])
        for j, (variable, (firsts, lasts, families)) in enumerate(
            zip(self._variables, self._ranges, strict=True)
        ):
            sums = np.zeros((len(flat), variable.n_bins + 1))
            sums[:, 1:] = np.cumsum(
                [np.bincount(variable.bins, t, variable.n_bins) for t in flat], 1
            )
            z = _z_scores(
                (sums[:, lasts + 1] - sums[:, firsts]).reshape(*terms.shape[:2], -1), totals
            )
            for family in np.unique(families).tolist():
                preference = _PREFERENCE[family] * (1 if variable.is_feature else _PREFERENCE[BAND])
                for score, at in enumerate(np.argmax(z * (families == family), axis=1).tolist()):
                    condition = Condition(j, firsts.item(at), lasts.item(at))
                    size = z.item(score, at) * (families.item(at) == family)
                    yield Group(preference * size, size, family, score, (condition,))

    def _in_pairs(self, terms: Floats, totals: Floats) -> Iterator[Group]:
        if len(conditions := self._coarse) < 2:
            return
        members = np.array([self.rows([condition]) for condition in conditions], np.float32)
        terms = terms.astype(np.float32)
        with one_blas_thread():
            if (
                len(conditions) > _MAX_PAIRED
            ):  # Those that stand out most alone are paired with all.
                strengths = _z_scores(terms @ members.T, totals).max(axis=0)
                leading = np.sort(
                    np.argsort(-strengths, kind="stable")[: _MAX_PAIRED**2 // len(conditions) + 10]
                )
            else:
                leading = np.arange(len(conditions))
            sizes = (members[leading] * self._sizes.astype(np.float32)) @ members.T
            sums = np.array([[(members[leading] * t) @ members.T for t in part] for part in terms])
        variables = np.array([condition.variable for condition in conditions])
        is_tested = (sizes >= self._least) & (variables[leading, None] != variables)
        z = _z_scores(sums.reshape(*terms.shape[:2], -1), totals) * is_tested.ravel()
        for score, at in enumerate(z.argmax(axis=1).tolist()):
            one, other = divmod(at, len(conditions))
            pair = tuple(sorted([conditions[leading[one]], conditions[other]]))
            yield Group(_PREFERENCE[PAIR] * z.item(score, at), z.item(score, at), PAIR, score, pair)


def share_left_after_selection(z: float, critical: float) -> float:
    """How much of an effect is left once it is corrected for having passed a critical z-score.

    This is the conditional maximum likelihood estimate (Zhong and Prentice 2008), over the raw one.
    """

    def deviance(mean: float) -> float:
        selected = np.logaddexp(
            special.log_ndtr(mean - critical), special.log_ndtr(-mean - critical)
        )
        return float((z - mean) ** 2 / 2 + selected)

    if z <= critical:
        return 0.0
    return float(optimize.minimize_scalar(deviance, bounds=(0, z), method="bounded").x / z)


def _ranges(variable: Variable) -> tuple[Integers, Integers, Integers]:
    missing = variable.n_bins - 1
    if not variable.is_ordered:
        each = np.arange(variable.n_bins)
        return each, each, np.full(len(each), SINGLE)
    firsts, lasts = np.triu_indices(missing)
    families = np.where((firsts == 0) | (lasts == missing - 1), SINGLE, BAND)
    return np.append(firsts, missing), np.append(lasts, missing), np.append(families, SINGLE)


def _coarse(variable: Variable, shares: Floats) -> list[tuple[int, int]]:
    """The ranges that are paired: outer quarters and halves, large levels, and being missing."""
    missing = variable.n_bins - 1
    ranges = [(k, k) for k in range(variable.n_bins) if k == missing or not variable.is_ordered]
    if variable.is_ordered and missing > 1:
        low, middle, high = (
            1 + int(np.abs(shares[1:missing] - s * shares[missing]).argmin())
            for s in _COARSE_SHARES
        )
        ranges += [(0, low - 1), (0, middle - 1), (middle, missing - 1), (high, missing - 1)]
    sizes = {(a, b): shares[b + 1] - shares[a] for a, b in ranges}
    is_paired = variable.is_feature
    return [
        ends
        for ends, size in sizes.items()
        if is_paired and _LEAST_SHARE <= size <= 1 - _LEAST_SHARE
    ]


def _z_scores(sums: Floats, totals: Floats) -> Floats:
    """(scores, groups): the lesser of the z-scores against zero and against the other rows."""
    (scores, weights, variances), (other_scores, other_weights, other_variances) = (
        sums,
        totals - sums,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        difference = scores / weights - other_scores / other_weights
        contrast = difference / np.sqrt(variances / weights**2 + other_variances / other_weights**2)
        alone = scores / np.sqrt(variances)
        z = np.minimum(np.abs(alone), np.abs(contrast)) * (alone * contrast > 0)
    return np.asarray(np.where(np.isfinite(z), z, 0.0))
