"""The forest that is served: the tuned one, with what only its predictions need."""

from engine.assessment.stacking import stack
from engine.assessment.tuning.search import Tuning
from engine.cpm.guide_fitting import with_estimation_error
from engine.data.cohort import Cohort
from engine.data.copula import fit_copula
from engine.growing.whole_forest import grow_forest
from engine.kernels.parallel import Progress
from engine.predicting.loading import load_predictor, load_unwrapped
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag


def final_predictor(
    cohort: Cohort, tuning: Tuning, n_jobs: int | None, progress: Progress | None = None
) -> Predictor:
    """Grow the tuned forest, allow for its guide's error, and prepare it for unknown features."""
    forest = grow_forest(cohort, tuning.parameters, n_jobs, progress, tuning.fit)
    if forest.guide and tuning.fit:
        forest = forest._replace(guide=with_estimation_error(tuning.fit, cohort))
    if cohort.features.can_be_unknown.any():
        rows = OutOfBag(cohort, tuning.parameters, tuning.fit)
        copula = stack(load_unwrapped(forest), fit_copula(cohort), rows, n_jobs)
        forest = forest._replace(copula=copula)
    return load_predictor(forest)
