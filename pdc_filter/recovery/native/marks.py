"""Marks the functions that are compiled, and names the arrays that they take.

A kernel is a Python function that numba can compile, and that neither allocates nor raises: its caller supplies
the scratch space. No index may be negative. Machine code does not check them, so the tests also run every kernel as
Python.
"""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

# C-contiguous arrays, by type and number of dimensions.
Mask1 = Annotated[NDArray[np.bool_], np.bool_, 1]
Mask2 = Annotated[NDArray[np.bool_], np.bool_, 2]
Ints1 = Annotated[NDArray[np.int64], np.int64, 1]
Ints2 = Annotated[NDArray[np.int64], np.int64, 2]
Ints3 = Annotated[NDArray[np.int64], np.int64, 3]
Floats1 = Annotated[NDArray[np.float64], np.float64, 1]
Floats2 = Annotated[NDArray[np.float64], np.float64, 2]
Floats3 = Annotated[NDArray[np.float64], np.float64, 3]
Singles1 = Annotated[NDArray[np.float32], np.float32, 1]
Singles2 = Annotated[NDArray[np.float32], np.float32, 2]
Singles3 = Annotated[NDArray[np.float32], np.float32, 3]
Singles4 = Annotated[NDArray[np.float32], np.float32, 4]

Function = TypeVar("Function", bound=Callable[..., Any])
Real = TypeVar("Real", float, np.float32)

KERNELS: list[Callable[..., Any]] = []
ENTRIES: list[Callable[..., int]] = []


def kernel(function: Function) -> Function:
    """Let other kernels call this function."""
    KERNELS.append(function)
    return function


def entry(function: Function) -> Function:
    """Let Python call this kernel, through `calls.Bound`.

    It takes arrays, and named tuples of arrays and numbers, then integers, and returns an integer.
    """
    ENTRIES.append(function)
    return kernel(function)


def prefetch(values: NDArray[Any], index: int) -> None:
    """In machine code, start to bring this entry of a 1-D array into the cache. It changes no result.

    With hundreds of PMUs the recent states do not fit there, and a kernel would mostly wait for memory.
    """


def sqrt(value: Real) -> Real:
    """In machine code, one instruction. The C library's may set errno, which keeps a loop from being vectorised."""
    return cast(Real, np.sqrt(value))


def parts(owner: Any) -> list[Any]:
    """The types of a function's parameters, or of a named tuple's fields."""
    return [hint for name, hint in owner.__annotations__.items() if name != "return"]
