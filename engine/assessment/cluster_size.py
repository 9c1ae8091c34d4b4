"""Informative cluster size: patients with more rows have other results than those with fewer."""

import numpy as np

from engine.data.cohort import Cohort

_STANDARD_ERRORS = 3
_LEAST_DIFFERENCE = 0.02


def informative_cluster_size(cohort: Cohort) -> int:
    """+1 if the rows' results rank clearly higher than the patients' do, -1 if lower; else 0."""
    cdf = np.cumsum(cohort.estimator.marginal_masses())
    ranks = np.add(*cohort.outcome.cdf_intervals(np.arange(len(cdf)), cdf)) / 2
    n_rows = np.bincount(cohort.patient_of_row)
    means = np.bincount(cohort.patient_of_row, ranks[cohort.outcome.result_of_row]) / n_rows
    difference = np.average(means, weights=n_rows) - means.mean()
    sizes = np.log(n_rows)
    products = (sizes - sizes.mean()) * (means - means.mean())
    is_clear = np.sign(difference) * products.sum() > _STANDARD_ERRORS * np.sqrt(
        np.sum(products**2)
    )
    return int(np.sign(difference)) if is_clear and abs(difference) > _LEAST_DIFFERENCE else 0
