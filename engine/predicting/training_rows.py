"""Training rows as the arguments of `Predictor.distributions`, in bag or out of bag."""

from collections.abc import Sequence

import numpy as np

from engine.cpm.guide_fitting import GuideFit
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters
from engine.data.sampling import in_bag_bits
from engine.kernels.dtypes import Integers, freeze
from engine.predicting.weights import NOBODY, LeftOut


class TrainingRows:
    """The rows in the caller's order, predicted by all trees as if they were new."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort, self._rows = cohort, cohort.row_of_given

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, block: slice | Integers) -> tuple[Integers, LeftOut]:
        rows = self._rows[block]
        return self.with_keys(rows, self.cohort.keys[rows])

    def with_keys(self, rows: Integers, keys: Integers) -> tuple[Integers, LeftOut]:
        """The arguments for rows in the cohort's order, as if they had these features."""
        return keys, NOBODY


class OutOfBag(TrainingRows):
    """The same rows, predicted only by the trees that did not grow on their patient."""

    def __init__(self, cohort: Cohort, parameters: Parameters, fit: GuideFit | None = None) -> None:
        super().__init__(cohort)
        self.parameters = parameters
        self._folds = fit.fold_of_row if fit else np.zeros(len(cohort.keys), np.int64)
        self._effects = fit.fold_effects if fit else NOBODY.effects
        self.plan = plan_sampling(cohort, parameters)
        freeze(self._effects)  # Pickling makes it writeable again.
        self._in_bag = in_bag_bits(self.plan, parameters.n_samples)
        self._by_patient = (
            np.argsort(cohort.patient_of_row).astype(np.uint32),
            np.append(0, np.bincount(cohort.patient_of_row).cumsum()),
        )

    def with_keys(self, rows: Integers, keys: Integers) -> tuple[Integers, LeftOut]:
        """The arguments for rows in the cohort's order, as if they had these features."""
        patients, folds = self.cohort.patient_of_row[rows], self._folds[rows]
        return keys, LeftOut(patients, *self._by_patient, self._in_bag, folds, self._effects)


class OutOfBagByCause(OutOfBag):
    """The same for competing risks, where each cause's forest has its own order of the rows."""

    def __init__(self, cohort: Cohort, by_cause: Sequence[OutOfBag]) -> None:
        super().__init__(cohort, by_cause[0].parameters)
        self._by_cause = [(own, own.cohort.row_of_given[cohort.given_index]) for own in by_cause]

    def with_keys(self, rows: Integers, keys: Integers) -> tuple[Integers, LeftOut]:
        """The arguments for rows in the cohort's order, as if they had these features."""
        by_cause = tuple(own.with_keys(its_rows[rows], keys)[1] for own, its_rows in self._by_cause)
        return keys, super().with_keys(rows, keys)[1]._replace(by_cause=by_cause)
