"""Predicting a row that has unknown features, as a mixture over their plausible values.

One more component leaves the features missing, and so follows the training rows that had gaps. It
has the weight that those rows have earned: see `engine.assessment.stacking`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from engine.data.copula import Copula
from engine.data.features import missing_keys
from engine.errors import ForestError
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.predicting.confidence import Intervals, LittleBags
from engine.predicting.distributions import Distributions
from engine.predicting.plausible_values import DESIGN, N_DRAWS, draw
from engine.predicting.pooling import join, pool, take
from engine.predicting.predictor import Predictor, Wrapper
from engine.predicting.weights import NOBODY, LeftOut, Weights


class Components(NamedTuple):
    """Rows' mixture components, end to end. A complete row is its own only component."""

    starts: Integers  # (rows + 1,)
    keys: Integers  # (components, features)
    shares: Floats


class UnknownFeaturePredictor(Wrapper):
    """Averages another predictor's distributions over the values that a row may have."""

    def __init__(self, base: Predictor, copula: Copula) -> None:
        super().__init__(base)
        self._copula, self._missing = copula, missing_keys(base.forest.features)
        self.looks_up_cdfs, self.looks_up_quantiles = base.looks_up_cdfs, base.looks_up_quantiles
        self._is_apart = copula.gaps_apart.astype(np.float32)

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        if (is_mixed := self._is_mixed(keys)) is None:
            return self.base.distributions(keys, left_out)
        weights, neighbours = [], []
        for rows in self._parts(is_mixed):
            starts, expanded, shares = self.components(keys[rows])
            owners = np.repeat(np.arange(rows.start, rows.stop), np.diff(starts))
            found = self.base.distributions(expanded, left_out.take(owners))
            weights.append(pool(found.weights, starts, shares, self.scratch))
            if (own := found.neighbours) is not found.weights:
                neighbours.append(pool(own, starts, shares, self.scratch))
        block = self.base.from_weights(join(weights))
        block.set_neighbours(join(neighbours) if neighbours else block.weights)
        return block

    def distributions_at(self, keys: Integers, cuts: Integers, levels: Floats) -> Distributions:
        """Distributions that need be right only at some cuts and quantiles. Mixtures are whole."""
        if (is_mixed := self._is_mixed(keys)) is None:
            return self.base.distributions_at(keys, cuts, levels)
        parts = [self.distributions(keys[is_mixed]).weights]
        if not is_mixed.all():
            parts.append(self.base.distributions_at(keys[~is_mixed], cuts, levels).weights)
        order = np.argsort(np.argsort(~is_mixed, kind="stable"))
        return self.base.from_weights(take(join(parts), order))

    def weights(self, keys: Integers, left_out: LeftOut = NOBODY) -> Weights:
        """The forest weights of one block, in which a missing value follows the rows with gaps."""
        features = self.forest.features
        has_no_branch = (keys > self._missing) | ((keys == self._missing) & ~features.had_missing)
        if has_no_branch.any():
            raise ForestError(
                "A row with a new level, or without a feature that training always had, is "
                "predicted by a mixture, and has no forest weights of its own."
            )
        return self.base.weights(keys, left_out)

    def little_bags(self, keys: Integers, block: Distributions, confidence: float) -> LittleBags:
        """Return the bootstrap of little bags, which gives a block's confidence intervals."""
        if self.why_no_intervals or (self._weights_of_gaps(keys)[1] == 1).all():
            return self.base.little_bags(keys, block, confidence)
        return _MixtureIntervals(self, keys, confidence)

    def components(self, keys: Integers) -> Components:
        """Expand each row into the components of its mixture."""
        weights, undrawn = self._weights_of_gaps(keys)
        rows = np.flatnonzero(undrawn < 1)
        is_categorical, is_gap = self.forest.features.is_categorical, keys[rows] >= self._missing
        drawn = draw(self._copula, is_categorical, keys[rows], is_gap)
        # The one gap with the most weight stays in as many draws as give it that weight in all.
        best = weights[rows].argmax(axis=1)
        surplus = (weights[rows, best] - undrawn[rows]) / (1 - undrawn[rows])
        at, draws = np.nonzero(DESIGN.uniform[-1] < surplus[:, None])
        drawn[at, draws, best[at]] = self._missing[best[at]]
        expanded = np.repeat(keys[:, None], N_DRAWS + 1, axis=1)
        expanded[rows, 1:] = drawn
        shares = np.repeat((1 - undrawn[:, None]) / N_DRAWS, N_DRAWS + 1, axis=1)
        shares[:, 0] = undrawn
        starts = np.append(0, np.count_nonzero(shares, axis=1).cumsum())
        return Components(starts, expanded[shares > 0], shares[shares > 0])

    def _is_mixed(self, keys: Integers) -> Booleans | None:
        """(rows,): whether each is a mixture, or None if none is."""
        if not np.count_nonzero(keys >= self._missing):
            return None
        is_mixed = self._weights_of_gaps(keys)[1] < 1
        return is_mixed if is_mixed.any() else None

    def _weights_of_gaps(self, keys: Integers) -> tuple[Floats, Floats]:
        """The weight that the rows with gaps have for each unknown value, and for a whole row."""
        is_missing = keys == self._missing
        weights = self._copula.gap_weights * is_missing
        gaps = is_missing[:, self.forest.features.had_missing].astype(np.float32)
        is_learnt = ~(gaps @ self._is_apart * gaps).any(axis=1)
        return weights, weights.min(axis=1, where=keys >= self._missing, initial=1) * is_learnt

    def _parts(self, is_mixed: Booleans) -> Iterator[slice]:
        """Divide a block's rows so that the components of each part fill about one block."""
        ends, start = np.cumsum(1 + N_DRAWS * is_mixed), 0
        while start < len(ends):
            room = (ends[start - 1] if start else 0) + self.block_size
            stop = max(int(np.searchsorted(ends, room, "right")), start + 1)
            yield slice(start, stop)
            start = stop


class _MixtureIntervals(LittleBags):
    """Confidence intervals that average those of the components, which is conservative."""

    def __init__(self, mixture: UnknownFeaturePredictor, keys: Integers, confidence: float) -> None:
        self._rows = []
        for row in keys[:, None]:
            _, expanded, shares = mixture.components(row)
            components = mixture.base.distributions(expanded)
            bags = mixture.base.little_bags(expanded, components, confidence)
            self._rows.append((shares, bags, mixture.distributions(row)))

    def of_cdf(self, values: Floats, is_strict: Booleans) -> Intervals:
        """Intervals for P(Y <= value), or P(Y < value)."""
        ends = [_average(shares, bags.of_cdf(values, is_strict)) for shares, bags, _ in self._rows]
        return Intervals(*np.stack(ends, axis=1))

    def of_quantiles(self, levels: Floats) -> Intervals:
        """Invert the interval of the CDF at each quantile (Woodruff 1952)."""
        ends = []
        for shares, bags, mixture in self._rows:
            self._block = mixture
            if len(shares) == 1:
                ends.append(bags.of_quantiles(levels))
                continue
            found = self._quantiles(levels)
            values, is_strict = found.values[0], ~found.is_exact[0] & np.isinf(found.lower[0])
            cdf = self._block.cdf_bounds(values, is_strict)[..., 0]
            low, high = _average(shares, bags.of_cdf(values, is_strict))
            lower, upper = self._end(levels - (high - cdf), -1), self._end(levels + (cdf - low), 1)
            ends.append(Intervals(lower, upper))
        return Intervals(*np.concatenate(ends, axis=1))


def _average(shares: Floats, intervals: Intervals) -> Floats:
    return np.asarray((np.stack(intervals) * shares[:, None]).sum(axis=1).clip(0, 1))
