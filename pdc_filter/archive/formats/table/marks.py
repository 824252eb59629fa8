"""The last column of a table that we wrote, which says what was estimated: nothing, "all", or "VA mag|VA ang"."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdc_filter.archive.formats.table.cells import is_marker, looks_like_formula
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Mask

NAME = "estimated"
ALL = "all"
_MOST_NAMES = 40  # with more columns than this, a list of names would dwarf the row


@dataclass(frozen=True)
class Marks:
    """The names of the table's columns, and which of them hold measurements. "#3" is column 3, counted from 1."""

    names: Sequence[str]
    columns: Sequence[int]
    spaced: bool = False

    @cached_property
    def _labels(self) -> list[str]:
        names = [self.names[column] for column in self.columns]
        unsafe = re.compile(r"[|\s]|^#" if self.spaced else r"\||^#")
        odd = any(unsafe.search(name) or looks_like_formula(name) or is_marker(name) or name == ALL for name in names)
        if odd or len(names) > _MOST_NAMES or len(set(names)) < len(names) or any(map(_is_flag, names)):
            return [f"#{column + 1}" for column in self.columns]
        return names

    def spell(self, estimated: Mask, is_whole: Mask | bool = True) -> list[str]:
        """A cell for each row of `estimated` (rows, measured columns). Only a row that `is_whole` may say "all"."""
        cells = [""] * len(estimated)
        known: dict[bytes, str] = {}
        is_all = np.asarray(estimated.all(axis=1) & is_whole)
        for row in np.flatnonzero(estimated.any(axis=1)).tolist():
            key = estimated[row].tobytes()
            if not is_all[row] and key not in known:
                known[key] = self._listed(estimated[row])
            cells[row] = ALL if is_all[row] else known[key]
        return cells

    def _listed(self, estimated: Mask) -> str:
        if len(self.columns) <= _MOST_NAMES or not estimated.all():
            return "|".join(self._labels[index] for index in np.flatnonzero(estimated).tolist())
        return f"#{self.columns[0] + 1}-#{self.columns[-1] + 1}"

    def read(self, texts: list[str]) -> Mask:
        """Which measured columns each cell marks (rows, measured columns).

        Raises:
            PdcFilterError: a cell names no column.
        """
        kinds = {text: index for index, text in enumerate(set(texts))}
        known = {f"#{column + 1}": index for index, column in enumerate(self.columns)}
        known |= {self.names[column].casefold(): index for index, column in enumerate(self.columns)}
        others = {name.casefold() for name in self.names}
        marks = np.zeros((len(kinds), len(self.columns)), dtype=bool)
        for text, index in kinds.items():
            if _is_flag(text):
                marks[index] = text.lower() in (ALL, "1", "true", "yes")
                continue
            for label in text.casefold().split("|"):
                if label in known:
                    marks[index, known[label]] = True
                elif span := re.fullmatch(r"#(\d{1,5})-#(\d{1,5})", label):
                    marks[index] |= np.isin(self.columns, range(int(span[1]) - 1, int(span[2])))
                elif label not in others and not re.fullmatch(r"#\d+", label):
                    raise PdcFilterError(
                        f"the column '{NAME}' marks {quoted(label)}, which is no column; restore the name, "
                        f"or give --column {NAME}=other"
                    )
        return marks[[kinds[text] for text in texts]]


def _is_flag(text: str) -> bool:
    return text.lower() in ("", "-", "nan", ALL, "0", "1", "true", "false", "yes", "no")
