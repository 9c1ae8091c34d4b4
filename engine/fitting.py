"""Fitting a model to a cohort: the one path that the estimators and `wrf train` both take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from engine.assessment.final_forest import final_predictor
from engine.assessment.ipcw import CensoringModel
from engine.assessment.tuning.search import Tuning, expected_steps, tune
from engine.cpm.leaves import separation_warning
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters, SearchSpace
from engine.kernels.parallel import Progress
from engine.predicting.answers import Check
from engine.predicting.checks import few_patients, prediction_checks
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag
from engine.warnings import ForestWarning


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A predictor, with what is needed to assess it on its training rows."""

    cohort: Cohort
    tuning: Tuning
    predictor: Predictor
    censoring_model: CensoringModel
    warnings: list[ForestWarning]
    names: Sequence[str] = ()  # of the features, for warnings

    @property
    def parameters(self) -> Parameters:
        """The parameters that the forest was grown with."""
        return self.tuning.parameters

    @property
    def has_out_of_bag_rows(self) -> bool:
        """Whether each tree leaves some patients out."""
        return plan_sampling(self.cohort, self.parameters).has_out_of_bag

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that raise warnings about its predictions."""
        forests = self.censoring_model.forests
        return prediction_checks(self.predictor, forests, self.names, self.cohort.n_patients)

    def out_of_bag(self) -> OutOfBag:
        """The training rows, each to be predicted by the trees for which it is out of bag."""
        return OutOfBag(self.cohort, self.parameters, self.tuning.fit)


def fit_model(
    cohort: Cohort,
    space: SearchSpace,
    n_jobs: int | None,
    begin: Callable[[str, int], Progress | None] = lambda _stage, _n_steps: None,
) -> FittedModel:
    """Tune and grow a forest. ``begin`` is called with each stage's name and number of steps."""
    censoring_model = CensoringModel(cohort, n_jobs)
    progress = begin("Tuning", expected_steps(cohort, space)) if space.is_tuned else None
    tuning = tune(cohort, space, n_jobs, progress, censoring_model)
    progress = begin("Growing", tuning.parameters.n_trees)
    predictor = final_predictor(cohort, tuning, n_jobs, progress)
    found = (
        separation_warning(predictor.forest.cpm),
        tuning.warning,
        few_patients(cohort.n_patients),
    )
    return FittedModel(cohort, tuning, predictor, censoring_model, list(filter(None, found)))
