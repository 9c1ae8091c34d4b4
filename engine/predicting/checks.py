"""The checks that every prediction goes through, in Python, the commands and the API alike."""

from functools import partial

from engine.data.estimators import estimator_for
from engine.model.stored_forest import StoredForest
from engine.predicting.answers import Check
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.low_support import check_support


def prediction_checks(forest: StoredForest, censoring_forests: CensoringForests) -> list[Check]:
    """The checks that can find anything in this forest's answers."""
    checks: list[Check] = []
    if estimator_for(forest.outcome).redistributes_weight:
        checks.append(partial(check_support, forest.outcome, censoring_forests))
    return checks
