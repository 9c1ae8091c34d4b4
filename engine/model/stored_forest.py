"""A fitted forest as named arrays."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from engine.cpm.guide import Bias, Guide, Jackknife
from engine.cpm.leaves import Cpm
from engine.data.copula import Copula
from engine.data.features import Features
from engine.data.outcome import Outcome
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers, freeze
from engine.model import checks
from engine.model.trees import Trees

Arrays = Mapping[str, NDArray[Any]]

_IS_OPTIONAL = "copula.is_optional"  # Without a copula it is not stored, as in earlier formats.
_STORED_NAMES = {
    "features.is_optional": _IS_OPTIONAL,
    "cpm.effects": "cpm.shifts",
    "guide.support": "guide.places",
    "guide.support_ends": "guide.place_ends",
}
"""The arrays whose stored name differs from ``part.field``. "partner" is the unguided component."""


def _stored_name(part: str, field: str) -> str:
    name = f"{part.replace('unguided', 'partner')}.{field}"
    return _STORED_NAMES.get(name, name)


class Bags(NamedTuple):
    """How an honest forest's trees share half-samples."""

    size: Integers  # (1,) consecutive trees in a bag


class Blend(NamedTuple):
    """How much of a prediction is the unguided component's."""

    share: Floats  # (1,)


class CdfMap(NamedTuple):
    """A recalibration: an increasing map of [0, 1] onto itself, linear between many points."""

    before: Floats
    after: Floats


class StoredForest(NamedTuple):
    """All that prediction needs. It holds results and split points, but no row's features."""

    features: Features
    outcome: Outcome
    trees: Trees
    cpm: Cpm | None = None
    bags: Bags | None = None
    guide: Guide | None = None
    jackknife: Jackknife | None = None  # of an honest forest's guide
    bias: Bias | None = None  # likewise
    unguided: Trees | None = None  # the paper's forest, where it is blended into a guided one
    blend: Blend | None = None
    cdf_map: CdfMap | None = None
    copula: Copula | None = None  # where a feature can be unknown
    by_cause: tuple[Any, ...] = ()
    """For competing risks, each cause's `StoredForest`. `trees` are then the first one's."""

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The forest as arrays named ``part.field``."""
        own = self._asdict() | {"by_cause": None, "trees": None if self.by_cause else self.trees}
        arrays = {
            _stored_name(name, field): array
            for name, part in own.items()
            if part is not None
            for field, array in part._asdict().items()
            if self.copula or array is not self.features.is_optional
            if len(array) or field not in part._field_defaults
        }
        for number, part in enumerate(self.by_cause, start=1):
            own = {n: a for n, a in part.to_arrays().items() if not n.startswith("features.")}
            arrays |= {f"cause{number}.{name}": array for name, array in own.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Restore a forest without copying it. Raise `ForestError` unless it is valid."""
        by_cause, arrays = cls._split_off_causes(arrays)
        checks.check_types(arrays)
        arrays = {_IS_OPTIONAL: np.zeros_like(arrays["features.had_missing"]), **arrays}
        views = {name: np.asarray(array).view() for name, array in arrays.items()}
        freeze(*views.values())

        def part(kind: Any, name: str) -> Any:
            names = [_stored_name(name, field) for field in kind._fields]
            found = {f: views[n] for f, n in zip(kind._fields, names, strict=True) if n in views}
            return kind(**found) if names[0] in views else None

        kinds = (Features, Outcome, Trees, Cpm, Bags, Guide, Jackknife, Bias, Trees, Blend, CdfMap)
        forest = cls(*map(part, (*kinds, Copula), cls._fields))._replace(by_cause=by_cause)
        checks.check_features(forest.features)
        checks.check_outcome(forest.outcome)
        checks.check_causes(forest.outcome, [cause.outcome for cause in by_cause])
        if not by_cause:
            checks.check_splits(
                forest.trees, len(forest.features.is_categorical) + bool(forest.guide)
            )
            checks.check_leaves(forest.trees, len(forest.outcome.result_of_row), bool(forest.bags))
        if forest.cpm:
            checks.check_cpm(forest.cpm, forest.trees, forest.outcome)
        if forest.bags:
            checks.check_bags(forest.bags.size)
        if forest.guide:
            checks.check_guide(forest.guide, forest.features, forest.outcome)
            if forest.jackknife and forest.bias:
                checks.check_jackknife(forest.jackknife, forest.guide)
                checks.check_bias(forest.bias)
        if forest.unguided and forest.blend:
            checks.check_blend(forest.unguided, forest.blend.share, forest.features, forest.outcome)
        if forest.cdf_map:
            checks.check_cdf_map(*forest.cdf_map)
        if forest.copula:
            checks.check_copula(forest.copula, forest.features)
        return forest

    @classmethod
    def _split_off_causes(cls, arrays: Arrays) -> tuple[tuple[Self, ...], Arrays]:
        """Restore each cause's forest, and return the other arrays with the first one's trees."""
        features = {name: array for name, array in arrays.items() if name.startswith("features.")}
        by_cause: list[Self] = []
        while f"{(prefix := f'cause{len(by_cause) + 1}.')}trees.splits" in arrays:
            own = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
            arrays = {n: a for n, a in arrays.items() if not n.startswith(prefix)}
            try:
                by_cause.append(cls.from_arrays(own | features))
            except ForestError as error:
                raise ForestError(str(error).replace("array ", f"array {prefix}", 1)) from None
        trees = by_cause[0].trees._asdict() if by_cause else {}
        return tuple(by_cause), {**arrays, **{f"trees.{n}": a for n, a in trees.items()}}
