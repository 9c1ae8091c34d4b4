"""A set of small integers that is listed in increasing order, without sorting."""

from typing import NamedTuple

import numpy as np

from engine.kernels.compiling import count_set_bits, inline_kernel, lowest_set_bit
from engine.kernels.dtypes import Indices, Integers

_LAST_BIT = -(1 << 63)


class Bitset(NamedTuple):
    """One bit for each integer, and one for each word of those, to skip empty stretches."""

    words: Integers
    summary: Integers
    ranks: Indices  # of each word's first member, once `rank_members` has found them


def new_bitset(size: int) -> Bitset:
    """An empty set for the integers in [0, size)."""
    words, summary = (np.zeros((size >> shift) + 1, np.int64) for shift in (6, 12))
    return Bitset(words, summary, np.empty(len(words), np.uint32))


@inline_kernel
def add(bitset: Bitset, member: int) -> None:
    """Put an integer in the set."""
    bitset.words[np.uint32(member >> 6)] |= 1 << (member & 63)
    bitset.summary[np.uint32(member >> 12)] |= 1 << ((member >> 6) & 63)


@inline_kernel
def add_word(bitset: Bitset, start: int, word: int) -> None:
    """Put in the integers from ``start``, a multiple of 64, whose bits are set in ``word``."""
    bitset.words[np.uint32(start >> 6)] |= word
    bitset.summary[np.uint32(start >> 12)] |= (word != 0) << ((start >> 6) & 63)


@inline_kernel
def discard(bitset: Bitset, member: int) -> None:
    """Take an integer out of the set, if it is there."""
    bitset.words[np.uint32(member >> 6)] &= ~(1 << (member & 63))


@inline_kernel
def contains(bitset: Bitset, integer: int) -> bool:
    """Whether an integer is in the set."""
    return bool((bitset.words[np.uint32(integer >> 6)] >> (integer & 63)) & 1)


@inline_kernel
def drain(bitset: Bitset, members: Indices) -> int:
    """Move the set's integers into ``members`` in increasing order, and return their number."""
    return _list(bitset, members, False)


@inline_kernel
def rank_members(bitset: Bitset, members: Indices) -> int:
    """List the integers as `drain` does, but keep them for `rank_of`, until `clear` is called."""
    return _list(bitset, members, True)


@inline_kernel
def rank_of(bitset: Bitset, member: int) -> np.uint32:
    """The number of members that are smaller than this one."""
    index = np.uint32(member >> 6)
    smaller = bitset.words[index] & ((1 << (member & 63)) - 1)
    return np.uint32(bitset.ranks[index] + count_set_bits(smaller))


@inline_kernel
def clear(bitset: Bitset, members: Indices) -> None:
    """Empty a set whose ``members`` `rank_members` has listed."""
    for k in range(len(members)):
        bitset.words[np.uint32(members[k] >> 6)] = 0


@inline_kernel
def _list(bitset: Bitset, members: Indices, keeps_words: bool) -> int:
    count = 0
    for block in range(len(bitset.summary)):
        occupied_words = bitset.summary[block]
        bitset.summary[block] = 0
        while occupied_words:
            index = np.uint32((block << 6) + lowest_set_bit(occupied_words))
            occupied_words &= occupied_words - 1
            word = bitset.words[index]
            if keeps_words:
                bitset.ranks[index] = count
            else:
                bitset.words[index] = 0
            while word:  # Two are listed in a pass, since the end of this loop is hard to predict.
                rest, start = word & (word - 1), index << 6
                members[np.uint32(count + (rest != 0))] = start + lowest_set_bit(rest | _LAST_BIT)
                members[np.uint32(count)] = start + lowest_set_bit(word)
                word = rest & (rest - 1)
                count += 1 + (rest != 0)
    return count
