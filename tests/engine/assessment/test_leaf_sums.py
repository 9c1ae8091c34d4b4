from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.assessment import CensoringModel
from engine.assessment.tuning.rank_score import RankScore
from engine.cpm.guide_fitting import fit_guide
from engine.data.cohort import prepare_cohort
from engine.data.observations import observe
from engine.data.parameters import Parameters
from tests.engine.samples import CATEGORICAL, OUTCOME_KINDS, smooth

DESIGNS = {
    "rows": {},
    "visits": {"groups": np.arange(700) ** 2 // 3000},
    "weights": {"groups": np.arange(700) // 2, "weights": 1.0 + np.arange(700) % 7 * 20},
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", OUTCOME_KINDS)
@pytest.mark.parametrize(
    "settings",
    [{"min_samples_leaf": 1}, {"min_samples_leaf": 40, "honest": True}, {"bootstrap": True}],
)
def test_sums_by_leaf_give_the_losses_of_the_out_of_bag_predictions(design, kind, settings):
    (X, y, _), given = smooth(0, 700), DESIGNS[design]
    observed = observe(*OUTCOME_KINDS[kind](y, np.random.default_rng(0)), given.get("groups"))
    observed = observed.with_weights(given["weights"]) if "weights" in given else observed
    cohort = prepare_cohort(X, observed, CATEGORICAL)
    fit = fit_guide(cohort)
    score = replace(RankScore.on(cohort, CensoringModel(cohort, 1), fit), n_trees=4)
    by_rows = replace(score, leaf_sums={False: None, True: None})
    assert score.leaf_sums[True]
    for guide in ("none", "additive"):
        parameters = Parameters(guide=guide, **settings)
        found, expected = (
            each.of_forest(cohort, parameters, fit).losses for each in (score, by_rows)
        )
        assert_allclose(found, expected, atol=1e-9)
