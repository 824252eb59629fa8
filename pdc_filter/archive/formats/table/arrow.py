"""pyarrow, which parses and spells numbers several times faster than numpy, and arrays passed to it without copies.

`pyarrow.array` and `to_numpy` would import pandas where it is installed, which takes longer than a small table does.
"""

import os
from functools import cache
from typing import Any

import numpy as np

from pdc_filter.recovery.channels import Mask


@cache
def arrow() -> Any:
    """The pyarrow package, imported on first use, with its `compute` module."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocator reserves 1 GB of address space
    import pyarrow
    import pyarrow.compute

    return pyarrow


def validity(present: Mask) -> Any:
    """The buffer that says which elements of an array are not null."""
    return arrow().py_buffer(np.packbits(present, bitorder="little"))


def from_numpy(values: np.ndarray, present: Mask | None = None) -> Any:
    """A one-dimensional array of numbers, null where it is not `present`."""
    pa = arrow()
    buffers = [None if present is None else validity(present), pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def to_numpy(array: Any, dtype: type) -> np.ndarray:
    """A read-only view of an array of numbers, or of the offsets of one of texts. A null holds any number."""
    return np.frombuffer(array.buffers()[1], dtype)[array.offset : array.offset + len(array)]
