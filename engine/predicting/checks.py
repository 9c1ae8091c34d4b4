"""The checks that every prediction goes through, in Python, the commands and the API alike."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from engine.data.estimators import RESIDUALS, estimator_for
from engine.data.features import Features, missing_keys
from engine.kernels.dtypes import Integers
from engine.predicting.answers import Answers, Check, Flagged, Query
from engine.predicting.censoring_forests import CensoringForests
from engine.predicting.edges import EdgeCheck, tail_cuts
from engine.predicting.follow_up_checks import (
    RiskSetCheck,
    check_event_free,
    check_origin,
    time_origin,
)
from engine.predicting.low_support import check_support
from engine.predicting.predictor import Predictor
from engine.warnings import ForestWarning

_FEW_PATIENTS = 100


def prediction_checks(
    predictor: Predictor,
    censoring_forests: CensoringForests,
    names: Sequence[str],
    n_patients: int,
    *,
    caveats: Sequence[ForestWarning] = (),
    is_bounded: bool = False,
) -> list[Check]:
    """Return the checks that apply to a model, which was trained on ``n_patients``.

    ``names`` are its features'. ``is_bounded`` says that its scale is known to have two ends.
    ``caveats`` are given with every answer.
    """
    features, outcome, *_ = predictor.forest
    checks: list[Check] = []
    estimator, by_cause = estimator_for(outcome), predictor.forest.by_cause
    if estimator.node_scores == RESIDUALS:
        checks.append(RiskSetCheck(outcome, by_cause[0].outcome if by_cause else outcome))
    elif estimator.redistributes_weight:
        checks.append(partial(check_support, outcome, censoring_forests))
    if not is_bounded:
        checks.append(EdgeCheck(predictor))
    if features.is_optional.any():
        checks.append(partial(_check_known, features, missing_keys(features), names))
    if origin := time_origin(outcome):
        checks.append(partial(check_origin, origin))
    return checks + [partial(flag_all, w) for w in (few_patients(n_patients), *caveats) if w]


def checks_for(query: Query, checks: list[Check]) -> list[Check]:
    """Add to a model's checks those that only some queries need."""
    return checks if query.event_free_until is None else [*checks, check_event_free]


def needed_cuts(predictor: Predictor, query: Query) -> Integers | None:
    """The cuts at which a query and its checks read a CDF, or None to compute the whole of it."""
    can_look_up = predictor.looks_up_quantiles if len(query.levels) else predictor.looks_up_cdfs
    if not can_look_up or query.event_free_until is not None:
        return None
    outcome = predictor.forest.outcome
    if not len(query.values):
        return tail_cuts(outcome)
    return np.append(tail_cuts(outcome), outcome.cuts_at(query.values, query.is_strict))


def few_patients(n_patients: int) -> ForestWarning | None:
    """The warning for a small cohort."""
    message = (
        f"The model was trained on only {n_patients} patients. With fewer than {_FEW_PATIENTS}, "
        "another sample could give quite different predictions, above all in the tails."
    )
    return ForestWarning("few_patients", message) if n_patients < _FEW_PATIENTS else None


def flag_all(warning: ForestWarning, answers: Answers) -> Flagged:
    """Give every row the same warning."""
    return Flagged(np.ones(len(answers.keys), bool), lambda _row: [warning])


def _check_known(
    features: Features, missing: Integers, names: Sequence[str], answers: Answers
) -> Flagged:
    is_unknown = (answers.keys >= missing) & features.is_optional

    def warnings_of(row: int) -> Iterator[ForestWarning]:
        # Several columns may come from one feature, whose own is the first.
        for j in sorted({names.index(names[j]) for j in np.flatnonzero(is_unknown[row]).tolist()}):
            is_new = answers.keys[row, j] > missing[j]
            cause = "has a level that training did not see" if is_new else "is missing"
            message = f"{names[j]} {cause}. The prediction allows for the values that it may have."
            yield ForestWarning("feature_unknown", message, names[j])

    return Flagged(np.logical_or.reduce(is_unknown, axis=1), warnings_of)
