"""The checks that make stored arrays safe. Each raises `ForestError`, naming the array.

Kernels do not check bounds, so every index is checked here before one is read.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from engine.cpm.guide import Bias, Guide, Jackknife
from engine.cpm.leaves import FAR, Cpm
from engine.data.copula import NO_COLUMN, NORMAL_GRID, Copula
from engine.data.estimators import estimator_for
from engine.data.features import MAX_FEATURES, Features
from engine.data.observations import COMPARATORS, MAX_CAUSES
from engine.data.outcome import Outcome
from engine.data.parameters import LINKS
from engine.errors import ForestError
from engine.kernels.dtypes import Floats, Integers, row_dtype
from engine.model import trees as layout
from engine.model.trees import Trees

_OPTIONAL = {
    "cpm.link": np.int64,
    "cpm.intercepts": np.float64,
    "cpm.shifts": np.float64,
    "cpm.is_separated": bool,
    "bags.size": np.int64,
    "guide.link": np.int64,
    "guide.slot_starts": np.int64,
    "guide.knots": np.float64,
    "guide.effects": np.float64,
    "guide.places": np.uint32,
    "guide.place_ends": np.uint32,
    "guide.intercepts": np.float64,
    "guide.lower": np.float64,
    "guide.upper": np.float64,
    "jackknife.effects": np.float64,
    "jackknife.intercepts": np.float64,
    "bias.is_likely": bool,
    "bias.shortfall": np.float64,
    "blend.share": np.float64,
    "cdf_map.before": np.float64,
    "cdf_map.after": np.float64,
    "copula.is_optional": bool,
    "copula.starts": np.int64,
    "copula.values": np.float64,
    "copula.scores": np.float64,
    "copula.columns": np.int64,
    "copula.precision": np.float64,
    "copula.gap_weights": np.float64,
    "copula.gaps_apart": bool,
}
_WHERE_NEEDED = {
    "outcome.weights": np.float64,
    "outcome.entries": np.float64,
    "outcome.causes": np.int64,
    "outcome.lowers": np.float64,
    "outcome.marginal": np.float64,
    "outcome.patients": np.uint32,
    "guide.entry": np.float64,
}
_WITH_CAUSES = ("features.", "outcome.", "trees.", "copula.")
_MATRIX_SUFFIXES = (
    ".leaf_rows",
    "cpm.intercepts",
    "jackknife.effects",
    "jackknife.intercepts",
    "copula.precision",
    "copula.gaps_apart",
)


def _require(is_valid: object, name: str, fault: str) -> None:
    if not is_valid:
        raise ForestError(f"the array {name} {fault}.")


def _increases(array: NDArray[Any]) -> bool:
    return bool((array[1:] > array[:-1]).all())


def _never_falls(array: NDArray[Any]) -> bool:
    return bool((array[..., 1:] >= array[..., :-1]).all())


def _is_bounded(latent: Floats) -> bool:
    return bool((np.abs(latent) <= FAR).all())


def check_types(arrays: Mapping[str, NDArray[Any]]) -> None:
    """Check that exactly the expected arrays are present, with their types and dimensions."""
    n_rows = np.size(arrays.get("outcome.result_of_row", ()))
    expected: dict[str, DTypeLike] = {
        "features.is_categorical": bool,
        "features.had_missing": bool,
        "features.levels": np.float64,
        "features.level_starts": np.int64,
        "outcome.values": np.float64,
        "outcome.censoring": np.int8,
        "outcome.result_of_row": row_dtype(n_rows),
        "trees.splits": layout.split_dtype(n_rows),
        "trees.split_starts": np.int64,
        "trees.level_lists": np.uint32,
        "trees.level_list_starts": np.int64,
        "trees.leaf_rows": row_dtype(n_rows),
        "trees.leaf_bounds": row_dtype(n_rows),
    }
    parts = {name.partition(".")[0] for name in arrays}
    if "guide" in parts:
        parts.discard("cpm")
    if parts & {"jackknife", "bias"}:
        parts |= {"jackknife", "bias", "guide", "bags"}
    if parts & {"partner", "blend"}:
        parts = (parts | {"blend", "guide"}) - {"bags"}
        expected |= {f"partner.{field}": expected[f"trees.{field}"] for field in Trees._fields}
    expected |= {name: kind for name, kind in _OPTIONAL.items() if name.partition(".")[0] in parts}
    expected |= {name: kind for name, kind in _WHERE_NEEDED.items() if name in arrays}
    if "outcome.causes" in arrays:  # Each cause has its own model.
        expected = {n: kind for n, kind in expected.items() if n.startswith(_WITH_CAUSES)}
    for name in arrays:
        _require(name in expected, name, "is not part of a forest")
    for name, dtype in expected.items():
        _require(name in arrays, name, "is missing")
        array, n_axes = arrays[name], 2 if name.endswith(_MATRIX_SUFFIXES) else 1
        is_as_written = array.dtype == dtype and array.ndim == n_axes and array.flags.c_contiguous
        _require(is_as_written, name, "has the wrong type or shape")


def _check_starts(name: str, starts: NDArray[Any], n_parts: int, total: int) -> None:
    is_valid = len(starts) == n_parts + 1 and starts[0] == 0 and starts[-1] == total
    _require(is_valid and _never_falls(starts), name, "does not divide its array")


def check_features(features: Features) -> None:
    """Check the number of features, and the offsets of their levels."""
    n_features = len(features.is_categorical)
    is_valid = 1 <= n_features <= MAX_FEATURES and len(features.had_missing) == n_features
    _require(is_valid, "features.had_missing", "has the wrong length")
    _require(len(features.is_optional) == n_features, "copula.is_optional", "has the wrong length")
    _check_starts("features.level_starts", features.level_starts, n_features, len(features.levels))


def check_outcome(outcome: Outcome) -> None:
    """Check that the results and the rows are in order."""
    values, sides, results, weights, entries, causes, lowers, marginal, patients = outcome
    is_valid: object = len(sides) == len(values) > 0 and np.isin(sides, [*COMPARATORS]).all()
    _require(is_valid, "outcome.censoring", "does not match the results")
    is_valid = len(causes) in (0, len(values)) and ((causes >= 0) & (causes <= MAX_CAUSES)).all()
    _require(is_valid, "outcome.causes", "does not match the results")
    keys = outcome.distinct.sort_keys + (1j * causes / (MAX_CAUSES + 1) if len(causes) else 0)
    is_valid = np.isfinite(values).all() and _increases(keys)
    _require(is_valid, "outcome.values", "is not increasing")
    is_valid = len(results) > 0 and _never_falls(results) and results[-1] < len(values)
    _require(is_valid, "outcome.result_of_row", "has an index out of range or out of order")
    for name, by_row, least in [
        ("weights", weights, 1e-300),
        ("entries", entries, -np.inf),
        ("lowers", lowers, -np.inf),
    ]:
        is_valid = (
            len(by_row) in (0, len(results)) and ((by_row >= least) & (by_row < np.inf)).all()
        )
        _require(is_valid, f"outcome.{name}", "does not match the rows")
    is_valid = len(patients) in (0, len(results)) and (patients < len(results)).all()
    _require(is_valid, "outcome.patients", "does not match the rows")
    is_valid = len(marginal) == len(values) * bool(len(lowers)) and (marginal >= 0).all()
    is_valid = is_valid and (not len(lowers) or abs(marginal.sum() - 1) < 1e-9)
    _require(is_valid, "outcome.marginal", "is not a distribution of the results")


def check_causes(outcome: Outcome, by_cause: Sequence[Outcome]) -> None:
    """Check that each cause has a forest, whose event times are that cause's."""
    _require(
        outcome.n_causes == len(by_cause) >= bool(len(outcome.causes)),
        "outcome.causes",
        "does not match the forests",
    )
    for number, own in enumerate(by_cause, start=1):
        times = outcome.values[(outcome.causes == number) & outcome.distinct.is_exact]
        is_valid = np.array_equal(own.values[own.distinct.is_exact], times) and not own.n_causes
        is_valid = is_valid and len(own.result_of_row) == len(outcome.result_of_row)
        is_valid = is_valid and len(own.entries) == len(outcome.entries) and not len(own.lowers)
        _require(is_valid, f"cause{number}.outcome.values", "does not match the causes")


def check_splits(trees: Trees, n_features: int) -> None:
    """Check that every descent ends, at a leaf of the same tree."""
    n_trees = len(trees.leaf_rows)
    _require(n_trees, "trees.leaf_rows", "has no trees")
    _check_starts("trees.split_starts", trees.split_starts, n_trees, len(trees.splits))
    list_starts = trees.level_list_starts
    _check_starts("trees.level_list_starts", list_starts, n_trees, len(trees.level_lists))
    for tree in range(n_trees):
        splits = trees.splits[trees.split_starts[tree] : trees.split_starts[tree + 1]]
        n_splits, parent = len(splits), np.arange(len(splits))
        for side in ("left", "right"):  # A child after its parent means that every descent ends.
            child = splits[side].astype(np.int64)
            is_later_split = (child > parent) & (child < n_splits)
            is_valid = np.where(child < 0, ~child <= n_splits, is_later_split)
            _require(is_valid.all(), "trees.splits", "has a child out of range")
        feature, kind = splits["test"] & layout.FEATURE_BITS, splits["test"] >> layout.KIND_SHIFT
        is_valid = (feature < n_features) & (kind <= layout.LEVELS_GO_RIGHT)
        _require(is_valid.all(), "trees.splits", "has a feature or a kind out of range")
        rules = splits["rule"][kind >= layout.LEVELS_GO_LEFT]
        n_listed = list_starts[tree + 1] - list_starts[tree]
        is_valid = (rules >= 0) & ((rules >> 32) + (rules & layout.LENGTH_BITS) <= n_listed)
        _require(is_valid.all(), "trees.splits", "has a level list out of range")


def check_leaves(trees: Trees, n_rows: int, is_honest: bool) -> None:
    """Check that every leaf holds training rows."""
    n_trees, n_columns = trees.leaf_rows.shape
    fits = 0 < n_columns <= n_rows and (is_honest or n_columns == n_rows)
    is_valid = fits and trees.leaf_rows.max() < n_rows
    _require(is_valid, "trees.leaf_rows", "has an index out of range")
    firsts = trees.split_starts + 2 * np.arange(n_trees + 1)
    _require(len(trees.leaf_bounds) == firsts[-1], "trees.leaf_bounds", "has the wrong length")
    for tree in range(n_trees):
        bounds = trees.leaf_bounds[firsts[tree] : firsts[tree + 1]]
        fits = bounds[-1] <= n_columns if is_honest else bounds[-1] == n_columns
        is_valid = bounds[0] == 0 and fits and _increases(bounds)
        _require(is_valid, "trees.leaf_bounds", "has an offset out of range")


def check_cpm(cpm: Cpm, trees: Trees, outcome: Outcome) -> None:
    """Check that each tree's CPM matches its leaves and the results."""
    n_trees, intercepts = len(trees.leaf_rows), cpm.intercepts
    _check_link("cpm.link", cpm.link)
    is_valid = intercepts.shape == (n_trees, len(outcome.values) - 1)
    is_valid = is_valid and not estimator_for(outcome).why_not("cpm")
    is_valid = is_valid and _is_bounded(intercepts) and _never_falls(intercepts)
    _require(is_valid, "cpm.intercepts", "does not rise with the results")
    is_valid = len(cpm.effects) == len(trees.splits) + n_trees and len(cpm.is_separated) == n_trees
    _require(is_valid and _is_bounded(cpm.effects), "cpm.shifts", "does not match the leaves")


def check_bags(size: Integers) -> None:
    """Check that a bag has several trees."""
    _require(size.shape == (1,) and size[0] > 1, "bags.size", "is not a size")


def check_guide(guide: Guide, features: Features, outcome: Outcome) -> None:
    """Check that each key has a slot, each support point a result, and each row an interval."""
    _check_link("guide.link", guide.link)
    starts, is_categorical = guide.slot_starts, features.is_categorical
    _check_starts("guide.slot_starts", starts, len(is_categorical), len(guide.knots))
    sizes, n_levels = np.diff(starts), np.diff(features.level_starts)
    is_valid: object = np.where(is_categorical, sizes == n_levels + 1, sizes > 0).all()
    _require(is_valid, "guide.slot_starts", "does not match the features")
    for j in np.flatnonzero(~is_categorical):
        knots = guide.knots[starts[j] : starts[j + 1] - 1]
        _require(np.isfinite(knots).all() and _increases(knots), "guide.knots", "is not increasing")
    is_valid = len(guide.effects) == len(guide.knots) and _is_bounded(guide.effects)
    _require(is_valid, "guide.effects", "does not match the slots")

    support, ends, intercepts = guide.support, guide.support_ends, guide.intercepts
    is_valid = len(support) > 1 and _increases(support) and support[-1] < len(outcome.values)
    _require(is_valid, "guide.places", "is out of range")
    is_valid = len(ends) == len(support) and ends[-1] < len(outcome.values)
    is_valid = is_valid and (ends >= support).all() and (ends[:-1] < support[1:]).all()
    _require(is_valid, "guide.place_ends", "is out of order")
    is_valid = len(intercepts) == len(support) - 1 and _is_bounded(intercepts)
    _require(is_valid and _never_falls(intercepts), "guide.intercepts", "does not rise")
    lower, upper, n_rows = guide.lower, guide.upper, len(outcome.result_of_row)
    is_valid = len(lower) == n_rows and ((lower >= 0) & (lower < 1)).all()
    _require(is_valid, "guide.lower", "is not a probability for each row")
    is_valid = len(upper) == n_rows and ((upper > lower + 1e-12) & (upper <= 1)).all()
    _require(is_valid, "guide.upper", "does not end an interval for each row")
    entry = guide.entry
    is_valid = (
        len(entry) == len(outcome.entries) and ((entry >= 0) & (entry <= lower[: len(entry)])).all()
    )
    _require(is_valid, "guide.entry", "is not a level before each row's result")


def check_jackknife(jackknife: Jackknife, guide: Guide) -> None:
    """Check that each fold has a change for each of the guide's parameters."""
    n_folds = len(jackknife.effects)
    for name, changes in jackknife._asdict().items():
        is_valid = n_folds > 1 and changes.shape == (n_folds, len(getattr(guide, name)))
        _require(is_valid and _is_bounded(changes), f"jackknife.{name}", "does not match the guide")


def check_bias(bias: Bias) -> None:
    """Check that the smoothing bias is one flag and one share."""
    _require(bias.is_likely.shape == (1,), "bias.is_likely", "is not one flag")
    is_valid = bias.shortfall.shape == (1,) and 0 <= bias.shortfall[0] <= 1
    _require(is_valid, "bias.shortfall", "is not a share")


def check_blend(unguided: Trees, share: Floats, features: Features, outcome: Outcome) -> None:
    """Check a blend's share, and the trees of its unguided component."""
    _require(share.shape == (1,) and 0 < share[0] < 1, "blend.share", "is not a share")
    try:
        check_splits(unguided, len(features.is_categorical))
        check_leaves(unguided, len(outcome.result_of_row), is_honest=False)
    except ForestError as error:
        raise ForestError(str(error).replace("trees.", "partner.", 1)) from None


def _check_link(name: str, link: Integers) -> None:
    _require(link.shape == (1,) and 0 <= link[0] < len(LINKS), name, "is not a link")


def check_cdf_map(before: Floats, after: Floats) -> None:
    """Check that both arrays rise from 0 to 1, so that a recalibrated CDF is still a CDF."""
    fault = "does not rise from 0 to 1"
    for name, points in [("cdf_map.before", before), ("cdf_map.after", after)]:
        has_ends = len(points) == len(before) > 1 and points[0] == 0 and points[-1] == 1
        _require(has_ends and _never_falls(points), name, fault)
    _require(_increases(before), "cdf_map.before", fault)


def check_copula(copula: Copula, features: Features) -> None:
    """Check that each feature has its slots, and that each column belongs to one of them."""
    starts, values, scores, columns, precision, weights, is_apart = copula
    sizes = np.where(features.is_categorical, np.diff(features.level_starts), len(NORMAL_GRID))
    is_valid: object = np.array_equal(starts, [0, *sizes.cumsum()])
    _require(is_valid, "copula.starts", "does not match the features")
    for name, array in [("values", values), ("scores", scores), ("columns", columns)]:
        is_valid = len(array) == starts[-1] and np.isfinite(array).all()
        _require(is_valid, f"copula.{name}", "does not match the slots")
    is_level = np.repeat(features.is_categorical, sizes)
    is_first = np.isin(np.arange(len(values)), starts)
    is_valid = np.where(
        is_level, (values >= 0) & (values <= 1), is_first | (values >= np.roll(values, 1))
    )
    _require(np.all(is_valid), "copula.values", "holds no distributions")
    used = np.sort(columns[(is_level | is_first) & (columns != NO_COLUMN)])
    is_valid = np.array_equal(used, np.arange(len(precision)))
    is_valid = is_valid and scores[is_level & (columns != NO_COLUMN)].all()
    _require(is_valid, "copula.columns", "does not match the precision matrix")
    is_valid = np.isfinite(precision).all() and np.array_equal(precision, precision.T)
    is_valid = is_valid and (np.linalg.eigvalsh(precision) > 0).all()
    _require(is_valid, "copula.precision", "is not positive definite")
    is_valid = len(weights) == len(sizes) and ((weights >= 0) & (weights <= 1)).all()
    _require(is_valid, "copula.gap_weights", "is not a share for each feature")
    is_valid = is_apart.shape == (features.had_missing.sum(),) * 2
    _require(is_valid, "copula.gaps_apart", "does not match the features")
