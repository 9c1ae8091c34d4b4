"""Competing risks: a model for each cause-specific hazard, joined as by Aalen and Johansen (1978).

At each time, cause k has the hazard h_k = dF_k / (1 - F_k just before), where F_k is its model's
CDF with the other causes as censoring. Its cumulative incidence rises by h_k times the probability
of no event just before. The results are pairs of a time and a cause, so one distribution holds all.
"""

from collections.abc import Sequence

import numpy as np

from engine.data.estimators import estimator_for
from engine.data.observations import EXACT
from engine.data.outcome import Outcome
from engine.kernels.compiling import kernel
from engine.kernels.dtypes import Floats, Integers
from engine.model.stored_forest import StoredForest
from engine.predicting.corrections import sparse_weights
from engine.predicting.distributions import Distributions, Steps
from engine.predicting.predictor import Predictor
from engine.predicting.weights import NOBODY, LeftOut

_NO_SURVIVAL = 1e-12


class CompetingRisksPredictor(Predictor):
    """Predicts the time of the first event, and its cause."""

    trees_predict_alone = False
    why_no_weights = "Each cause has a forest of its own, so there are no common forest weights."
    why_no_intervals = "Confidence intervals are not available for competing risks."

    def __init__(self, forest: StoredForest, by_cause: Sequence[Predictor]) -> None:
        outcome, self._by_cause = forest.outcome, by_cause
        targets = [_targets(outcome, k, p.forest.outcome) for k, p in enumerate(by_cause, 1)]
        results = _reachable(outcome, by_cause, targets)
        self.dense_cells = len(results)
        super().__init__(forest, max(len(results), *(p.cells_per_row for p in by_cause)))
        self._results, self._times = results.astype(np.uint32), outcome.values[results]
        self._targets = [results.searchsorted(of_cause) for of_cause in targets]
        hazards, causes = _marginal_hazards(outcome)[results], outcome.causes[results]
        self._marginal = [hazards * (causes == k + 1) for k in range(len(by_cause))]
        self._is_listed = (results == results[-1]) & ~outcome.distinct.is_exact[results]

    def distributions(self, keys: Integers, left_out: LeftOut = NOBODY) -> Distributions:
        """The distributions of one block of rows."""
        outcome, left_outs = self.forest.outcome, left_out.by_cause or [NOBODY] * len(self._targets)
        parts = [p.distributions(keys, o) for p, o in zip(self._by_cause, left_outs, strict=True)]
        hazards = np.zeros((len(keys), len(self._results)))
        for part, targets, marginal in zip(parts, self._targets, self._marginal, strict=True):
            _add_hazards(part.steps, targets, marginal, hazards)
        _to_masses(self._times, hazards)
        neighbours = np.min([part.weights.effective_neighbours for part in parts], axis=0)
        block = self.from_weights(
            sparse_weights(hazards, self._results, self._is_listed, neighbours)
        )
        if len(outcome.entries):
            block.set_neighbours(parts[0].neighbours)
        return block

    def training_tail_masses(self, cut: int, *, is_upper: bool) -> Floats:
        """(training rows,): roughly, and in no order, their probabilities of a time past a cut."""
        time = self.forest.outcome.values.take([cut], mode="clip")
        by_cause = [
            np.sort(
                p.training_tail_masses(p.forest.outcome.cuts_at(time, True)[0], is_upper=is_upper)
            )
            for p in self._by_cause
        ]
        return np.asarray(np.min(by_cause, axis=0) if is_upper else np.sum(by_cause, axis=0))


def _targets(outcome: Outcome, cause: int, own: Outcome) -> Integers:
    """For each result of one cause's model: the same event, or the first after a censored time."""
    targets = np.searchsorted(outcome.values, own.values, "right")
    targets[own.distinct.is_exact] = np.flatnonzero(
        (outcome.causes == cause) & outcome.distinct.is_exact
    )
    return targets


def _reachable(
    outcome: Outcome, by_cause: Sequence[Predictor], targets: list[Integers]
) -> Integers:
    """The results that can have mass. With guides they are few, however many times there are."""
    is_reached = np.zeros(len(outcome.values), bool)
    for predictor, of_cause in zip(by_cause, targets, strict=True):
        own = np.s_[:] if predictor.support is None else predictor.support
        reached, is_exact = of_cause[own], predictor.forest.outcome.distinct.is_exact[own]
        is_reached[reached[is_exact]] = True
        is_reached[reached[~is_exact].min(initial=len(is_reached) - 1) :] = True
    return np.flatnonzero(is_reached)


def _marginal_hazards(outcome: Outcome) -> Floats:
    masses = estimator_for(outcome).marginal_masses()
    before = np.cumsum(masses[::-1])[::-1][outcome.values.searchsorted(outcome.values)]
    return np.asarray(masses / before.clip(min=_NO_SURVIVAL))


@kernel
def _add_hazards(steps: Steps, targets: Integers, marginal: Floats, hazards: Floats) -> None:
    """Write one cause's hazards. After a row's last neighbour, they are the marginal ones."""
    for row in range(len(hazards)):
        before, last = 0.0, steps.starts[row + 1] - 1
        for k in range(steps.starts[row], last + 1):
            result = steps.results[k]
            if steps.censoring[result] == EXACT:
                if 1 - before > _NO_SURVIVAL:
                    hazards[row, targets[result]] = (steps.cumulative[k] - before) / (1 - before)
            elif k == last:  # An earlier censored time is a step of height zero.
                for later in range(targets[result], len(marginal)):
                    hazards[row, later] += marginal[later]
            before = steps.cumulative[k]


@kernel
def _to_masses(times: Floats, hazards: Floats) -> None:
    """Turn hazards into masses, in place. Those of one time are scaled to sum to at most one."""
    for row in range(len(hazards)):
        of_row, survival, first, total = hazards[row], 1.0, 0, 0.0
        for result in range(len(times)):
            total += of_row[result]
            if result + 1 == len(times) or times[result + 1] > times[result]:
                if total > 0:
                    for tied in range(first, result + 1):
                        of_row[tied] *= survival / max(total, 1.0)
                    survival *= 1 - min(total, 1.0)
                first, total = result + 1, 0.0
        of_row[-1] += survival
