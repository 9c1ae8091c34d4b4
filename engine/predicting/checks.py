"""The checks that every prediction goes through, in Python, the commands and the API alike.

A low-support warning marks an answer that censoring hides in most results like the patient's. It is
still a number, but it rests on a few results, or on those of other patients.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from engine.data.estimators import MIN_UNCENSORED_PROBABILITY, estimator_for
from engine.data.observations import ABOVE, BELOW, EXACT
from engine.data.outcome import Outcome
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Booleans, Floats
from engine.model.stored_forest import StoredForest
from engine.predicting.answers import Answers, Check, Flagged
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.distributions import Distributions, Steps, first_step_past
from engine.warnings import ForestWarning

_MAX_UNDECIDED_SHARE = 0.8
_AMONG_NEIGHBOURS = (
    "rests on few results: for {:.0%} of the similar patients' results that bear on it, the limit "
    "hides the answer."
)
_BY_FEATURES = (
    "rests on other patients' results: for {:.0%} of patients like this one, the assay or the "
    "follow-up could not have shown it."
)


def prediction_checks(forest: StoredForest, censoring_forests: CensoringForests) -> list[Check]:
    """Return the checks that apply to this forest's predictions."""
    checks: list[Check] = []
    if estimator_for(forest.outcome).redistributes_weight:
        checks.append(partial(check_support, forest.outcome, censoring_forests))
    return checks


def check_support(outcome: Outcome, forests: CensoringForests, answers: Answers) -> Flagged:
    """Flag low support, with a warning for each probability and one for all quantiles."""
    query, bounds, n_values = answers.query, answers.bounds, len(answers.query.values)
    values = np.hstack([np.tile(query.values, (len(bounds), 1)), answers.quantiles])
    is_strict = np.append(query.is_strict, np.zeros(len(query.levels), bool))
    undecided = undecided_shares(answers.distributions, values, is_strict)
    censored = np.zeros(values.shape)
    if forests.by_side:
        cuts = outcome.cuts_at(values, is_strict)
        censored = 1 - forests.uncensored_probabilities(answers.keys, cuts)
        censored[:, n_values:] *= answers.censoring == EXACT
    is_low = (undecided > _MAX_UNDECIDED_SHARE) | (censored > 1 - MIN_UNCENSORED_PROBABILITY)
    is_low[:, :n_values] &= bounds[..., 0] == bounds[..., 1]

    def warnings_of(row: int) -> Iterator[ForestWarning]:
        columns = np.flatnonzero(is_low[row]).tolist()
        subjects = [(f"P({query.threshold_text(j)})", [j]) for j in columns if j < n_values]
        if quantiles := columns[len(subjects) :]:
            levels = ", ".join(str(query.levels.item(j - n_values)) for j in quantiles)
            subjects.append((f"The quantile at {levels}", quantiles))
        for subject, at in subjects:
            reason = _BY_FEATURES.format(censored[row, at].max())
            if (share := undecided[row, at].max()) > _MAX_UNDECIDED_SHARE:
                reason = _AMONG_NEIGHBOURS.format(share)
            yield ForestWarning("mostly_undecided", f"{subject} {reason}")

    return Flagged(np.asarray(is_low.any(axis=1)), warnings_of)


def undecided_shares(block: Distributions, values: Floats, is_strict: Booleans) -> Floats:
    """(rows, values): how much of P(Y <= value), or P(Y < value), is inferred and not observed.

    Some censored results could lie on either side of the value. Of the weight on all results that
    lie within their intervals, this is the share on those censored results themselves.
    """
    starts, results, weights, _ = block.neighbours
    steps, shares = block.steps._replace(starts=starts, results=results), np.empty(values.shape)
    sums = np.empty((np.diff(starts).max(initial=0) + 1, 3))
    _undecided_shares(steps, weights, values, is_strict, sums, shares)
    return shares


@kernel
def _undecided_shares(
    steps: Steps, weights: Floats, values: Floats, is_strict: Booleans, sums: Floats, shares: Floats
) -> None:
    """``sums`` is a buffer for the running totals of the weights, by censoring code."""
    for row in range(len(shares)):
        start, n = steps.starts[row], steps.starts[row + 1] - steps.starts[row]
        first_above, after_last_below, sums[0] = n, 0, 0.0
        for k in range(n):
            side = steps.censoring[steps.results[start + k]]
            for code in (BELOW, EXACT, ABOVE):
                sums[k + 1, code] = sums[k, code] + weights[start + k] * (side == code)
            first_above = min(first_above, k) if side == ABOVE else first_above
            after_last_below = k + 1 if side == BELOW else after_last_below
        for j in range(values.shape[1]):
            past = first_step_past(steps, row, values[row, j], is_strict[j]) - start
            undecided = sums[past, ABOVE] + (sums[n, BELOW] - sums[past, BELOW])
            first = 0 if after_last_below > past else first_above
            last = n if first_above < past else after_last_below
            within = 0.0
            for code in (BELOW, EXACT, ABOVE):
                within += sums[last, code] - sums[first, code]
            shares[row, j] = undecided / within if undecided else 0.0
