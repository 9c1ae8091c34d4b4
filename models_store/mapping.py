"""Mapping an array's file without keeping a file descriptor open.

Before Python 3.13, `mmap` holds one for as long as the mapping lives. A version has dozens of
arrays, so a few dozen versions would use up all that a process may have.
"""

import ctypes
import mmap
import os
import weakref
from ctypes import c_int, c_size_t, c_ssize_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


def map_array(path: Path) -> NDArray[Any]:
    """A .npy file as a read-only array, whose memory all processes share."""
    memmap: np.memmap[Any, Any] = np.lib.format.open_memmap(path, mode="r")
    if os.name != "posix":
        return memmap
    size = memmap.offset + memmap.nbytes
    with path.open("rb") as file:
        address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    pages = (ctypes.c_char * size).from_address(address)
    weakref.finalize(pages, _libc().munmap, address, size).atexit = False
    memory = np.frombuffer(memoryview(pages).toreadonly(), np.uint8)
    array = np.ndarray(memmap.shape, memmap.dtype, memory, memmap.offset, memmap.strides)
    return array.view(np.memmap)


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.argtypes = (c_void_p, c_size_t, c_int, c_int, c_int, c_ssize_t)
    libc.mmap.restype = c_void_p
    libc.munmap.argtypes = (c_void_p, c_size_t)
    return libc
