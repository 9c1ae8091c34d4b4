"""A forest's parameters: their validation, and their values for a given cohort."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

from engine.errors import ForestError

MaxFeatures = int | float | Literal["sqrt", "log2"] | None
RANK_CRITERIA = ("wilcoxon", "lepage")
CRITERIA = (*RANK_CRITERIA, "squared_error", "pinball")
GUIDES = ("none", "additive")
LINKS = ("probit", "logit", "loglog", "cloglog")
SUBSAMPLE_FRACTION = 0.632
_PINBALL_LEVELS = (0.1, 0.5, 0.9)
BLEND_KEYS = ("n_estimators", "criterion", "max_features", "min_samples_leaf")
"""The parameters in which a blend's unguided component can differ from the guided one."""
SIZES = ("max_features", "min_samples_leaf")
"""The parameters for which tuning takes a list."""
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
    bootstrap: bool = False
    honest: bool = False
    pinball_levels: Sequence[float] | None = None
    leaf_model: str = "ecdf"
    link: str | None = None
    ccp_lambda: float | Literal["cv"] | None = None
    guide: str = "none"
    blend: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _require_integer("n_estimators", self.n_estimators, 1)
        _require_choice("criterion", self.criterion, CRITERIA)
        _require_choice("guide", self.guide, GUIDES)
        _require_choice("leaf_model", self.leaf_model, ("ecdf", "cpm"))
        _require_choice("bootstrap", self.bootstrap, (False, True))
        _require_choice("honest", self.honest, (False, True))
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
        if self.ccp_lambda not in (None, "cv"):
            _require_cost("ccp_lambda", self.ccp_lambda, ' or "cv"')
        self._check_combinations()
        if self.blend is not None:
            self._check_blend(self.blend)

    def _check_blend(self, blend: Any) -> None:
        if not self.is_guided or self.honest:
            raise ForestError('blend needs guide "additive", and cannot be honest.')
        share = blend.get("share") if isinstance(blend, Mapping) else None
        has_share = isinstance(share, float) and 0 < share < 1
        if not (has_share and set(blend) <= {"share", *BLEND_KEYS}):
            raise ForestError(
                f"blend must have a share between 0 and 1, and may have {', '.join(BLEND_KEYS)}; "
                f"not {blend!r}."
            )
        object.__setattr__(self, "blend", dict(blend))
        if self.unguided_component().criterion not in RANK_CRITERIA:
            raise ForestError('blend needs criterion "wilcoxon" or "lepage".')

    def _check_combinations(self) -> None:
        """An option that would have no effect is refused. One that is needed gets its default."""
        if self.criterion == "pinball":
            levels = _PINBALL_LEVELS if self.pinball_levels is None else self.pinball_levels
            object.__setattr__(self, "pinball_levels", _levels(levels))
        if self.leaf_model == "cpm":
            object.__setattr__(self, "link", LINKS[0] if self.link is None else self.link)
            _require_choice("link", self.link, LINKS)
        if self.pinball_levels is not None and self.criterion != "pinball":
            raise ForestError('pinball_levels needs criterion "pinball".')
        if self.link is not None and self.leaf_model != "cpm":
            raise ForestError('link needs leaf_model "cpm".')
        if self.ccp_lambda is not None and self.criterion in ("pinball", "lepage"):
            raise ForestError(f'ccp_lambda is not defined for "{self.criterion}".')
        if self.is_guided and self.criterion not in RANK_CRITERIA:
            raise ForestError('A guide needs criterion "wilcoxon" or "lepage".')
        if self.is_guided and self.leaf_model == "cpm":
            raise ForestError('A guide needs leaf_model "ecdf".')
        if self.honest and self.bootstrap:
            raise ForestError("honest draws without replacement, so cannot bootstrap.")
        if self.honest and self.leaf_model == "cpm":
            raise ForestError('honest needs leaf_model "ecdf".')

    @property
    def is_guided(self) -> bool:
        """Whether the trees grow on a guide's residuals."""
        return self.guide != "none"

    @property
    def link_number(self) -> int:
        """The link's index, which is what kernels take."""
        return LINKS.index(self.link or LINKS[0])

    @property
    def n_trees(self) -> int:
        """The total number of trees, including a blend's unguided component."""
        return self.n_estimators + (self.unguided_component().n_estimators if self.blend else 0)

    @property
    def n_samples(self) -> int:
        """How many samples of patients are drawn. The components of a blend share theirs."""
        return max(self.n_estimators, self.unguided_component().n_estimators)

    def unguided_component(self) -> "Parameters":
        """The paper's forest that is blended in. It draws the same samples as the guided one."""
        overrides = {key: value for key, value in (self.blend or {}).items() if key != "share"}
        return replace(self, guide="none", blend=None, **overrides)

    def with_ecdf_leaves(self) -> "Parameters":
        """The parameters of the same trees, with an empirical CDF in each leaf."""
        return replace(self, leaf_model="ecdf", link=None)

    def features_tried(self, n_features: int) -> int:
        """The paper's mtry. A guide's linear predictor is one more feature."""
        n_features += self.is_guided
        match self.max_features:
            case None:
                return n_features
            case "sqrt":
                return math.isqrt(n_features)
            case "log2":
                return max(1, n_features.bit_length() - 1)
            case share if not isinstance(share, Integral):
                return max(1, math.floor(_exactly(share) * n_features))
        is_one_over = self.max_features == n_features + 1 and not self.is_guided
        things = 'features (guide "additive" adds one)' if is_one_over else "features"
        return _at_most("max_features", int(self.max_features), n_features, things)

    def leaf_size(self, n_rows: int) -> int:
        """The fewest in-bag rows in a leaf."""
        if isinstance(self.min_samples_leaf, Integral):
            return min(int(self.min_samples_leaf), n_rows)
        return math.ceil(_exactly(self.min_samples_leaf) * n_rows)

    def patients_drawn(self, n_patients: int) -> int:
        """The size of each tree's sample."""
        available = n_patients // 2 if self.honest else n_patients
        if self.honest and available < 2:
            raise ForestError("honest needs at least 4 patients.")
        if self.max_samples is None and (self.honest or self.bootstrap):
            return available
        size = SUBSAMPLE_FRACTION if self.max_samples is None else self.max_samples
        rounded = math.floor if self.honest else math.ceil
        count = int(size) if isinstance(size, Integral) else rounded(_exactly(size) * n_patients)
        things = "patients in an honest half" if self.honest else "patients"
        return _at_most("max_samples", max(count, 1 + self.honest), available, things)

    def depth(self) -> int:
        """The greatest depth worth growing to."""
        by_depth = _UNLIMITED if self.max_depth is None else int(self.max_depth)
        return min(by_depth, int(self.max_leaf_nodes or _UNLIMITED) - 1)


SINGLE_TREE: dict[str, Any] = {"n_estimators": 1, "max_features": None, "max_samples": 1.0}
"""The parameters of one tree on all rows and features."""


class SearchSpace(NamedTuple):
    """Parameters, and the grids of those left to tuning. An empty grid is the default one."""

    parameters: Parameters
    max_features: Sequence[MaxFeatures] | None = None
    min_samples_leaf: Sequence[int | float] | None = None
    guide: Sequence[str] | None = None
    criterion: Sequence[str] | None = None
    may_grow_fewer_trees: bool = False
    may_blend: bool = True

    @classmethod
    def from_given(cls, given: Mapping[str, Any]) -> "SearchSpace":
        """Tune what is not given, or is given as a list. With both sizes fixed, nothing is."""
        fixed = dict(given)
        grids = {key: fixed.pop(key, []) for key in SIZES if isinstance(fixed.get(key, []), list)}
        parameters = Parameters(**fixed)
        if grids and parameters.blend:
            raise ForestError("with `blend`, fix both `max_features` and `min_samples_leaf`.")
        if grids and parameters.criterion in RANK_CRITERIA and parameters.leaf_model == "ecdf":
            choices = {"guide": GUIDES, "criterion": RANK_CRITERIA}
            grids |= {key: grid for key, grid in choices.items() if key not in fixed}
        has_default_size = "n_estimators" not in given and "max_samples" not in given
        return cls(parameters, **grids, may_grow_fewer_trees=has_default_size)

    @property
    def is_tuned(self) -> bool:
        """Whether anything is left to tuning."""
        grids = (self.max_features, self.min_samples_leaf, self.guide, self.criterion)
        return any(grid is not None for grid in grids)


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


def _require_cost(name: str, value: Any, others: str = "") -> None:
    if not (_is_number(value) and 0 <= value < math.inf):
        raise ForestError(f"{name} must be a number from 0 up{others}, not {value!r}.")


def _require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ForestError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _levels(given: Any) -> tuple[float, ...]:
    levels = tuple(given) if isinstance(given, Iterable) else ()
    if not levels or not all(_is_number(level) and 0 < level < 1 for level in levels):
        raise ForestError(f"pinball_levels must list levels between 0 and 1, not {given!r}.")
    return tuple(map(float, levels))


def _at_most(name: str, count: int, available: int, things: str) -> int:
    if count > available:
        raise ForestError(f"{name} comes to {count}, but there are only {available} {things}.")
    return count
