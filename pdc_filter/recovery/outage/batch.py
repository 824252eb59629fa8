"""Lays the arrays of several outages side by side, so that one pass of numpy serves them all."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


def stacked(parts: Sequence[Arrays]) -> Arrays:
    """One named tuple of (parts, rows, columns) arrays from several of (rows, columns), which may be nested.

    Smaller arrays are padded with what stands for nothing: -1 for a column, and otherwise zero.
    """
    fields = []
    for same in zip(*parts, strict=True):
        if isinstance(same[0], tuple):
            fields.append(stacked(same))
            continue
        shapes = [array.shape for array in same]
        kind = same[0].dtype.kind
        whole = np.full((len(same), *map(max, zip(*shapes, strict=True))), -(kind == "i"), _TYPES[kind])
        for place, array, (rows, columns) in zip(whole, same, shapes, strict=True):
            place[:rows, :columns] = array
        fields.append(whole)
    return type(parts[0])(*fields)


def renumbered(arrays: Arrays, new_column: Any) -> Arrays:
    """The same named tuple with each of its fields `column` and `columns` looked up in `new_column`."""
    fields = []
    for name, field in zip(arrays._fields, arrays, strict=True):  # type: ignore[attr-defined]
        if isinstance(field, tuple):
            field = renumbered(field, new_column)
        elif name in ("column", "columns"):
            field = new_column[field]
        fields.append(field)
    return type(arrays)(*fields)


_TYPES = {"i": np.int64, "b": np.bool_, "f": np.float64}
