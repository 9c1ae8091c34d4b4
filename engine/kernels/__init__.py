"""What every kernel stands on: compiling, array types, bitsets and parallel tasks."""

from engine.kernels.compiling import source_digest
from engine.kernels.dtypes import Booleans, Censoring, Floats, Indices, Integers

__all__ = ["Booleans", "Censoring", "Floats", "Indices", "Integers", "source_digest"]
