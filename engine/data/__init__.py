"""What a forest learns from: the cohort, its features and outcome, sampling, and parameters."""

from engine.data.cohort import Cohort, plan_sampling, prepare_cohort
from engine.data.features import distinct_rows, to_keys
from engine.data.outcome import ABOVE, BELOW, EXACT, Outcome, Results, results_up_to, sort_outcome
from engine.data.parameters import (
    GUIDES,
    LINKS,
    RANK_CRITERIA,
    SINGLE_TREE,
    SIZES,
    Parameters,
    SearchSpace,
)
from engine.data.sampling import number_patients

__all__ = [
    "ABOVE",
    "BELOW",
    "EXACT",
    "GUIDES",
    "LINKS",
    "RANK_CRITERIA",
    "SINGLE_TREE",
    "SIZES",
    "Cohort",
    "Outcome",
    "Parameters",
    "Results",
    "SearchSpace",
    "distinct_rows",
    "number_patients",
    "plan_sampling",
    "prepare_cohort",
    "results_up_to",
    "sort_outcome",
    "to_keys",
]
