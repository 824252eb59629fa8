"""What takes rows of cells, and the one that writes them as text."""

import gzip
import io
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time
from pathlib import Path
from typing import Any

from pdc_filter.archive.formats.table.cells import Cell, guard, text_of
from pdc_filter.archive.formats.table.read.text import error_handler
from pdc_filter.archive.formats.table.read.text_format import TextFormat

Rows = Sequence[Sequence[Cell]]
Sink = Callable[[Rows], None]
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@contextmanager
def text_file(path: Path, form: TextFormat, packed: bool) -> Iterator[io.TextIOWrapper]:
    with path.open("wb") as raw:
        binary: Any = gzip.GzipFile("", "wb", 6, raw, mtime=0) if packed else raw
        with io.TextIOWrapper(binary, form.encoding, error_handler(form.encoding), form.newline) as file:
            file.write("\ufeff" * form.bom)
            yield file


@contextmanager
def text_sink(path: Path, form: TextFormat, packed: bool) -> Iterator[Sink]:
    def spell(cell: Cell) -> str:
        if isinstance(cell, float):
            return "" if math.isnan(cell) else repr(cell)
        if isinstance(cell, datetime | time):
            return cell.isoformat(timespec="microseconds" if cell.microsecond % 1000 else "milliseconds")
        text = text_of(cell)
        return text if isinstance(cell, int) or not text else form.token(guard(text))

    with text_file(path, form, packed) as file:
        yield lambda rows: file.writelines(form.separator.join(map(spell, row)) + "\n" for row in rows)
