"""Choosing the guide, the criterion, `max_features` and `min_samples_leaf` out of bag."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from engine.assessment.rank_score import RankScore, exact_rank_crps
from engine.assessment.search_space import Setting, Space, is_plain_grid
from engine.cpm.guide_fitting import GuideFit, fit_guide
from engine.data.cohort import Cohort, plan_sampling
from engine.data.parameters import Parameters, Recipe
from engine.errors import GuideError
from engine.growing.whole_forest import guide_for
from engine.kernels.dtypes import Floats, Indices
from engine.kernels.parallel import Progress, run_tasks

_TREES_IN_A_GRID = (100, 200)
_USUAL_WALK = 13
_STANDARD_ERRORS_TO_BEAT_THE_GUIDE = 1.5
_STANDARD_ERRORS_TO_BEAT_THE_SIMPLEST = 2.5
_GUIDED_TREES = (100, 500)
_GUIDED_TREES_TIMES_LEAF_SIZE = 12_000


class Tuning(NamedTuple):
    """What was chosen, and why."""

    parameters: Parameters
    fit: GuideFit | None  # the guide, if the parameters have one
    scores: dict[Setting, float]
    chosen: Setting | None = None
    guide_alone: float | None = None
    why_no_guide: str | None = None


def expected_steps(cohort: Cohort, recipe: Recipe) -> int:
    """How many steps `tune` reports. It is about the number of candidates."""
    spaces = _spaces(cohort, recipe).values()
    return sum(min(len(s.all()), _USUAL_WALK) if s.is_walked else len(s.all()) for s in spaces)


def tune(
    cohort: Cohort, recipe: Recipe, n_jobs: int | None, progress: Progress | None = None
) -> Tuning:
    """Search the recipe's settings. A guide that is optional is dropped if it cannot be fitted."""
    base, spaces, why_no_guide = recipe.parameters, _spaces(cohort, recipe), None
    fit = guide_for(cohort, base)
    if not recipe.is_tuned:
        return Tuning(base, fit, {})
    if "additive" in spaces and not fit:
        try:
            fit = fit_guide(cohort)
        except GuideError as error:
            why_no_guide = str(error)
            del spaces["additive"]

    score = RankScore.on(cohort, n_jobs)
    losses: dict[Setting, Floats] = {}
    scores: dict[Setting, float] = {}
    n_steps = expected_steps(cohort, recipe)
    while settings := [setting for space in spaces.values() for setting in space.next(scores)]:
        answers = run_tasks(partial(_losses, recipe, score, fit), cohort, settings, n_jobs)
        for setting, own in zip(settings, answers, strict=True):
            losses[setting], scores[setting] = own, float(own.mean())
            if progress and len(scores) < n_steps:
                progress(1)
    if progress:
        progress(max(n_steps - len(scores), 1))

    plain = spaces.get("none")
    simplest = plain.simplest if plain and plain.is_walked else None
    chosen = _choose(losses, simplest, cohort.patient_of_row[score.rows])
    parameters = _with_enough_trees(chosen.applied_to(base), recipe)
    return Tuning(
        parameters,
        fit if parameters.is_guided else None,
        {setting: scores[setting] for setting in sorted(scores) if np.isfinite(scores[setting])},
        chosen,
        float(score.of_guide(cohort, fit).mean()) if fit else None,
        why_no_guide,
    )


def _spaces(cohort: Cohort, recipe: Recipe) -> dict[str, Space]:
    guides = recipe.guide or [recipe.parameters.guide]
    return {guide: Space(cohort, recipe, guide) for guide in guides}


def _losses(
    recipe: Recipe, score: RankScore, fit: GuideFit | None, cohort: Cohort, setting: Setting
) -> Floats:
    base = recipe.parameters
    trial = _with_enough_trees(setting.applied_to(base).with_plain_leaves(), recipe)
    if is_plain_grid(recipe) and cohort.outcome.is_ranked:
        n_trees, rows = int(np.clip(base.n_estimators // 5, *_TREES_IN_A_GRID)), score.rows
        if not plan_sampling(cohort, base).leaves_some_out:
            n_trees, rows = min(n_trees, base.n_estimators), np.arange(len(cohort.keys))
        return exact_rank_crps(cohort, replace(trial, n_estimators=n_trees), rows)
    try:
        return score.of_forest(cohort, trial, fit)
    except GuideError:  # Without bags, each fold fits a guide of its own.
        if base.is_guided:
            raise
        return np.full(len(score.rows), np.inf)


def _choose(losses: dict[Setting, Floats], simplest: Setting | None, patients: Indices) -> Setting:
    """The best setting, unless its lead could be luck.

    Between near equals, a guided forest is the safer on new data. And where no setting clearly
    beats the simplest, the features say too little to choose by.
    """

    def is_clearly_better(one: Setting, other: Setting, standard_errors: float) -> bool:
        gains = losses[other] - losses[one]
        by_patient = np.bincount(patients, gains - gains.mean())
        return bool(gains.sum() > standard_errors * np.sqrt(np.sum(by_patient**2)))

    ranked = sorted(losses, key=lambda setting: losses[setting].mean())
    best, guided = ranked[0], next((s for s in ranked if s.guide != "none"), None)
    if simplest and guided and ranked.index(simplest) < ranked.index(guided):
        guided = None
    if guided and np.isfinite(losses[guided]).all():
        is_beaten = is_clearly_better(best, guided, _STANDARD_ERRORS_TO_BEAT_THE_GUIDE)
        return best if is_beaten else guided
    if simplest and not is_clearly_better(best, simplest, _STANDARD_ERRORS_TO_BEAT_THE_SIMPLEST):
        return simplest
    return best


def _with_enough_trees(parameters: Parameters, recipe: Recipe) -> Parameters:
    """A guided tree with large leaves is costly to predict by, and varies little: few will do."""
    if not (recipe.may_grow_fewer_trees and parameters.is_guided) or parameters.honest:
        return parameters
    enough = _GUIDED_TREES_TIMES_LEAF_SIZE // parameters.min_samples_leaf
    return replace(parameters, n_estimators=int(np.clip(enough, *_GUIDED_TREES)))
