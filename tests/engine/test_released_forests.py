"""A seed grows the forest that it grew in the first release, bit for bit."""

import hashlib

import numpy as np
import pytest

from engine import WilcoxonForest, WilcoxonTree

# Whole-number arithmetic, so that the data depend on no library's generator.
DRAWS = np.array([pow(48271, k + 9, 2**31 - 1) for k in range(2400)]).reshape(400, 6)
X = (DRAWS[:, :4] % [1009, 5, 7, 100]).astype(float)
Y = (X[:, 0] // 50 + 3 * X[:, 1] + 5 * (X[:, 2] % 2) + DRAWS[:, 4] % 11).astype(float)
X[DRAWS[:, 5] % 13 == 0, 0] = np.nan
LIMITS = np.array([8, 14, 20])[DRAWS[:, 5] % 3]
CENSORED = {"y": np.maximum(Y, LIMITS), "censoring": -1 * (Y < LIMITS)}

CASES = {
    "default": (WilcoxonForest(30), {}),
    "visits": (WilcoxonForest(30, random_state=7), {"groups": np.arange(400) // 3}),
    "limits": (WilcoxonForest(30, min_samples_leaf=8), CENSORED),
    "honest": (WilcoxonForest(30, honest=True, max_features=None), {}),
    "bootstrap": (WilcoxonForest(30, bootstrap=True, max_leaf_nodes=9), {}),
    "squared_error": (WilcoxonForest(30, criterion="squared_error"), {}),
    "pinball": (WilcoxonForest(10, criterion="pinball"), {}),
    "pruned": (WilcoxonTree(ccp_lambda="cv"), {}),
}
RELEASED = {
    "default": "e0bde40340a2fe73",
    "visits": "0352c2d0d18c07e8",
    "limits": "33fc3c0b11328029",
    "honest": "2b18d0489a74452d",
    "bootstrap": "015ad139569bbfc3",
    "squared_error": "1a42078641b113d8",
    "pinball": "0be2b5c785b04e0c",
    "pruned": "ec64a63a9aef13e1",
}


def digest(name):
    estimator, data = CASES[name]
    weights = estimator.fit(X, **{"y": Y} | data, categorical=[2, 3]).weights(X).toarray()
    return hashlib.sha256(weights.tobytes()).hexdigest()[:16]


@pytest.mark.parametrize("name", CASES)
def test_the_weights_are_those_of_the_first_release(name):
    assert digest(name) == RELEASED[name]
