"""Tables with one row per terminal, or per signal, at each time."""

import re
from collections import Counter

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, is_marker, is_numberlike
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, Block, CellBlock, Extent, Source
from pdc_filter.archive.formats.table.read.layout import Terminals, keys_of
from pdc_filter.archive.formats.table.read.times import TimeColumns, TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, is_stamplike
from pdc_filter.archive.interpret.names import is_terminal_name, meaning_of
from pdc_filter.archive.labels import find_column, quoted
from pdc_filter.errors import PdcFilterError

MAX_TERMINALS = 2000
_ROWS_EACH = 600  # of every terminal, to learn its units from


def find_terminal_columns(
    names: list[str], sample: Block, times: list[int] | None, free: list[int], wanted: str | None
) -> tuple[int, ...]:
    """Those of the `free` columns that name terminals. `times` holds the time of each row, if the table has any."""
    if wanted is not None:
        patterns = [] if wanted.lower() == "none" else [wanted] if wanted in names else wanted.split("+")
        return tuple(find_column(pattern, names, "--terminal-column") for pattern in patterns)
    texts = {column: sample.texts(column) for column in free}
    named = [column for column in free if is_terminal_name(names[column]) and not meaning_of(names[column]).role]
    named = [
        c for c in named if any(texts[c]) and not any(re.fullmatch(r"-?\d+[.,]0*[1-9]\d*", t) for t in texts[c][:50])
    ]
    worded = [
        column
        for column in free
        if meaning_of(names[column]).role in ("", "other")
        and not any(is_numberlike(text) or is_stamplike(text) or is_marker(text) for text in texts[column][:20])
    ]
    if times is None:
        return tuple(column for column in named if 1 < len(set(texts[column])) <= len(sample) / 4)[:1]
    chosen: tuple[int, ...] = ()
    told_apart, sharing = len(set(times)), max(Counter(times).values())
    for column in dict.fromkeys(named + worded):
        count = len(set(zip(times, keys_of(sample, (*chosen, column))[1].tolist(), strict=True)))
        is_row_number = len(set(texts[column])) > max(2 * sharing, len(sample) // 2)
        if count > 1.1 * told_apart and not is_row_number:
            chosen, told_apart = (*chosen, column), count
    # The sample may end before the second terminal starts.
    return chosen or tuple(column for column in named if len(set(texts[column])) == 1)


def scan_terminals(
    source: Source, extent: Extent, columns: tuple[int, ...], time: TimeColumns | None
) -> tuple[Terminals, list[Block]]:
    """Read the whole table for its terminals, in order of appearance, and the first rows of each.

    Raises:
        PdcFilterError: there are too many.
    """
    samples: dict[tuple[str, ...], list[list[Cell]]] = {}
    reader = None if time is None else TimeReader(time)
    for block in source.blocks(extent):
        keys, which = keys_of(block, columns)
        timed = np.arange(len(block)) if reader is None else np.flatnonzero(reader.read(block) > LEAP_SECOND)
        numbers, firsts = np.unique(which[timed], return_index=True)
        present = {keys[number] for number in numbers.tolist() if any(keys[number])}
        for number in numbers[np.argsort(firsts)].tolist():
            if keys[number] in present:
                samples.setdefault(keys[number], [])
        if len(samples) > MAX_TERMINALS:
            raise PdcFilterError(
                f"column {columns[0] + 1} names over {MAX_TERMINALS} terminals, such as {quoted(keys[-1][0])}; "
                "split the table, or give --terminal-column"
            )
        enough = min(_ROWS_EACH, max(4 * BLOCK_CELLS // (extent.width * max(len(samples), 1)), 30))
        if any(len(samples[key]) < enough for key in present):
            rows = block.rows()
            for row, number in zip(timed.tolist(), which[timed].tolist(), strict=True):
                if keys[number] in present and len(samples[keys[number]]) < enough:
                    samples[keys[number]].append(rows[row])
    if not samples:
        raise PdcFilterError(f"column {columns[0] + 1} names no terminal; give another --terminal-column, or none")
    return Terminals(columns, tuple(samples)), [CellBlock(rows, extent.width) for rows in samples.values()]
