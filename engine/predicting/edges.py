"""Patients whose distribution presses against the highest or the lowest training result.

A forest puts no mass beyond the results that it was trained on, so the mass that belongs there
piles up on the last few. A patient is flagged who has more mass on those than all but a few
training patients have. Their probabilities are then bounded as if those results were censored.
"""

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.outcome import Outcome
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Booleans, Floats, Indices, Integers
from engine.predicting.answers import Answers, Flagged
from engine.predicting.predictor import Predictor
from engine.warnings import ForestWarning

_TAIL_ROWS, _TAIL_SHARE = 5, 0.04  # A tail is the lesser of so many rows and such a share of all.
_FLAGGED_SHARE = 0.004  # of the training rows at each end, beside the most extreme one
_LEAST_MASS, _MOST_MASS, _LEAST_EXCESS = 0.04, 0.995, 4
_MARGIN = 2.0  # in probits, for the error of the guide's extrapolation
_TIED_ROWS, _TIED_SHARE, _PILED_UP_SHARE = 3, 0.01, 0.05
_SHORT_SCALE, _ROUND_TOPS = 7, (1, 10, 100)
_MESSAGE = (
    "Much of this patient's predicted distribution lies at the {} result in training, {:.6g}, "
    "and the model predicts nothing beyond it. The quantiles and the mean may be too {}."
)
_WORDS = (("lowest", "high"), ("highest", "low"))


class _Tail(NamedTuple):
    cut: int  # that divides it from the other results
    most_mass: float  # that it has for an ordinary patient


class EdgeCheck:
    """Flags `beyond_training_results`, and bounds the probabilities that it casts doubt on."""

    def __init__(self, predictor: Predictor) -> None:
        self._outcome = predictor.forest.outcome
        # Neighbours alone cannot show how far beyond them a patient lies.
        self._margin = _MARGIN if predictor.extrapolates else np.inf
        low, high = _tail(predictor, 0), _tail(predictor, 1)
        self._cuts = np.array([low.cut, high.cut])
        self._limits = np.array([low.most_mass, high.most_mass])

    def __call__(self, answers: Answers) -> Flagged:
        """Check a block of answers."""
        starts, results, cumulative, *_ = answers.distributions.steps
        masses, is_flagged = np.empty((len(starts) - 1, 2)), np.empty(len(starts) - 1, bool)
        if not _press(starts, results, cumulative, self._cuts, self._limits, masses, is_flagged):
            return Flagged(is_flagged, lambda _row: ())
        bounds, query = answers.bounds.copy(), answers.query
        cuts = self._outcome.cuts_at(query.values, query.is_strict)
        is_in_tail = cuts <= self._cuts[0], cuts >= self._cuts[1]
        for row, end in np.argwhere(masses).tolist():
            probit = NormalDist().inv_cdf(min(masses[row, end], 1 - 1e-15))
            most = NormalDist().cdf(probit + self._margin)
            least, greatest = (1 - most, 1) if end else (0, most)
            found = bounds[row, is_in_tail[end]]
            bounds[row, is_in_tail[end]] = found.clip([0, greatest], [least, 1])

        def warnings_of(row: int) -> Iterator[ForestWarning]:
            for end in np.flatnonzero(masses[row]).tolist():
                which, error = _WORDS[end]
                message = _MESSAGE.format(which, self._outcome.values[-end], error)
                for j in np.flatnonzero(is_in_tail[end]).tolist():
                    low, high = query.of_event(j, *bounds[row, j])
                    message += f" P({query.threshold_text(j)}) may be from {low:.2g} to {high:.2g}."
                yield ForestWarning("beyond_training_results", message)

        return Flagged(is_flagged, warnings_of, bounds)


def tail_cuts(outcome: Outcome) -> Integers:
    """(2,): the cuts that divide the lower and the upper tail from the other results."""
    results = outcome.result_of_row
    n_rows = max(min(_TAIL_ROWS, int(_TAIL_SHARE * len(results))), 1)
    return np.array([int(results[n_rows - 1]) + 1, int(results[-n_rows])])


def _tail(predictor: Predictor, end: int) -> _Tail:
    """The tail at the lower end (0) or at the upper (1)."""
    outcome = predictor.forest.outcome
    if _is_closed(outcome, end):
        return _Tail(end * len(outcome.values), np.inf)
    cut = tail_cuts(outcome).item(end)
    masses = predictor.training_tail_masses(cut, is_upper=bool(end))
    least = max(_LEAST_MASS, _LEAST_EXCESS * np.mean((outcome.result_of_row >= cut) == end))
    most = max(np.quantile(masses, 1 - _FLAGGED_SHARE), least)
    return _Tail(cut, min(float(most), _MOST_MASS))


def _is_closed(outcome: Outcome, end: int) -> bool:
    """Whether the results end in a limit, or in what seems a real floor or ceiling."""
    counts = np.bincount(outcome.result_of_row, minlength=len(outcome.values))[:: -1 if end else 1]
    # Late entry has a warning of its own, and intervals that reach down to zero leave nothing out.
    if not end and (len(outcome.entries) or outcome.lowers.min(initial=np.inf) in (0, -np.inf)):
        return True
    if len(counts) <= 2 or np.isfinite(estimator_for(outcome).supported_range()[end]):
        return True
    # Rounded results are tied at an end too, but they thin out towards it.
    is_piled_up = counts[0] >= min(2 * counts[1], _PILED_UP_SHARE * counts.sum())
    is_tied = counts[0] >= max(_TIED_ROWS, _TIED_SHARE * counts.sum())
    is_round = (
        outcome.values[-1] in _ROUND_TOPS and counts[0] > 1 if end else outcome.values[0] == 0
    )
    is_scale_end = is_round and outcome.values[0] >= 0
    return bool(is_scale_end or (is_tied and (is_piled_up or len(counts) <= _SHORT_SCALE)))


@kernel
def _press(
    starts: Integers,
    results: Indices,
    cumulative: Floats,
    cuts: Integers,
    limits: Floats,
    masses: Floats,
    is_flagged: Booleans,
) -> bool:
    """Write each row's mass in each tail, or zero where it is ordinary. Tell whether any is not."""
    is_any = False
    for row in range(len(masses)):
        start, stop = starts[row], starts[row + 1]
        low, high = start, stop
        while low < stop and results[low] < cuts[0]:
            low += 1
        while high > start and results[high - 1] >= cuts[1]:
            high -= 1
        masses[row, 0] = cumulative[low - 1] if low > start else 0.0
        masses[row, 1] = 1 - cumulative[high - 1] if high > start else 1.0 * (stop > start)
        for end in range(2):
            masses[row, end] *= masses[row, end] > limits[end]
        is_flagged[row] = masses[row, 0] + masses[row, 1] > 0
        is_any |= is_flagged[row]
    return is_any
