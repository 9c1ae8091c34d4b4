"""The spec's `[forest]`."""

from typing import Any, Self

from pydantic import Field, model_validator

from app.specs.section import Section
from engine.data import SINGLE_TREE, SIZES, Parameters, SearchSpace

MAX_TREES = 100_000
_LONGEST_GRID = 20


class ForestSpec(Section):
    """The parameters of `WilcoxonForest`. Four are tuned if left out; two of those take lists."""

    n_estimators: int | None = Field(None, le=MAX_TREES)
    guide: str | None = None
    blend: dict[str, Any] | None = None
    criterion: str | None = None
    max_features: Any = None
    min_samples_leaf: Any = None
    max_samples: Any = None
    max_depth: int | None = None
    max_leaf_nodes: int | None = None
    min_impurity_decrease: float | None = None
    random_state: int | None = None
    bootstrap: bool | None = None
    honest: bool | None = None
    pinball_levels: list[float] | None = Field(None, max_length=100)
    leaf_model: str | None = None
    link: str | None = None
    single_tree: bool = False
    ccp_lambda: Any = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.single_tree:
            self._refuse([*SINGLE_TREE, "bootstrap", "honest"], "to a `single_tree`")
            if self.guide not in (None, "none"):
                raise ValueError("`guide` does not apply to a `single_tree`.")
        else:
            self._refuse(["ccp_lambda"], "without `single_tree = true`")
        for key in SIZES:
            if isinstance(grid := getattr(self, key), list):
                if not 1 <= len(grid) <= _LONGEST_GRID:
                    raise ValueError(f"a list for `{key}` must have 1 to {_LONGEST_GRID} values.")
                for value in grid:
                    Parameters(**{key: value})
        if self.search_space().parameters.n_trees > 2 * MAX_TREES:
            raise ValueError(f"a blend may have at most {2 * MAX_TREES:,} trees in all.")
        return self

    def search_space(self) -> SearchSpace:
        """The engine's parameters, and the grids of those that are to be tuned."""
        given = self.model_dump(exclude_none=True, exclude={"single_tree"})
        if self.single_tree:
            given = {"guide": "none", "criterion": "wilcoxon", **given, **SINGLE_TREE}
        if self.ccp_lambda is not None:  # Pruning decides the tree's size.
            given.setdefault("min_samples_leaf", Parameters.min_samples_leaf)
        return SearchSpace.from_given(given)
