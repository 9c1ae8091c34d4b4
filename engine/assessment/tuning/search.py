"""Choosing the guide, the criterion, `max_features` and `min_samples_leaf` out of bag."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.assessment.censoring_models import censoring_model_for
from engine.assessment.ipcw import CensoringModel
from engine.assessment.tuning.candidates import Candidates, Setting, is_plain_grid
from engine.assessment.tuning.choice import choose, guide_clearly_helps, mix
from engine.assessment.tuning.rank_score import RankScore, Trial, exact_rank_crps
from engine.cpm.guide_fitting import GuideFit, fit_guide
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import BLEND_KEYS, Parameters, SearchSpace
from engine.errors import GuideError
from engine.growing.whole_forest import guide_for
from engine.kernels.parallel import Progress, run_tasks
from engine.warnings import ForestWarning

_TREES_IN_A_GRID = (100, 200)
_TYPICAL_STEPS = 13
_NO_EFFECT = 0.12  # the linear predictor's standard deviation
_GUIDED_TREES = (60, 500)
_GUIDED_TREES_TIMES_LEAF_SIZE = 12_000


class Tuning(NamedTuple):
    """The result of tuning: the chosen parameters, and the scores of all candidates."""

    parameters: Parameters
    fit: GuideFit | None  # the guide, if the parameters have one
    scores: dict[Setting, float]
    chosen: Setting | None = None
    chosen_score: float | None = None  # the blend's, if there is one
    guide_alone: float | None = None
    warning: ForestWarning | None = None  # why the guide was dropped


def expected_steps(cohort: Cohort, space: SearchSpace) -> int:
    """How many steps `tune` reports. It is about the number of candidates."""
    sizes = ((len(c.all()), c.is_local_search) for c in _candidates(cohort, space).values())
    return sum(min(size, _TYPICAL_STEPS) if is_local else size for size, is_local in sizes)


def tune(
    cohort: Cohort,
    space: SearchSpace,
    n_jobs: int | None,
    progress: Progress | None = None,
    censoring_model: CensoringModel | None = None,
) -> Tuning:
    """Search the candidates. An optional guide is dropped if it cannot be fitted."""
    base, candidates, warning = space.parameters, _candidates(cohort, space), None
    fit = guide_for(cohort, base)
    if not space.is_tuned:
        return Tuning(base, fit, {})
    if "additive" in candidates and not fit:
        try:
            fit = fit_guide(cohort)
        except GuideError as error:
            warning = ForestWarning("no_guide", f"{error} Tuning went on without it.")
            del candidates["additive"]

    # A guide that finds no effect would only smooth Turnbull's estimate, which no score can check.
    is_idle = fit and cohort.observations.is_interval_censored and fit.mu.std() < _NO_EFFECT
    if is_idle and len(candidates) > 1:
        fit = None
        del candidates["additive"]
    censoring_model = censoring_model or censoring_model_for(cohort, n_jobs)
    score = RankScore.on(cohort, censoring_model, fit)
    task = partial(run_tasks, partial(_run_trial, space, score, fit), cohort, n_jobs=n_jobs)
    trials = _search([*candidates.values()], task, expected_steps(cohort, space), progress)
    losses = {setting: trial.losses for setting, trial in trials.items()}
    scores = {setting: float(losses[setting].mean()) for setting in sorted(losses)}

    plain, patients = candidates.get("none"), cohort.patient_of_row[score.rows]
    simplest = plain.simplest if plain and plain.is_local_search else None
    # Under a high detection limit, a guide has a number where the paper's forest has a bound. No
    # score can check that number, so there the guide must be significantly better.
    has_both = len({setting.guide for setting in losses}) > 1
    needs_evidence = has_both and censoring_model.forests.has_lower_limits
    if needs_evidence and not guide_clearly_helps(losses, patients):
        losses = {setting: loss for setting, loss in losses.items() if setting.guide == "none"}
    chosen = choose(losses, simplest, patients)
    parameters, chosen_score = _with_enough_trees(chosen.applied_to(base), space), scores[chosen]
    best = {s.guide: s for s in sorted(losses, key=scores.__getitem__, reverse=True)}
    may_blend = space.may_blend and not base.honest and len(best) > 1
    if may_blend and simplest and chosen != simplest:
        guided, other = best["additive"], best["none"]
        between = score.between(trials[guided], trials[other])
        if mixture := mix(losses[guided], losses[other], between, patients):
            chosen, chosen_score = guided, mixture.score
            parameters = _blended(guided, other, mixture.share, space)
    guide_alone = float(score.of_guide(cohort, fit).mean()) if fit else None
    fit = fit if parameters.is_guided else None
    return Tuning(parameters, fit, scores, chosen, chosen_score, guide_alone, warning)


def _search(
    candidates: list[Candidates],
    task: Callable[[list[Setting]], Iterator[Trial]],
    n_steps: int,
    progress: Progress | None,
) -> dict[Setting, Trial]:
    """Search the candidates of all guides side by side. Return the trials that succeeded."""
    trials: dict[Setting, Trial] = {}
    scores: dict[Setting, float] = {}
    while settings := [setting for group in candidates for setting in group.next(scores)]:
        for setting, trial in zip(settings, task(settings), strict=True):
            trials[setting], scores[setting] = trial, float(trial.losses.mean())
            if progress and len(scores) < n_steps:
                progress(1)
    if progress:
        progress(max(n_steps - len(scores), 1))
    return {setting: trial for setting, trial in trials.items() if scores[setting] < np.inf}


def _candidates(cohort: Cohort, space: SearchSpace) -> dict[str, Candidates]:
    guides = space.guide or [space.parameters.guide]
    return {guide: Candidates(cohort, space, guide) for guide in guides}


def _run_trial(
    space: SearchSpace, score: RankScore, fit: GuideFit | None, cohort: Cohort, setting: Setting
) -> Trial:
    base = space.parameters
    trial = _with_enough_trees(setting.applied_to(base).with_ecdf_leaves(), space)
    if is_plain_grid(space) and not cohort.estimator.redistributes_weight:
        n_trees, rows = int(np.clip(base.n_estimators // 5, *_TREES_IN_A_GRID)), score.rows
        if not plan_sampling(cohort, base).has_out_of_bag:
            n_trees, rows = min(n_trees, base.n_estimators), np.arange(len(cohort.keys))
        losses = exact_rank_crps(cohort, replace(trial, n_estimators=n_trees), rows)
        return Trial(losses, np.empty(0))
    try:
        return score.of_forest(cohort, trial, fit)
    except GuideError:  # Without bags, each fold fits a guide of its own.
        if base.is_guided:
            raise
        return Trial(np.full(1, np.inf), np.empty(0))


def _blended(guided: Setting, plain: Setting, share: float, space: SearchSpace) -> Parameters:
    parameters = _with_enough_trees(guided.applied_to(space.parameters), space)
    unguided = plain.applied_to(space.parameters)
    if space.may_grow_fewer_trees:
        unguided = replace(unguided, n_estimators=_enough_trees(unguided))
    blend = {"share": share, **{key: getattr(unguided, key) for key in BLEND_KEYS}}
    return replace(parameters, blend=blend)


def _with_enough_trees(parameters: Parameters, space: SearchSpace) -> Parameters:
    if space.may_grow_fewer_trees and parameters.is_guided and not parameters.honest:
        return replace(parameters, n_estimators=_enough_trees(parameters))
    return parameters


def _enough_trees(parameters: Parameters) -> int:
    """The number of trees. Those with large leaves are slow to predict and vary little."""
    n_trees = _GUIDED_TREES_TIMES_LEAF_SIZE // parameters.min_samples_leaf
    return int(np.clip(n_trees, *_GUIDED_TREES))
