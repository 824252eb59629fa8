"""A DataFrame as a flat table, its index first, and such a table as that DataFrame again."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from pdc_filter.archive.formats.table import marks
from pdc_filter.archive.formats.table.arrow import arrow
from pdc_filter.archive.labels import unique

_LEAST_UNIX_TIME = 10**8


def _name(label: Hashable) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return " ".join(str(part) for part in parts if part is not None).strip()


def _as_arrow(column: pd.Series) -> Any:
    pa = arrow()
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    try:
        return pa.array(column, from_pandas=True)
    except pa.ArrowException:  # numbers among words, such as "Bad Input"
        return pa.array(column.astype("string"), from_pandas=True)


def _like(column: pd.Series, model: pd.Series) -> pd.Series:
    """The column in the model's type, unless that cannot hold an empty cell which it has."""
    if model.dtype.kind == "m":
        column = pd.to_timedelta(column, "s").dt.round("us")
    elif model.dtype == object and pd.api.types.infer_dtype(model).startswith("mixed"):
        numbers = pd.to_numeric(column, errors="coerce")
        return numbers.astype(object).where(numbers.notna(), column.astype(object))
    if isinstance(model.dtype, pd.CategoricalDtype):
        if set(column.dropna()) - set(model.dtype.categories):
            return column.astype("category")
    elif model.dtype == bool and column.isna().any():
        return column.astype("boolean")
    with suppress(TypeError, ValueError):
        return column.astype(model.dtype)
    return column


class Flattened:
    """An index that only numbers the rows is left out, unless they are `counted` at a rate and it shows absent ones.

    Attributes:
        levels: how many of the table's first columns are the index.
    """

    def __init__(self, frame: pd.DataFrame, counted: bool) -> None:
        self._frame = frame
        index = frame.index
        is_numbering = index.name is None and index.dtype.kind in "iu" and not (index >= _LEAST_UNIX_TIME).any()
        is_needless = is_numbering and (not counted or index.equals(pd.RangeIndex(len(index))))
        self.levels = 0 if is_needless else index.nlevels
        self._columns = [pd.Series(index.get_level_values(level)) for level in range(self.levels)]
        self._columns += [frame.iloc[:, at] for at in range(frame.shape[1])]

    def write(self, path: Path) -> None:
        pa = arrow()
        from pyarrow import parquet

        names = [_name(column.name) + " [s]" * (column.dtype.kind == "m") for column in self._columns]
        names = unique([name or ("index" if at < self.levels else f"#{at + 1}") for at, name in enumerate(names)])
        parquet.write_table(pa.Table.from_arrays(list(map(_as_arrow, self._columns)), names), path)

    def read(self, path: Path) -> pd.DataFrame:
        """The table, which may have gained rows and a column of marks, with the DataFrame's labels and types."""
        from pyarrow import parquet

        with path.open("rb") as file:
            table = parquet.read_table(file)
        columns = [column.to_pandas() for column in table.columns]
        columns[: len(self._columns)] = map(_like, columns, self._columns)
        labels = self._frame.columns
        if len(columns) > len(self._columns):
            name = table.column_names[-1]
            labels = labels.insert(len(labels), (name, *[""] * (labels.nlevels - 1)) if labels.nlevels > 1 else name)
        for at, name in enumerate(table.column_names):
            if name.rstrip("_") == marks.NAME and pd.api.types.is_string_dtype(columns[at].dropna()):
                columns[at] = columns[at].fillna("")
        frame = pd.concat(columns[self.levels :], axis=1).set_axis(labels, axis=1)
        index = columns[: self.levels]
        if len(frame) == len(self._frame):
            frame.index = self._frame.index
        elif len(index) > 1:
            frame.index = pd.MultiIndex.from_arrays(index, names=self._frame.index.names)
        elif index and not (self._frame.index.name is None and index[0].hasnans):  # row labels, which added rows lack
            frame.index = pd.Index(index[0]).rename(self._frame.index.name)
        return frame
