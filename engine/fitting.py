"""Fitting a model to a cohort: the one path that the estimators and `wrf train` both take."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from engine.assessment.censoring_models import censoring_model_for
from engine.assessment.final_forest import Begin, TunedForest, fit_predictor, out_of_bag
from engine.assessment.ipcw import CensoringModel
from engine.cpm.leaves import separation_warning
from engine.data.cohort import Cohort, plan_sampling
from engine.data.follow_up import has_recurrent_events
from engine.data.parameters import Parameters, SearchSpace
from engine.predicting.answers import Check
from engine.predicting.checks import few_patients, prediction_checks
from engine.predicting.follow_up_checks import origin_warning, time_origin
from engine.predicting.predictor import Predictor
from engine.predicting.training_rows import OutOfBag
from engine.warnings import ForestWarning

_RECURRENT_EVENTS = ForestWarning(
    "recurrent_events",
    "Some patients have rows after an event, so the model mixes first and later events, and its "
    "curve is not the risk of a first event. For that, keep each patient's rows up to their first.",
)


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A predictor, with what is needed to assess it on its training rows."""

    cohort: Cohort
    predictor: Predictor
    parts: list[TunedForest]  # one forest, or one for each competing risk
    censoring_model: CensoringModel
    warnings: list[ForestWarning]
    names: Sequence[str] = ()  # of the features, for warnings
    caveats: Sequence[ForestWarning] = ()  # for every answer

    @property
    def parameters(self) -> Parameters:
        """The parameters that the forest, or the first cause's, was grown with."""
        return self.parts[0].tuning.parameters

    @property
    def has_out_of_bag_rows(self) -> bool:
        """Whether each tree leaves some patients out."""
        return plan_sampling(self.cohort, self.parameters).has_out_of_bag

    @cached_property
    def checks(self) -> list[Check]:
        """The checks that raise warnings about its predictions."""
        forests, n_patients = self.censoring_model.forests, self.cohort.n_patients
        return prediction_checks(
            self.predictor, forests, self.names, n_patients, caveats=self.caveats
        )

    def out_of_bag(self) -> OutOfBag:
        """The training rows, each to be predicted by the trees for which it is out of bag."""
        return out_of_bag(self.cohort, self.parts)


def fit_model(
    cohort: Cohort,
    space: SearchSpace,
    n_jobs: int | None,
    begin: Begin = lambda _stage, _n_steps: None,
) -> FittedModel:
    """Tune and grow a forest. ``begin`` is called with each stage's name and number of steps."""
    censoring_model = censoring_model_for(cohort, n_jobs)
    predictor, parts = fit_predictor(cohort, space, n_jobs, begin, censoring_model)
    origin = time_origin(cohort.outcome)
    found = (
        *(separation_warning(part.forest.cpm) for part in parts),
        *(part.tuning.warning for part in parts),
        few_patients(cohort.n_patients),
        origin_warning(origin) if origin else None,
        _RECURRENT_EVENTS if has_recurrent_events(cohort.observations) else None,
    )
    warnings = list(dict.fromkeys(filter(None, found)))
    return FittedModel(cohort, predictor, parts, censoring_model, warnings)
