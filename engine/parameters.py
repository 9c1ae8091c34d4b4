"""A forest's parameters: what is allowed, and what each comes to for given data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from typing import Literal, NamedTuple

from engine.errors import ForestError

MaxFeatures = int | float | Literal["sqrt", "log2"] | None
SUBSAMPLE_FRACTION = 0.632
_UNLIMITED = 1 << 62


@dataclass(frozen=True)
class Parameters:
    """The parameters that decide which forest grows. `WilcoxonForest` describes them."""

    n_estimators: int = 1000
    criterion: str = "wilcoxon"
    max_features: MaxFeatures = "sqrt"
    min_samples_leaf: int | float = 5
    max_samples: int | float | None = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float = 0.0
    random_state: int = 0

    def __post_init__(self) -> None:
        _require_integer("n_estimators", self.n_estimators, 1)
        if self.criterion != "wilcoxon":
            raise ForestError(f'criterion must be "wilcoxon", not {self.criterion!r}.')
        if self.max_features not in ("sqrt", "log2", None):
            _require_count_or_share("max_features", self.max_features, ', "sqrt" or "log2"')
        _require_count_or_share("min_samples_leaf", self.min_samples_leaf)
        if self.max_samples is not None:
            _require_count_or_share("max_samples", self.max_samples)
        if self.max_depth is not None:
            _require_integer("max_depth", self.max_depth, 0)
        if self.max_leaf_nodes is not None:
            _require_integer("max_leaf_nodes", self.max_leaf_nodes, 1)
        _require_cost("min_impurity_decrease", self.min_impurity_decrease)
        _require_integer("random_state", self.random_state, 0)

    def features_tried(self, n_features: int) -> int:
        """The paper's mtry."""
        match self.max_features:
            case None:
                return n_features
            case "sqrt":
                return math.isqrt(n_features)
            case "log2":
                return max(1, n_features.bit_length() - 1)
            case share if not isinstance(share, Integral):
                return max(1, math.floor(_exactly(share) * n_features))
        return _at_most("max_features", int(self.max_features), n_features, "features")

    def leaf_size(self, n_rows: int) -> int:
        """The fewest in-bag rows in a leaf."""
        if isinstance(self.min_samples_leaf, Integral):
            return min(int(self.min_samples_leaf), n_rows)
        return math.ceil(_exactly(self.min_samples_leaf) * n_rows)

    def patients_drawn(self, n_patients: int) -> int:
        """The size of each tree's sample."""
        if isinstance(self.max_samples, Integral):
            return _at_most("max_samples", int(self.max_samples), n_patients, "patients")
        return math.ceil(_exactly(self.max_samples or SUBSAMPLE_FRACTION) * n_patients)

    def depth(self) -> int:
        """The greatest depth worth growing to."""
        by_depth = _UNLIMITED if self.max_depth is None else int(self.max_depth)
        return min(by_depth, int(self.max_leaf_nodes or _UNLIMITED) - 1)


class Recipe(NamedTuple):
    """Parameters, of which two may be left to tuning. An empty grid stands for the default one."""

    parameters: Parameters
    max_features: Sequence[MaxFeatures] | None = None
    min_samples_leaf: Sequence[int | float] | None = None

    @property
    def is_tuned(self) -> bool:
        """Whether anything is left to tuning."""
        return self.max_features is not None or self.min_samples_leaf is not None


def _exactly(share: float) -> Fraction:
    """The decimal that was typed, so that 0.07 of 100 is 7 and not 7.000000000000001."""
    return Fraction(repr(float(share)))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _require_integer(name: str, value: int, least: int) -> None:
    if not (_is_number(value) and isinstance(value, Integral) and least <= value < _UNLIMITED):
        raise ForestError(f"{name} must be a whole number from {least} to 2**62, not {value!r}.")


def _require_count_or_share(name: str, value: object, others: str = "") -> None:
    if isinstance(value, Real) and _is_number(value):
        number = float(value)
        if number >= 1 if isinstance(value, Integral) else 0 < number <= 1:
            return
    raise ForestError(
        f"{name} must be a whole number from 1, or a share in (0, 1]{others}, not {value!r}."
    )


def _require_cost(name: str, value: float) -> None:
    if not (_is_number(value) and 0 <= value < math.inf):
        raise ForestError(f"{name} must be a number from 0 up, not {value!r}.")


def _at_most(name: str, count: int, available: int, things: str) -> int:
    if count > available:
        raise ForestError(f"{name} is {count}, but there are only {available} {things}.")
    return count
