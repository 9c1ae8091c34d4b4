"""Warnings for answers that limits hide in most results like the patient's.

Such an answer is still a number, but it rests on a few results, or on those of other patients.
"""

import numpy as np

from app.models.prediction_arrays import PredictionArrays
from app.models.predictions import Question
from engine.data import BELOW, EXACT, Outcome, Results, results_up_to
from engine.kernels import Booleans, Floats, Integers
from engine.predicting import MIN_UNCENSORED_PROBABILITY, CensoringForests, Distributions

_MOSTLY = 0.8
_AMONG_NEIGHBOURS = (
    "rests on few results: for {:.0%} of the similar patients' results that bear on it, the limit "
    "hides the answer."
)
_BY_FEATURES = (
    "rests on other patients' results: for {:.0%} of patients like this one, the assay or the "
    "follow-up could not have shown it."
)


class Doubts:
    """For a forest whose outcome has several limits."""

    def __init__(self, outcome: Outcome, limits: CensoringForests) -> None:
        self._outcome, self._limits = outcome, limits

    def add(
        self,
        figures: PredictionArrays,
        keys: Integers,
        block: Distributions,
        question: Question,
    ) -> None:
        """Warn of each probability, and of the quantiles together."""
        n_thresholds, quantiles = (
            len(question.thresholds),
            Results(figures.quantiles, figures.censoring),
        )
        values = np.hstack([np.tile(question.values, (len(block), 1)), quantiles.values])
        is_strict = np.append(question.is_strict, np.zeros(len(question.levels), bool))
        among_neighbours = np.zeros(values.shape)
        for j, strict in enumerate(is_strict.tolist()):
            among_neighbours[:, j] = block.undecided_share(values[:, j].copy(), strict)
        by_features = self._hidden_by_features(keys, values, is_strict)
        by_features[:, n_thresholds:] *= quantiles.censoring == EXACT
        is_doubtful = (among_neighbours > _MOSTLY) | (by_features > 1 - MIN_UNCENSORED_PROBABILITY)

        def warn(row: int, subject: str, at: list[int]) -> None:
            share = among_neighbours[row, at].max()
            reason = _AMONG_NEIGHBOURS.format(share)
            if share <= _MOSTLY:
                reason = _BY_FEATURES.format(by_features[row, at].max())
            figures.warnings[row].append(
                {"code": "mostly_undecided", "feature": None, "message": f"{subject} {reason}"}
            )

        for row in np.flatnonzero(is_doubtful.any(axis=1)).tolist():
            for j, event in enumerate(question.thresholds):
                if is_doubtful[row, j] and figures.bounds[row, j, 0] == figures.bounds[row, j, 1]:
                    warn(row, f"P({event.text})", [j])
            if len(at := np.flatnonzero(is_doubtful[row, n_thresholds:])):
                levels = ", ".join(map(str, question.levels[at].tolist()))
                warn(row, f"The quantile at {levels}", (at + n_thresholds).tolist())

    def _hidden_by_features(self, keys: Integers, values: Floats, is_strict: Booleans) -> Floats:
        if not self._limits.by_side:
            return np.zeros(values.shape)
        last_included = Results(values, np.where(is_strict, BELOW, EXACT).astype(np.int8))
        return 1 - self._limits.chances(keys, results_up_to(self._outcome, last_included))
