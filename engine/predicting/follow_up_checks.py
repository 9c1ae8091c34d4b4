"""Warnings about answers under late entry, interval censoring and conditional survival."""

from collections.abc import Iterator, Sequence

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.outcome import Outcome
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats
from engine.predicting.answers import Answers, Flagged
from engine.predicting.weights import Weights
from engine.warnings import ForestWarning

_FEWEST_AT_RISK, _LEAST_SURVIVAL, _FEWEST_EVENT_FREE = 1.0, 0.1, 5.0
_NEGLIGIBLE_RISK = 0.01


def time_origin(outcome: Outcome) -> float | None:
    """The time on which late entry makes all answers conditional, unless it is as good as zero."""
    if (origin := outcome.entries.min(initial=np.inf)) in (np.inf, -np.inf):
        return None
    exits = outcome.by_row
    rate = exits.is_exact.sum() / (exits.values - outcome.entries).clip(min=0).sum()
    return float(origin) if rate * origin > _NEGLIGIBLE_RISK else None


def origin_warning(origin: float) -> ForestWarning:
    """The warning that answers are conditional on no event by the first supported entry."""
    return ForestWarning(
        "conditional_on_entry",
        f"Too few training patients were under observation before {origin:.6g}, so the risk up to "
        "then cannot be estimated. Answers are for a patient who is still free of the event then.",
    )


def changing_features_warning(names: Sequence[str]) -> ForestWarning:
    """The warning that a curve from start/stop rows holds each feature constant."""
    return ForestWarning(
        "time_varying_features",
        f"In training, {', '.join(names[:10])} changed within patients. The curve assumes that the "
        "features stay as given, so if they tend to worsen, the true risk is higher. To allow for "
        "how they change, train with [history].",
    )


def check_origin(origin: float, answers: Answers) -> Flagged:
    """Flag every row, unless the query is itself conditional on that time or a later one."""
    is_flagged = (answers.query.event_free_until or 0) < origin
    return Flagged(np.full(len(answers.keys), is_flagged), lambda _row: [origin_warning(origin)])


def check_event_free(answers: Answers) -> Flagged:
    """Flag the rows of which few neighbours were free of the event for as long as is assumed."""
    block = answers.distributions
    survival = np.asarray(block.survival)

    def warnings_of(row: int) -> Iterator[ForestWarning]:
        yield ForestWarning(
            "few_event_free",
            f"Only {survival[row]:.1%} of patients like this one are free of the event until "
            f"{answers.query.event_free_until:.6g}, so the answer rests on very few of them.",
        )

    n_left = survival * block.weights.effective_neighbours
    return Flagged((n_left < _FEWEST_EVENT_FREE) & (survival < 0.5), warnings_of)


class RiskSetCheck:
    """Flags a probability over whose time hardly any of the patient's neighbours was observed."""

    def __init__(self, outcome: Outcome, of_neighbours: Outcome) -> None:
        self._times, self._cdf = outcome.values, estimator_for(outcome).marginal_masses().cumsum()
        self._exits, entries = of_neighbours.by_row.values, of_neighbours.entries
        self._entries = entries.copy() if len(entries) else np.full(len(self._exits), -np.inf)

    def __call__(self, answers: Answers) -> Flagged:
        """Count those at risk at each threshold, and when half of the risk up to it has accrued."""
        query, block = answers.query, answers.distributions
        ends = np.interp([query.event_free_until or -np.inf, *query.values], self._times, self._cdf)
        halves = self._times.take(self._cdf.searchsorted((ends[0] + ends[1:]) / 2), mode="clip")
        times = np.append(query.values, halves)
        at_risk = np.zeros((len(block), len(times)))
        _weight_at_risk(block.neighbours, self._entries, self._exits, times, at_risk)
        survival = 1 - block.cdf_bounds(times, np.zeros(len(times), bool))[..., 1]
        is_low = (
            at_risk * block.neighbours.effective_neighbours[:, None] < _FEWEST_AT_RISK * survival
        )
        is_low = np.logical_or(*np.hsplit(is_low & (survival > _LEAST_SURVIVAL), 2))
        is_low &= (answers.bounds[..., 0] == answers.bounds[..., 1]) & (ends[1:] > ends[0])

        def warnings_of(row: int) -> Iterator[ForestWarning]:
            for j in np.flatnonzero(is_low[row]).tolist():
                yield ForestWarning(
                    "mostly_undecided",
                    f"P({query.threshold_text(j)}) rests on the results of less similar patients, "
                    "because hardly any patient like this one was under observation for much of "
                    "that time.",
                )

        return Flagged(np.asarray(is_low.any(axis=1)), warnings_of)


@kernel
def _weight_at_risk(
    neighbours: Weights, entries: Floats, exits: Floats, times: Floats, at_risk: Floats
) -> None:
    for row in range(len(at_risk)):
        for k in range(neighbours.starts[row], neighbours.starts[row + 1]):
            entry, exit_ = entries[neighbours.labels[k]], exits[neighbours.labels[k]]
            for j in range(len(times)):
                at_risk[row, j] += neighbours.values[k] * (entry < times[j] <= exit_)
