"""Random draws. Each derives from the seed, the tree's number and the path to the node.

No draw depends on the order in which trees or nodes are grown, so neither does the forest.
The generator is SplitMix64 (Steele, Lea and Flood 2014), which can jump to any output.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from engine.compiled import inline_kernel, kernel
from engine.dtypes import Booleans, Indices, Integers
from engine.errors import ForestError

# The streams that branch from a tree's or a node's own.
SUBSAMPLE, ROOT, LEFT, RIGHT, CANDIDATES, PERMUTATION = range(6)


class Sampling(NamedTuple):
    """How each tree draws the patients that it grows on."""

    seed: int
    patient_of_row: Indices  # (rows,) patients are numbered in order of first appearance
    n_patients: int
    n_drawn: int
    with_replacement: bool

    @property
    def leaves_some_out(self) -> bool:
        """Whether a tree has patients that it never saw."""
        return self.with_replacement or self.n_drawn < self.n_patients


def number_patients(groups: ArrayLike | None, n_rows: int) -> Indices:
    """Number patients by first appearance, so that the spelling of an id changes nothing."""
    if groups is None:
        return np.arange(n_rows, dtype=np.uint32)
    ids = np.asarray(groups)
    if ids.shape != (n_rows,):
        raise ForestError(f"groups has the shape {ids.shape}, but there are {n_rows} rows.")
    if ids.dtype.kind in "fO" and any(id_ is None or id_ != id_ for id_ in ids):  # noqa: PLR0124
        raise ForestError("groups has a missing id. Every row needs its patient's id.")
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(id_, len(numbers)) for id_ in ids.tolist()], np.uint32)


@inline_kernel
def branch(stream: int, number: int) -> int:
    """Output ``number`` of a stream, which also names a new stream."""
    z = np.uint64(stream) + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z ^ (z >> np.uint64(31)))  # type: ignore[return-value]


@inline_kernel
def tree_stream(seed: int, tree: int) -> int:
    """The stream from which all of one tree's draws branch."""
    return branch(branch(seed, 0), tree)


@inline_kernel
def draw_below(stream: int, number: int, bound: int) -> int:
    """Output ``number`` of a stream as a uniform integer in [0, bound)."""
    fraction = ((branch(stream, number) >> 11) & ((1 << 53) - 1)) * 2.0**-53
    return int(fraction * bound)


@inline_kernel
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
def draw_patients(sampling: Sampling, tree: int, times_drawn: Indices) -> None:
    """Write how often one tree draws each patient."""
    stream = branch(tree_stream(sampling.seed, tree), SUBSAMPLE)
    times_drawn[:] = 0
    if sampling.with_replacement:
        for i in range(sampling.n_drawn):
            times_drawn[draw_below(stream, i, sampling.n_patients)] += 1
        return
    # Selection sampling (Knuth's Algorithm S): one pass, and no array to shuffle.
    wanted = sampling.n_drawn
    for patient in range(sampling.n_patients):
        is_drawn = draw_below(stream, patient, sampling.n_patients - patient) < wanted
        times_drawn[patient] = is_drawn
        wanted -= is_drawn


def times_drawn(sampling: Sampling, tree: int) -> Indices:
    """How often each training row is in one tree's bag: (rows,)."""
    by_patient = np.empty(sampling.n_patients, dtype=np.uint8)
    draw_patients(sampling, tree, by_patient)
    return by_patient.take(sampling.patient_of_row)


def is_in_bag(sampling: Sampling, tree: int) -> Booleans:
    """Whether one tree drew each training row: (rows,)."""
    return np.asarray(times_drawn(sampling, tree) > 0)


def in_bag_bits(sampling: Sampling, n_trees: int) -> Indices:
    """One bit for each patient and tree, set where it is in the bag: (patients, ceil(trees/8))."""
    bits = np.zeros((-(-n_trees // 8), sampling.n_patients), dtype=np.uint8)
    by_patient = np.empty(sampling.n_patients, dtype=np.uint8)
    for tree in range(n_trees):
        draw_patients(sampling, tree, by_patient)
        bits[tree >> 3] |= (by_patient > 0).view(np.uint8) << (tree & 7)
    return np.ascontiguousarray(bits.T)


def assign_folds(patients: Indices, n_folds: int, seed: int) -> Integers:
    """Deal patients into folds of equal size, and return each row's fold."""
    n_patients = int(patients.max()) + 1
    if not 2 <= n_folds <= n_patients:
        raise ForestError(f"The number of folds must be from 2 to the {n_patients} patients.")
    deck = np.arange(n_patients, dtype=np.int64)
    shuffle_front(branch(seed, 1), deck, n_patients)
    return deck[patients] % n_folds
