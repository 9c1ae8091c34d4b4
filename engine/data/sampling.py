"""Random draws. Each derives from the seed, the tree's number and the path to the node.

No draw depends on the order in which trees or nodes are grown, so neither does the forest.
The generator is SplitMix64 (Steele, Lea and Flood 2014), which can jump to any output.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.errors import ForestError
from engine.kernels.compiling import inline_kernel, kernel
from engine.kernels.dtypes import Floats, Indices, Integers

# The streams that branch from the stream of a tree or a node.
SUBSAMPLE, ROOT, LEFT, RIGHT, CANDIDATES, PERMUTATION, HALF_SAMPLE, HONESTY = range(8)
TREES_IN_A_BAG = 10
"""How many consecutive trees of an honest forest draw from one half of the patients."""
# A patient's role in a tree that samples without replacement.
_UNUSED, _SPLITTING, _ESTIMATION, _IN_HALF = range(4)


class Sampling(NamedTuple):
    """How each tree draws the patients that it grows on."""

    seed: int
    patient_of_row: Indices  # (rows,) patients are numbered in order of first appearance
    n_patients: int
    n_drawn: int
    with_replacement: bool = False
    is_honest: bool = False  # whether half of those drawn choose the splits, and half fill leaves

    @property
    def has_out_of_bag(self) -> bool:
        """Whether a tree has patients that it never saw."""
        return self.with_replacement or self.n_drawn < self.n_patients

    @property
    def out_of_bag_share(self) -> float:
        """The expected share of patients who are out of bag for one tree."""
        drawn = self.n_drawn / self.n_patients
        return float(np.exp(-drawn)) if self.with_replacement else 1 - drawn

    def max_estimation_rows(self) -> int:
        """The most rows that can fill one tree's leaves."""
        if not self.is_honest:
            return len(self.patient_of_row)
        return int(np.sort(np.bincount(self.patient_of_row))[-(self.n_drawn // 2) :].sum())


def number_patients(groups: ArrayLike | None, n_rows: int) -> Indices:
    """Number patients by first appearance, so that the spelling of an id changes nothing."""
    if groups is None:
        return np.arange(n_rows, dtype=np.uint32)
    ids = np.array(groups, dtype=object) if isinstance(groups, list) else np.asarray(groups)
    if ids.shape != (n_rows,):
        raise ForestError(f"groups has the shape {ids.shape}, but there are {n_rows} rows.")
    if ids.dtype.kind in "iu":
        _, firsts, patients = np.unique(ids, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(firsts)).astype(np.uint32)[patients]
    if ids.dtype.kind in "fO" and any(id_ is None or id_ != id_ for id_ in ids):  # noqa: PLR0124
        raise ForestError("groups has a missing id. Every row needs its patient's id.")
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(id_, len(numbers)) for id_ in ids.tolist()], np.uint32)


@kernel
def branch(stream: int, number: int) -> int:
    """Output ``number`` of a stream, which also names a new stream."""
    z = np.uint64(stream) + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@kernel
def tree_stream(seed: int, tree: int) -> int:
    """The stream from which all of one tree's draws branch."""
    return branch(branch(seed, 0), tree)


@inline_kernel
def draw_below(stream: int, number: int, bound: int) -> int:
    """Output ``number`` of a stream as a uniform integer in [0, bound)."""
    fraction = ((branch(stream, number) >> 11) & ((1 << 53) - 1)) * 2.0**-53
    return int(fraction * bound)


@kernel
def shuffle_front(stream: int, items: Indices, count: int) -> None:
    """Move a uniform sample of ``count`` items to the front, in random order."""
    for i in range(count):
        j = i + draw_below(stream, i, len(items) - i)
        items[i], items[j] = items[j], items[i]


@kernel
def draw_features(node_stream: int, count: int, features: Indices) -> None:
    """Put a node's ``count`` candidate features at the front of ``features``."""
    for j in range(len(features)):
        features[j] = j
    shuffle_front(branch(node_stream, CANDIDATES), features, count)


@kernel
def draw_patients(sampling: Sampling, tree: int, roles: Indices) -> None:
    """Write each patient's role in one tree; or, with replacement, how often it draws them."""
    n, n_drawn, stream = sampling.n_patients, sampling.n_drawn, tree_stream(sampling.seed, tree)
    roles[:] = _UNUSED
    if sampling.with_replacement:
        for i in range(n_drawn):
            roles[draw_below(branch(stream, SUBSAMPLE), i, n)] += 1
    elif sampling.is_honest:
        bag_stream = tree_stream(sampling.seed, tree - tree % TREES_IN_A_BAG)
        _choose(branch(bag_stream, HALF_SAMPLE), roles, (_UNUSED, n), (_IN_HALF, n // 2))
        _choose(branch(stream, SUBSAMPLE), roles, (_IN_HALF, n // 2), (_SPLITTING, n_drawn))
        _choose(branch(stream, HONESTY), roles, (_SPLITTING, n_drawn), (_ESTIMATION, n_drawn // 2))
        for patient in range(n):
            roles[patient] *= roles[patient] != _IN_HALF
    else:
        _choose(branch(stream, SUBSAMPLE), roles, (_UNUSED, n), (_SPLITTING, n_drawn))


@inline_kernel
def _choose(stream: int, roles: Indices, among: tuple[int, int], chosen: tuple[int, int]) -> None:
    """Give some patients a new role by Knuth's selection sampling. Each pair is (role, count)."""
    (old, available), (new, wanted) = among, chosen
    for patient in range(len(roles)):
        is_eligible = roles[patient] == old
        is_chosen = is_eligible & (draw_below(stream, patient, available) < wanted)
        roles[patient] += (new - old) * is_chosen
        available, wanted = available - is_eligible, wanted - is_chosen


def roles_of_rows(sampling: Sampling, tree: int) -> Indices:
    """(rows,): `draw_patients` for each training row. Zero means out of bag."""
    by_patient = np.empty(sampling.n_patients, dtype=np.uint8)
    draw_patients(sampling, tree, by_patient)
    return by_patient.take(sampling.patient_of_row)


def draw_rows(sampling: Sampling, tree: int, all_rows: Indices) -> tuple[Indices, Indices, Indices]:
    """Draw one tree's splitting rows, its estimation rows, and those used for estimation only.

    The splitting rows choose the splits, and the estimation rows fill the leaves. All are sorted.
    """
    roles = roles_of_rows(sampling, tree)
    if sampling.with_replacement:
        splitting = all_rows.repeat(roles)
    else:
        splitting = all_rows.compress(roles == _SPLITTING)
    estimation_only = all_rows.compress(roles == (_ESTIMATION if sampling.is_honest else _UNUSED))
    return splitting, estimation_only if sampling.is_honest else all_rows, estimation_only


def in_bag_bits(sampling: Sampling, n_trees: int) -> Indices:
    """One bit for each patient and tree, set where it is in the bag: (patients, ceil(trees/8))."""
    bits = np.zeros((-(-n_trees // 8), sampling.n_patients), dtype=np.uint8)
    by_patient = np.empty(sampling.n_patients, dtype=np.uint8)
    for tree in range(n_trees):
        draw_patients(sampling, tree, by_patient)
        bits[tree >> 3] |= (by_patient > 0).view(np.uint8) << (tree & 7)
    return np.ascontiguousarray(bits.T)


def resample(weights: Floats, size: int | None = None) -> Integers:
    """Repeat or skip each row in proportion to its weight, by systematic resampling."""
    ends, size = np.cumsum(weights), size or len(weights)
    return np.asarray(ends.searchsorted((np.arange(size) + 0.5) * ends[-1] / size))


def assign_folds(patients: Indices, n_folds: int, seed: int) -> Integers:
    """Assign patients to folds of equal size, and return each row's fold."""
    n_patients = int(patients.max()) + 1
    if not 2 <= n_folds <= n_patients:
        raise ForestError(f"The number of folds must be from 2 to the {n_patients} patients.")
    shuffled = np.arange(n_patients, dtype=np.int64)
    shuffle_front(branch(seed, 1), shuffled, n_patients)
    return shuffled[patients] % n_folds
