"""The score that tuning minimises: the CRPS on the scale of the outcome's ranks, on held-out rows.

No increasing transformation of the outcome changes it. It is summed as Brier scores at some cuts,
with IPCW weights, so it is proper under censoring.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from engine.assessment.imputation import impute
from engine.assessment.ipcw import CensoringModel
from engine.assessment.row_scores import crps
from engine.assessment.tuning.leaf_sums import LeafSums
from engine.cpm.guide_fitting import GuideFit
from engine.cpm.links import inverse_links
from engine.data.cohort import Cohort, plan_sampling, subset
from engine.data.outcome import Outcome
from engine.data.parameters import Parameters
from engine.data.sampling import assign_folds
from engine.growing.whole_forest import grow_forest
from engine.kernels.dtypes import Booleans, Floats, Integers, freeze
from engine.predicting.conditioning import given_entry
from engine.predicting.distributions import Distributions
from engine.predicting.loading import load_unwrapped
from engine.predicting.training_rows import OutOfBag

_MAX_ROWS, _MAX_ROWS_OF_A_GRID = 12_000, 3000
_MAX_CUTS = 64
_FOLDS = 5
_TREES, _ROWS_TIMES_TREES = (
    50,
    150_000,
)  # More rows need fewer trees for the same Monte Carlo error.
_MIN_TREES_OUT_OF_BAG = 4.5
_PILOT_LEAF_SIZE, _PILOT_SEED = 40, 1 << 40

Blocks = Iterator[tuple[slice | Integers, Outcome, Distributions]]
"""Which of the scored rows each block is, the results of its forest, and its predictions."""


class Trial(NamedTuple):
    """One candidate's held-out losses and errors."""

    losses: Floats  # (rows,)
    errors: NDArray[np.float32]  # (2, rows, cuts) of two small forests, whose noise is independent


@dataclass(frozen=True, eq=False)
class RankScore:
    """The rank CRPS. All candidates share their samples and scored rows, so noise cancels."""

    rows: Integers
    cuts: Integers  # the results that they follow
    is_under: Booleans  # (rows, cuts)
    weights: Floats  # (rows, cuts) IPCW and case weights, times the widths of the cuts
    n_trees: int  # in each of a candidate's two forests
    leaf_sums: dict[bool, LeafSums | None]  # by whether the forest is guided

    @classmethod
    def on(
        cls,
        cohort: Cohort,
        censoring_model: CensoringModel,
        fit: GuideFit | None = None,
        *,
        is_grid: bool = False,
    ) -> Self:
        """Choose the rows and the cuts."""
        if cohort.observations.is_interval_censored:
            censoring_model = censoring_model.given(_imputed_by_pilot(cohort, fit))
        n_rows, masses = len(cohort.keys), cohort.estimator.marginal_masses()
        # A start/stop row holds only a part of a patient's follow-up, so more of them are scored.
        rows_each = min(n_rows / cohort.n_patients, 4) if len(cohort.outcome.entries) else 1
        rows = evenly_spaced(
            n_rows, int(rows_each * (_MAX_ROWS_OF_A_GRID if is_grid else _MAX_ROWS))
        )
        n_trees = min(_TREES, math.ceil(_ROWS_TIMES_TREES * rows_each / len(rows)))
        with_mass = np.flatnonzero(masses)
        midranks = _midranks(masses[with_mass])
        cuts, widths = with_mass[:-1], np.diff(midranks)
        if len(cuts) > _MAX_CUTS:
            edges, width = np.linspace(midranks[0], midranks[-1], _MAX_CUTS + 1, retstep=True)
            crossed = np.searchsorted(midranks, edges[:-1] + width / 2) - 1
            cuts, counts = np.unique(cuts[crossed], return_counts=True)
            widths = counts * width
        thresholds = cohort.outcome.thresholds_after(cuts)
        is_under, weights, *_ = censoring_model.events(cohort.given_index[rows], *thresholds)
        weights = weights * _case_weights(cohort, rows)[:, None] * widths
        leaf_sums = {
            False: LeafSums.unguided(cohort, rows, cuts),
            True: LeafSums.guided(cohort, rows, fit, _intercepts_at(fit, cuts)) if fit else None,
        }
        return cls(rows, cuts, is_under, weights, n_trees, leaf_sums)

    def of_forest(self, cohort: Cohort, parameters: Parameters, fit: GuideFit | None) -> Trial:
        """The losses of a forest, found with fewer trees than it would have.

        Few trees add noise, most of all with small leaves. So two small forests are grown. The
        product of their errors has none of that noise, and their difference shows how much to add
        back for the full number of trees.
        """
        plan = plan_sampling(cohort, parameters)
        if not plan.has_out_of_bag:
            few = replace(parameters, n_estimators=min(parameters.n_estimators, 2 * _TREES))
            errors = self._errors(cohort, _across_folds(cohort, few, self.rows))
            return Trial(self.losses(errors, errors), np.array([errors, errors], np.float32))
        n_trees = min(
            max(self.n_trees, math.ceil(_MIN_TREES_OUT_OF_BAG / plan.out_of_bag_share)), _TREES
        )
        half = replace(parameters, n_estimators=n_trees)
        halves = half, replace(half, random_state=half.random_state ^ 1)
        one, other = (self._out_of_bag_errors(cohort, half, fit) for half in halves)
        between = self.losses(one, other)
        noise = (self.losses(one, one) + self.losses(other, other)) / 2 - between
        noise *= n_trees * plan.out_of_bag_share / parameters.n_estimators
        return Trial(between + noise, np.array([one, other], np.float32))

    def between(self, one: Trial, other: Trial) -> Floats:
        """(rows,): the cross term of a blend's loss, from the product of two forests' errors."""
        return np.asarray(np.mean([*map(self.losses, one.errors, other.errors[::-1])], axis=0))

    def of_guide(self, cohort: Cohort, fit: GuideFit) -> Floats:
        """(rows,): the losses of the guide by itself, each row's patient left out."""
        mu = fit.held_out_linear_predictor(cohort.keys[self.rows], self.rows)
        cdf = inverse_links(fit.guide.link[0], _intercepts_at(fit, self.cuts) - mu[:, None])
        if len(fit.guide.entry):
            at_entry = fit.guide.entry[self.rows, None]
            cdf = ((cdf - at_entry) / (1 - at_entry)).clip(min=0)
        errors = cdf - self.is_under
        return self.losses(errors, errors)

    def losses(self, one: NDArray[np.floating], other: NDArray[np.floating]) -> Floats:
        """(rows,): the product of two errors at the cuts, weighted and integrated."""
        return np.asarray(np.einsum("rc,rc,rc->r", one, other, self.weights))

    def _out_of_bag_errors(
        self, cohort: Cohort, parameters: Parameters, fit: GuideFit | None
    ) -> Floats:
        fit = fit if parameters.is_guided else None
        if leaf_sums := self.leaf_sums[parameters.is_guided]:
            trees = grow_forest(cohort, parameters, n_jobs=1, fit=fit).trees
            errors = leaf_sums.cdfs(trees, plan_sampling(cohort, parameters))
            errors -= self.is_under
            errors[np.isnan(errors[:, :1]).any(axis=1)] = 0
            return errors
        fit = self._only_at_cuts(fit) if fit and not len(fit.guide.entry) else fit
        return self._errors(cohort, _out_of_bag(cohort, parameters, fit, self.rows))

    def _errors(self, cohort: Cohort, blocks: Blocks) -> Floats:
        """(rows, cuts): the errors of the CDF. They are zero for a row that is in every bag."""
        errors = np.zeros(self.weights.shape)
        values, is_strict = cohort.outcome.thresholds_after(self.cuts)
        for at, _, predicted in blocks:
            entries = cohort.observed(self.rows[at]).entries
            cdf = given_entry(predicted, entries).cdf_bounds(values, is_strict).mean(axis=-1)
            errors[at] = (cdf - self.is_under[at]) * ~predicted.is_empty[:, None]
        return errors

    def _only_at_cuts(self, fit: GuideFit) -> GuideFit:
        """Restrict the guide's support to the cuts, so that it predicts faster."""
        support = np.append(self.cuts, fit.guide.support[-1]).astype(np.uint32)
        intercepts = _intercepts_at(fit, self.cuts)
        guide = fit.guide._replace(support=support, support_ends=support, intercepts=intercepts)
        freeze(*guide)
        return replace(fit, guide=guide)


def exact_rank_crps(cohort: Cohort, parameters: Parameters, rows: Integers) -> Floats:
    """(rows,): the exact rank CRPS of this forest, for results that are totally ordered."""
    outcome = cohort.outcome
    if plan_sampling(cohort, parameters).has_out_of_bag:
        blocks = _out_of_bag(cohort, parameters, None, rows)
    else:
        blocks = _across_folds(cohort, parameters, rows)
    midranks, losses = _midranks(cohort.estimator.marginal_masses()), np.empty(len(rows))
    for at, grown_on, predicted in blocks:
        positions = midranks[outcome.cuts_after(grown_on.distinct) - 1]
        losses[at] = crps(predicted, positions, midranks[outcome.result_of_row[rows[at]]])
    return np.nan_to_num(losses) * _case_weights(cohort, rows)


def evenly_spaced(n_rows: int, most: int) -> Integers:
    """Some rows, spread evenly over the order of the results."""
    return np.linspace(0, n_rows - 1, min(n_rows, most)).round().astype(np.int64)


def _intercepts_at(fit: GuideFit, cuts: Integers) -> Floats:
    support = np.searchsorted(fit.guide.support, cuts, "right") - 1
    return fit.guide.intercepts.take(support, mode="clip")


def _case_weights(cohort: Cohort, rows: Integers) -> Floats:
    return cohort.outcome.weights[rows] if len(cohort.outcome.weights) else np.ones(len(rows))


def _imputed_by_pilot(cohort: Cohort, fit: GuideFit | None) -> Floats:
    """Impute interval-censored results out of bag, by a pilot forest that is no candidate."""
    guide = "additive" if fit else "none"
    pilot = Parameters(
        2 * _TREES, "wilcoxon", 0.6, _PILOT_LEAF_SIZE, random_state=_PILOT_SEED, guide=guide
    )
    rows, observed = cohort.row_of_given, cohort.observations
    blocks = _out_of_bag(cohort, pilot, fit, rows)
    return np.concatenate([impute(predicted, observed[at]) for at, _, predicted in blocks])


def _midranks(masses: Floats) -> Floats:
    return np.asarray(np.cumsum(masses) - masses / 2)


def _out_of_bag(
    cohort: Cohort, parameters: Parameters, fit: GuideFit | None, rows: Integers
) -> Blocks:
    predictor = load_unwrapped(grow_forest(cohort, parameters, n_jobs=1, fit=fit))
    out_of_bag, size = OutOfBag(cohort, parameters, fit), predictor.block_size
    for block in (slice(start, start + size) for start in range(0, len(rows), size)):
        arguments = out_of_bag[cohort.given_index[rows[block]]]
        yield block, cohort.outcome, predictor.distributions(*arguments)


def _across_folds(cohort: Cohort, parameters: Parameters, rows: Integers) -> Blocks:
    """Predict by cross-validation, for a single tree or a forest with no rows out of bag."""
    n_folds = min(_FOLDS, cohort.n_patients)
    folds = assign_folds(cohort.patient_of_row, n_folds, parameters.random_state)
    for fold in range(n_folds):
        others, held = subset(cohort, folds != fold), np.flatnonzero(folds[rows] == fold)
        forest = grow_forest(others, replace(parameters, max_samples=1.0), n_jobs=1)
        predictor = load_unwrapped(forest)
        for start in range(0, len(held), predictor.block_size):
            at = held[start : start + predictor.block_size]
            yield at, others.outcome, predictor.distributions(cohort.keys[rows[at]])
