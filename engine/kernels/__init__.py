"""Support for the numba kernels: compilation, array types, bitsets and parallel tasks."""

from engine.kernels.compiling import on_compiling, source_digest
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers
from engine.kernels.parallel import map_in_threads, n_threads

__all__ = [
    "Booleans",
    "Censoring",
    "Floats",
    "Indices",
    "Integers",
    "map_in_threads",
    "n_threads",
    "on_compiling",
    "source_digest",
]
