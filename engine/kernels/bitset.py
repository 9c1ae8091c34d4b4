"""A set of small integers that is emptied in increasing order, without sorting."""

from typing import NamedTuple

import numpy as np

from engine.kernels.compiling import inline_kernel, lowest_set_bit
from engine.kernels.dtypes import Indices, Integers


class Bitset(NamedTuple):
    """One bit for each integer, and one for each word of those, to skip empty stretches."""

    words: Integers
    summary: Integers


def new_bitset(size: int) -> Bitset:
    """An empty set for the integers in [0, size)."""
    return Bitset(np.zeros((size >> 6) + 1, np.int64), np.zeros((size >> 12) + 1, np.int64))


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
def drain(bitset: Bitset, members: Indices) -> int:
    """Move the set's integers into ``members`` in increasing order, and return their number."""
    count = 0
    for block in range(len(bitset.summary)):
        occupied_words = bitset.summary[block]
        bitset.summary[block] = 0
        while occupied_words:
            index = np.uint32((block << 6) + lowest_set_bit(occupied_words))
            occupied_words &= occupied_words - 1
            word = bitset.words[index]
            bitset.words[index] = 0
            while word:
                members[np.uint32(count)] = (index << 6) + lowest_set_bit(word)
                word &= word - 1
                count += 1
    return count
