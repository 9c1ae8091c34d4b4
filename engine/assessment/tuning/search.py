"""Choosing the guide, the criterion, `max_features` and `min_samples_leaf` out of bag."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.assessment.censoring_models import censoring_model_for
from engine.assessment.ipcw import CensoringModel
from engine.assessment.tuning.candidates import Candidates, Setting, is_plain_grid
from engine.assessment.tuning.choice import choose, guide_clearly_helps, mix
from engine.assessment.tuning.rank_score import RankScore, Trial, evenly_spaced, exact_rank_crps
from engine.cpm.guide_fitting import GuideFit, fit_guide
from engine.data.cohort import Cohort, plan_sampling, subset
from engine.data.parameters import BLEND_KEYS, Parameters, SearchSpace
from engine.errors import ForestError, GuideError
from engine.growing.whole_forest import guide_for
from engine.kernels.parallel import Progress, run_tasks
from engine.warnings import ForestWarning

_TREES_IN_A_GRID = (100, 200)
_TYPICAL_STEPS = 13
_MAX_ROWS = 100_000
_MAX_ROWS_TIMES_TREES = 10**8  # Such a forest takes about half a gigabyte.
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
    fit = guide_for(cohort, base, n_jobs)
    if not space.is_tuned:
        return Tuning(base, fit, {})
    if "additive" in candidates and not fit:
        try:
            fit = fit_guide(cohort, n_jobs)
        except GuideError as error:
            warning = ForestWarning("no_guide", f"{error} Tuning went on without it.")
            del candidates["additive"]

    # A guide that finds no effect would only smooth Turnbull's estimate, which no score can check.
    is_idle = fit and cohort.observations.is_interval_censored and fit.mu.std() < _NO_EFFECT
    if is_idle and len(candidates) > 1:
        fit = None
        del candidates["additive"]
    censoring_model = censoring_model or censoring_model_for(cohort, n_jobs)
    sample, sample_fit = _bounded_sample(cohort, space, fit, n_jobs)
    of_sample = censoring_model if sample is cohort else censoring_model_for(sample, n_jobs)
    score = RankScore.on(sample, of_sample, sample_fit, is_grid=is_plain_grid(space))
    trial = partial(_run_trial, space, score, sample_fit, len(cohort.keys))
    task = partial(run_tasks, trial, sample, n_jobs=n_jobs)
    trials = _search([*candidates.values()], task, expected_steps(cohort, space), progress)
    losses = {setting: trial.losses for setting, trial in trials.items()}
    scores = {setting: float(losses[setting].mean()) for setting in sorted(losses)}

    plain, patients = candidates.get("none"), sample.patient_of_row[score.rows]
    simplest = plain.simplest if plain and plain.is_local_search else None
    # Under a high detection limit, a guide has a number where the paper's forest has a bound. No
    # score can check that number, so there the guide must be significantly better.
    has_both = len({setting.guide for setting in losses}) > 1
    needs_evidence = has_both and censoring_model.forests.has_lower_limits
    if needs_evidence and not guide_clearly_helps(losses, patients):
        losses = {setting: loss for setting, loss in losses.items() if setting.guide == "none"}
    chosen = choose(losses, simplest, patients)
    parameters, chosen_score = (
        _with_enough_trees(chosen.applied_to(base), space, len(cohort.keys)),
        scores[chosen],
    )
    best = {s.guide: s for s in sorted(losses, key=scores.__getitem__, reverse=True)}
    may_blend = space.may_blend and not base.honest and len(best) > 1
    if may_blend and simplest and chosen != simplest:
        guided, other = best["additive"], best["none"]
        between = score.between(trials[guided], trials[other])
        if mixture := mix(losses[guided], losses[other], between, patients):
            chosen, chosen_score = guided, mixture.score
            parameters = _blended(guided, other, mixture.share, space, len(cohort.keys))
    guide_alone = float(score.of_guide(sample, sample_fit).mean()) if sample_fit else None
    fit = fit if parameters.is_guided else None
    return Tuning(parameters, fit, scores, chosen, chosen_score, guide_alone, warning)


def _bounded_sample(
    cohort: Cohort, space: SearchSpace, fit: GuideFit | None, n_jobs: int | None
) -> tuple[Cohort, GuideFit | None]:
    """The rows that candidates grow on, and the guide of those rows."""
    if len(cohort.keys) > _MAX_ROWS and not is_plain_grid(space):
        is_kept = np.zeros(len(cohort.keys), bool)
        is_kept[evenly_spaced(len(is_kept), _MAX_ROWS)] = True
        with suppress(ForestError):  # The sample may lack what a guide or an estimator needs.
            sample = subset(cohort, is_kept)
            return sample, fit and fit_guide(sample, n_jobs)
    return cohort, fit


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
    space: SearchSpace,
    score: RankScore,
    fit: GuideFit | None,
    n_rows: int,
    cohort: Cohort,
    setting: Setting,
) -> Trial:
    """Score a setting for ``n_rows`` rows on a cohort that may be a sample of them."""
    base = space.parameters
    trial = _with_enough_trees(setting.applied_to(base).with_ecdf_leaves(), space, n_rows)
    # With two features that matter, the best leaf size grows as the square root of the rows.
    leaf_size = math.ceil(setting.min_samples_leaf * math.sqrt(len(cohort.keys) / n_rows))
    trial = replace(trial, min_samples_leaf=leaf_size)
    if is_plain_grid(space) and not cohort.estimator.redistributes_weight:
        n_trees, rows = int(np.clip(base.n_estimators // 5, *_TREES_IN_A_GRID)), score.rows
        if not plan_sampling(cohort, base).has_out_of_bag:
            n_trees, rows = min(n_trees, base.n_estimators), np.arange(len(cohort.keys))
        losses = exact_rank_crps(cohort, replace(trial, n_estimators=n_trees), rows)
        return Trial(losses, np.empty(0, np.float32))
    try:
        return score.of_forest(cohort, trial, fit)
    except GuideError:  # Without bags, each fold fits a guide of its own.
        if base.is_guided:
            raise
        return Trial(np.full(1, np.inf), np.empty(0, np.float32))


def _blended(
    guided: Setting, plain: Setting, share: float, space: SearchSpace, n_rows: int
) -> Parameters:
    parameters = _with_enough_trees(guided.applied_to(space.parameters), space, n_rows)
    unguided = _with_enough_trees(plain.applied_to(space.parameters), space, n_rows, is_part=True)
    blend = {"share": share, **{key: getattr(unguided, key) for key in BLEND_KEYS}}
    return replace(parameters, blend=blend)


def _with_enough_trees(
    parameters: Parameters, space: SearchSpace, n_rows: int, *, is_part: bool = False
) -> Parameters:
    """Set the number of trees. Those with large leaves are slow to predict and vary little."""
    if not space.may_grow_fewer_trees or parameters.honest or is_plain_grid(space):
        return parameters
    n_trees = parameters.n_estimators
    if parameters.is_guided or is_part:
        by_size = _GUIDED_TREES_TIMES_LEAF_SIZE // parameters.min_samples_leaf
        n_trees = int(np.clip(by_size, *_GUIDED_TREES))
    affordable = max(_MAX_ROWS_TIMES_TREES // n_rows, _GUIDED_TREES[0])
    return replace(parameters, n_estimators=min(n_trees, affordable))
