"""Whether each row had a threshold's event, where limits hide that for some rows."""

from typing import NamedTuple

import numpy as np

from engine.assessment.censoring_model import CensoringModel
from engine.data.outcome import BELOW, EXACT, Results, results_up_to
from engine.kernels.dtypes import Booleans, Floats


class Events(NamedTuple):
    """One threshold, for each row of a cohort in the order given."""

    occurred: Floats  # 1 or 0: Y <= value, or Y < value
    weights: Floats  # 0 for a row that is not assessed
    is_covered: Booleans  # whether the row is assessed, or made up for by the weights of others
    n_undecided: int

    def take(self, is_kept: Booleans) -> "Events":
        """Some of the rows."""
        return Events(
            self.occurred[is_kept],
            self.weights[is_kept],
            self.is_covered[is_kept],
            self.n_undecided,
        )


def find_events(censoring_model: CensoringModel, value: float, is_strict: bool) -> Events:
    """The events at one threshold, and the weights under which they can be assessed."""
    last_included = Results(np.array([value]), np.array([BELOW if is_strict else EXACT], np.int8))
    cohort = censoring_model.cohort
    sides = censoring_model.sides(cohort.row_of_given, results_up_to(cohort.outcome, last_included))
    return Events(
        sides.is_under[:, 0].astype(np.float64),
        sides.weights[:, 0],
        sides.inverse_chances[:, 0] > 0,
        int(np.sum(~sides.is_told)),
    )
