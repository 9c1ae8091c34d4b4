"""What a forest learns from: observations, features, the cohort, sampling, and parameters."""

from engine.data.cohort import Cohort, plan_sampling, prepare_cohort
from engine.data.copula import GRID_LEVELS, Copula, independent_copula
from engine.data.estimators import estimator_for
from engine.data.features import distinct_rows, hash_values, to_keys
from engine.data.follow_up import changing_features, has_recurrent_events, overlapping_rows
from engine.data.history import SUMMARIES, Landmarks, MixedModel, Series
from engine.data.observations import COMPARATORS, MAX_CAUSES, CensoredValues, Observations
from engine.data.outcome import Outcome
from engine.data.parameters import LINKS, RANK_CRITERIA, SINGLE_TREE, SIZES, Parameters, SearchSpace
from engine.data.sampling import number_patients, resample

__all__ = [
    "COMPARATORS",
    "GRID_LEVELS",
    "LINKS",
    "MAX_CAUSES",
    "RANK_CRITERIA",
    "SINGLE_TREE",
    "SIZES",
    "SUMMARIES",
    "CensoredValues",
    "Cohort",
    "Copula",
    "Landmarks",
    "MixedModel",
    "Observations",
    "Outcome",
    "Parameters",
    "SearchSpace",
    "Series",
    "changing_features",
    "distinct_rows",
    "estimator_for",
    "has_recurrent_events",
    "hash_values",
    "independent_copula",
    "number_patients",
    "overlapping_rows",
    "plan_sampling",
    "prepare_cohort",
    "resample",
    "to_keys",
]
