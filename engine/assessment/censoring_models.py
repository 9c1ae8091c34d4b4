"""The choice of a censoring model, and those for late entry and for interval-censored results."""

from dataclasses import replace

import numpy as np

from engine.assessment.imputation import impute_marginally
from engine.assessment.ipcw import CensoringModel, Events
from engine.data.cohort import Cohort, prepare_cohort, with_outcome
from engine.data.observations import Observations
from engine.kernels.dtypes import Booleans, Floats, Integers
from engine.predicting.censoring_forests import CensoringForests


def censoring_model_for(
    cohort: Cohort, n_jobs: int | None, *, is_conditional: bool = True
) -> CensoringModel:
    """The model that suits how a cohort was observed."""
    if cohort.observations.is_interval_censored:
        return _Imputed(cohort, n_jobs, impute_marginally(cohort))
    if cohort.observations.entries is not None:
        return _SinceEntry(cohort, n_jobs)
    return CensoringModel(cohort, n_jobs, is_conditional=is_conditional)


class _Imputed(CensoringModel):
    """Draws a result inside each interval. Others stay right-censored at their last inspection."""

    def __init__(self, cohort: Cohort, n_jobs: int | None, imputed: Floats) -> None:
        lower, upper = imputed.T.copy()
        observed = replace(
            cohort.observations, lower=lower, upper=upper, is_interval_censored=False
        )
        super().__init__(with_outcome(cohort, observed), n_jobs)
        self._recorded, self.intervals = cohort, cohort.observations

    @property
    def forests(self) -> CensoringForests:
        """There are none for new patients."""
        return CensoringForests({})

    def given(self, imputed: Floats) -> CensoringModel:
        """The model for one predictor's draws, in place of those from the marginal distribution."""
        return _Imputed(self._recorded, self._n_jobs, imputed)


class _SinceEntry(CensoringModel):
    """Models censoring by the time since entry, with the entry time as one more feature."""

    def __init__(self, cohort: Cohort, n_jobs: int | None) -> None:
        observed, self._late_cohort = cohort.observations, cohort
        self._entries = entries = np.asarray(observed.entries).clip(min=0)
        since = replace(
            observed, lower=observed.lower - entries, upper=observed.upper - entries, entries=None
        )
        X = np.column_stack([cohort.codes.by_row[cohort.row_of_given], entries])
        categorical = np.flatnonzero(cohort.features.is_categorical).tolist()
        super().__init__(prepare_cohort(X, since, categorical), n_jobs)

    @property
    def forests(self) -> CensoringForests:
        """There are none for new patients."""
        return CensoringForests({})

    @property
    def observations(self) -> Observations:
        """The results on their original clock."""
        return self._late_cohort.observations

    def product_limit(self, values: Floats) -> tuple[Floats, Floats]:
        """The product-limit estimate of the CDF at some values, and at each row's entry."""
        cohort = self._late_cohort
        cdf = np.append(0, cohort.estimator.marginal_masses().cumsum())
        at_entry = cdf[cohort.outcome.cuts_at(np.asarray(self.observations.entries), False), None]
        return cdf[cohort.outcome.cuts_at(values, False)], at_entry

    def distinct_rows(self) -> tuple[Integers, Integers]:
        """All rows, since each has its own entry."""
        return np.arange(len(self._entries)), np.arange(len(self._entries))

    def events(
        self,
        given: Integers,
        values: Floats,
        is_strict: Booleans | bool,
        uppers: Floats | None = None,
    ) -> Events:
        """As for any model, but a row says nothing of the times up to its entry."""
        entries = self._entries[given, None]
        found = super().events(
            given, values - entries, is_strict, None if uppers is None else uppers - entries
        )
        has_entered = (values if uppers is None else uppers) > np.asarray(
            self.observations.entries
        )[given, None]
        return found._replace(
            weights=found.weights * has_entered, is_covered=found.is_covered & has_entered
        )
