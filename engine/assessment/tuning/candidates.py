"""The settings that tuning can try, and which of them to try next."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from engine.data.cohort import Cohort
from engine.data.parameters import RANK_CRITERIA, MaxFeatures, Parameters, SearchSpace

_LEAF_SIZES = (1, 2, 3, 5, 10, 20, 40, 80, 160, 320)
_LEAF_SIZES_OF_A_GRID = (5, 10, 20, 40, 80, 160)
_FIRST_LEAF_SIZE = {"none": 20, "additive": 80}
_MAX_SIZE_RATIO = 3
"""Leaf sizes this many times apart are neighbours, so noise does not stall the search."""


class Setting(NamedTuple):
    """One candidate: the values of the parameters that are tuned."""

    guide: str
    criterion: str
    max_features: int
    min_samples_leaf: int

    def applied_to(self, parameters: Parameters) -> Parameters:
        """The parameters with this setting."""
        return replace(parameters, **self._asdict())


class Candidates:
    """The settings that a search space allows, for one kind of guide.

    A local search tries the middle and the simplest, then the best one's neighbours: in leaf size;
    once none of those is better, in the features and the criterion; and last, in two ways at once.
    It ends when none of any kind is better.
    """

    def __init__(self, cohort: Cohort, space: SearchSpace, guide: str) -> None:
        (n_rows, p), self._guide = cohort.keys.shape, guide
        base = replace(space.parameters, guide=guide)
        features: Sequence[MaxFeatures] = [base.max_features]
        if space.max_features is not None:
            features = space.max_features or ["sqrt", math.ceil(0.6 * (p + base.is_guided)), None]
        sizes: Sequence[int | float] = [base.min_samples_leaf]
        if space.min_samples_leaf is not None:
            sizes = space.min_samples_leaf or _leaf_sizes(n_rows, space, base)
        self._criteria = space.criterion or [base.criterion]
        self._features = sorted({replace(base, max_features=m).features_tried(p) for m in features})
        self._sizes = sorted({replace(base, min_samples_leaf=n).leaf_size(n_rows) for n in sizes})
        self.simplest = Setting(guide, self._criteria[0], self._features[0], self._sizes[-1])
        is_listed = space.max_features or space.min_samples_leaf
        self.is_local_search = not is_listed and not is_plain_grid(space)

    def all(self) -> list[Setting]:
        """List every setting of the grid."""
        choices = product(self._criteria, self._features, self._sizes)
        return [Setting(self._guide, *choice) for choice in choices]

    def next(self, scores: Mapping[Setting, float]) -> list[Setting]:
        """Return the next settings to try, given the scores so far. An empty list ends it."""
        if not self.is_local_search:
            return [setting for setting in self.all() if setting not in scores]
        tried = [setting for setting in scores if setting.guide == self._guide]
        if not tried:
            size = min(self._sizes, key=lambda size: abs(size - _FIRST_LEAF_SIZE[self._guide]))
            middle = self._features[len(self._features) // 2]
            first = self.simplest._replace(max_features=middle, min_samples_leaf=size)
            return list(dict.fromkeys([first, self.simplest]))
        best = min(tried, key=scores.__getitem__)
        for neighbours in (self._by_size, self._by_features_or_criterion, self._by_both):
            if untried := [setting for setting in neighbours(best) if setting not in scores]:
                return untried
        return []

    def _by_size(self, best: Setting) -> list[Setting]:
        low, high = best.min_samples_leaf / _MAX_SIZE_RATIO, best.min_samples_leaf * _MAX_SIZE_RATIO
        return [best._replace(min_samples_leaf=n) for n in self._sizes if low <= n <= high]

    def _by_features_or_criterion(self, best: Setting) -> list[Setting]:
        by_features = [best._replace(max_features=count) for count in self._features]
        return by_features + [best._replace(criterion=criterion) for criterion in self._criteria]

    def _by_both(self, best: Setting) -> list[Setting]:
        """Good settings lie along a ridge, on which more features go with larger leaves."""
        j, k = self._features.index(best.max_features), self._sizes.index(best.min_samples_leaf)
        return [
            best._replace(max_features=self._features[j + d], min_samples_leaf=self._sizes[k + d])
            for d in (-1, 1)
            if 0 <= j + d < len(self._features) and 0 <= k + d < len(self._sizes)
        ]


def is_plain_grid(space: SearchSpace) -> bool:
    """Whether the search space is for a single tree, CPM leaves or a criterion of distances.

    These keep one fixed grid and its score, so that a spec goes on giving the model that it gave.
    """
    base = space.parameters
    is_open = space.guide is not None or space.criterion is not None or base.is_guided
    return not is_open and (
        base.criterion not in RANK_CRITERIA or base.leaf_model == "cpm" or base.n_estimators == 1
    )


def _leaf_sizes(n_rows: int, space: SearchSpace, base: Parameters) -> list[int]:
    if is_plain_grid(space):
        return [size for size in _LEAF_SIZES_OF_A_GRID if size <= max(5, n_rows / 8)]
    # A guide can do without any split, as it does with the largest size here. Without one, leaves
    # stop at about a quarter of a tree's rows.
    largest = max(5, n_rows * (0.7 if base.is_guided else 0.16))
    return [size for size in _LEAF_SIZES if size <= largest]
