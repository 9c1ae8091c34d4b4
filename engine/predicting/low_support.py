"""The low-support warning, for an answer that censoring hides in most results like the patient's.

It is still a number, but it rests on a few results, or on those of other patients.
"""

from collections.abc import Iterator

import numpy as np

from engine.data.estimators import MIN_UNCENSORED_PROBABILITY
from engine.data.observations import EXACT
from engine.data.outcome import Outcome
from engine.predicting.answers import Answers, Flagged
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.support import undecided_shares
from engine.warnings import ForestWarning

_MAX_UNDECIDED_SHARE = 0.8
_AMONG_NEIGHBOURS = (
    "rests on few results, because {:.0%} of the relevant results of similar patients are censored."
)
_BY_FEATURES = (
    "is uncertain, and rests on less similar patients. About {:.0%} of patients like this one "
    "were followed for that long, or had an assay that could measure that value."
)


def check_support(outcome: Outcome, forests: CensoringForests, answers: Answers) -> Flagged:
    """Flag low support, with a warning for each probability and one for all quantiles."""
    query, bounds, n_values = answers.query, answers.bounds, len(answers.query.values)
    values = np.empty((len(bounds), n_values + len(query.levels)))
    values[:, :n_values], values[:, n_values:] = query.values, answers.quantiles
    undecided = undecided_shares(answers.distributions, outcome, values, query.is_strict)
    is_low, censored = undecided > _MAX_UNDECIDED_SHARE, np.zeros(values.shape)
    if forests.by_side:
        is_strict = np.append(query.is_strict, np.zeros(len(query.levels), bool))
        cuts = outcome.cuts_at(values, is_strict)
        censored = 1 - forests.uncensored_probabilities(answers.keys, cuts)
        censored[:, n_values:] *= answers.censoring == EXACT
        is_low |= censored > 1 - MIN_UNCENSORED_PROBABILITY
    if not np.count_nonzero(is_low):
        return Flagged(np.zeros(len(bounds), bool), lambda _row: ())
    is_low[:, :n_values] &= bounds[..., 0] == bounds[..., 1]

    def warnings_of(row: int) -> Iterator[ForestWarning]:
        columns = np.flatnonzero(is_low[row]).tolist()
        subjects = [(f"P({query.threshold_text(j)})", [j]) for j in columns if j < n_values]
        if quantiles := columns[len(subjects) :]:
            levels = ", ".join(str(query.levels.item(j - n_values)) for j in quantiles)
            which = "Each of the quantiles" if quantiles[1:] else "The quantile"
            subjects.append((f"{which} at {levels}", quantiles))
        for subject, at in subjects:
            reason = _BY_FEATURES.format(1 - censored[row, at].max())
            if (share := undecided[row, at].max()) > _MAX_UNDECIDED_SHARE:
                reason = _AMONG_NEIGHBOURS.format(share)
            yield ForestWarning("mostly_undecided", f"{subject} {reason}")

    return Flagged(np.asarray(is_low.any(axis=1)), warnings_of)
