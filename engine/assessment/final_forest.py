"""The forest that is served: tuned, grown, and given what only its predictions need."""

from collections.abc import Callable
from typing import NamedTuple

from engine.assessment.ipcw import CensoringModel
from engine.assessment.stacking import stack
from engine.assessment.tuning.search import Tuning, expected_steps, tune
from engine.cpm.guide_fitting import with_estimation_error
from engine.data.cohort import Cohort, with_outcome, without_features
from engine.data.copula import fit_copula
from engine.data.parameters import SearchSpace
from engine.growing.whole_forest import check_outcome, grow_forest
from engine.kernels.parallel import Progress
from engine.model.stored_forest import StoredForest
from engine.predicting.loading import load_predictor, load_unwrapped
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag, OutOfBagByCause

Begin = Callable[[str, int], Progress | None]
"""Called with each stage's name and number of steps."""


class TunedForest(NamedTuple):
    """One forest, with the rows that it grew on and its tuning."""

    cohort: Cohort
    tuning: Tuning
    forest: StoredForest


class FinalPredictor(NamedTuple):
    """A predictor, and the forests that it is made of: one, or one for each competing risk."""

    predictor: Predictor
    parts: list[TunedForest]


def fit_predictor(
    cohort: Cohort,
    space: SearchSpace,
    n_jobs: int | None,
    begin: Begin = lambda _stage, _n_steps: None,
    censoring_model: CensoringModel | None = None,
) -> FinalPredictor:
    """Tune and grow each forest, and prepare the predictor for unknown features."""
    if n_causes := cohort.outcome.n_causes:
        parts = [_of_cause(cohort, k + 1, space, n_jobs, begin) for k in range(n_causes)]
        by_cause = tuple(part.forest for part in parts)
        forest = StoredForest(cohort.features, cohort.outcome, by_cause[0].trees, by_cause=by_cause)
    else:
        parts = [_tune_and_grow(cohort, space, n_jobs, begin, censoring_model)]
        forest = parts[0].forest
    if cohort.features.can_be_unknown.any():
        copula = stack(
            load_unwrapped(forest), fit_copula(cohort), out_of_bag(cohort, parts), n_jobs
        )
        forest = forest._replace(copula=copula)
    return FinalPredictor(load_predictor(forest), parts)


def out_of_bag(cohort: Cohort, parts: list[TunedForest]) -> OutOfBag:
    """The training rows, each to be predicted by the trees for which it is out of bag."""
    rows = [OutOfBag(own, tuning.parameters, tuning.fit) for own, tuning, _ in parts]
    return OutOfBagByCause(cohort, rows) if cohort.outcome.n_causes else rows[0]


def _of_cause(
    cohort: Cohort, cause: int, space: SearchSpace, n_jobs: int | None, begin: Begin
) -> TunedForest:
    """One cause's forest. Its copy of the features is dropped, since the whole cohort has them."""
    own = with_outcome(cohort, cohort.observations.of_cause(cause))
    return _tune_and_grow(own, space, n_jobs, begin, None)._replace(cohort=without_features(own))


def _tune_and_grow(
    cohort: Cohort,
    space: SearchSpace,
    n_jobs: int | None,
    begin: Begin,
    model: CensoringModel | None,
) -> TunedForest:
    check_outcome(cohort, space.parameters)
    progress = begin("Tuning", expected_steps(cohort, space)) if space.is_tuned else None
    tuning = tune(cohort, space, n_jobs, progress, model)
    progress = begin("Growing", tuning.parameters.n_trees)
    forest = grow_forest(cohort, tuning.parameters, n_jobs, progress, tuning.fit)
    if forest.guide and tuning.fit:
        forest = forest._replace(guide=with_estimation_error(tuning.fit, cohort))
    return TunedForest(cohort, tuning, forest)
