"""Calls compiled entries. Their arrays are described once, in a table, so a call costs well under a microsecond."""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pdc_filter.recovery.native import library
from pdc_filter.recovery.native.marks import parts

_Code = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)


class Bound:
    """An entry with its arrays. Call it with its integers. The arrays must be changed in place, never replaced.

    Raises:
        TypeError: if an array is not as the entry declares it.
        PdcFilterError: if the machine code cannot be made.
    """

    def __init__(self, function: Callable[..., int], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments
        hints = [hint for hint in parts(function) if hint is not int]
        words = [word for pair in zip(hints, arguments, strict=True) for word in _describe(*pair)]
        self._table: Any = (ctypes.c_int64 * (len(words) + parts(function).count(int)))(*words)
        self._integers = slice(len(words), None)
        self._code: Callable[[object], int] = _Code(library.address(function.__name__))

    def __call__(self, *integers: int) -> int:
        self._table[self._integers] = integers
        return self._code(self._table)

    def __reduce__(self) -> tuple[type["Bound"], tuple[Any, ...]]:
        """A copy gets a table of its own, for the copied arrays."""
        return Bound, (self.function, *self.arguments)


def _describe(hint: Any, value: Any) -> Iterator[int]:
    """Each number's bits, and each array's address and then its shape, as `compiler` reads them back."""
    if hint is int or hint is float:
        yield int(np.array(value, hint).view(np.int64))
        return
    if isinstance(hint, type):
        for pair in zip(parts(hint), value, strict=True):
            yield from _describe(*pair)
        return
    dtype, dimensions = hint.__metadata__
    if (value.dtype, value.ndim) != (np.dtype(dtype), dimensions) or not value.flags.carray:
        raise TypeError(f"expected a contiguous {dimensions}-D array of {dtype.__name__}, not {value!r}")
    yield value.ctypes.data
    yield from value.shape
