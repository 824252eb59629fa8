"""Reading the rows of a table in time order, with all the terminals of a slot side by side."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdc_filter.archive.formats.table.chunks import TableChunk
from pdc_filter.archive.formats.table.detect.layout import Layout
from pdc_filter.archive.formats.table.detect.status import ESTIMATED, FLAGGED, INVALID
from pdc_filter.archive.formats.table.grid import NO_SLOT
from pdc_filter.archive.formats.table.marks import Marks
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, Source
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.archive.formats.table.read.sorting import Records, sort_records
from pdc_filter.archive.formats.table.read.survey import Placed, Survey, place_rows
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Mask

# A few rows that disagree with another of the same time are glitches. More are another terminal's, or another hour's.
_CONFLICTS, _CONFLICT_SHARE = 10, 0.02


@dataclass(frozen=True)
class Frames:
    """Consecutive slots of a table.

    Attributes:
        rows, ahead_ns: (slots, terminals): the index in the file of each row, or -1, and its offset from UTC.
        cells: (slots, channels) in the table's own units, flagged or not; NaN where there is no number.
        words: (slots, statuses), each as a STAT word.
        marked: (slots, channels), by an earlier run.
    """

    slots: Ints
    rows: Ints
    ahead_ns: Ints
    cells: Floats
    words: Ints
    marked: Mask
    progress: int
    extras: Floats

    def flagged(self, mapping: ChannelMap) -> Mask:
        flagged = np.zeros(self.cells.shape, dtype=bool)
        bad = self.words & FLAGGED != 0
        for index in np.flatnonzero(bad.any(axis=0)):
            flagged[np.ix_(bad[:, index], mapping.statuses[index].channels)] = True
        return flagged

    def chunk(self, mapping: ChannelMap) -> TableChunk:
        channels = mapping.channels
        values = mapping.to_values(np.where(self.flagged(mapping), np.nan, self.cells))
        marked = self.marked.copy()
        marked[:, mapping.real] = marked[:, mapping.imaginary] = marked[:, mapping.real] | marked[:, mapping.imaginary]
        stat = np.zeros((len(self.slots), channels.pmu_count), dtype=np.uint16)
        sizes = np.bincount(channels.pmu)
        for words, status in zip(self.words.T.astype(np.uint16), mapping.statuses, strict=True):
            covered = np.bincount(channels.pmu[status.channels], minlength=len(sizes))
            stat[:, covered == sizes] |= words[:, None]
            stat[:, covered > 0] |= words[:, None] & np.uint16(ESTIMATED)
        order = np.argsort(channels.pmu, kind="stable")
        starts = np.r_[0, np.cumsum(sizes)[:-1]]
        if marked.any():
            stat[np.logical_or.reduceat(marked[:, order], starts, axis=1)] |= ESTIMATED
        if (self.rows < 0).any():
            stat[np.logical_and.reduceat(self.rows[:, mapping.terminal[order]] < 0, starts, axis=1)] = INVALID
        return TableChunk(self.slots, values, stat, marked, self.progress, self.extras)


def _records(placed: Placed, layout: Layout, extra_columns: list[int]) -> Records:
    mapping, block = layout.mapping, placed.block
    width = len(mapping.columns)
    wanted = np.flatnonzero(placed.slots != NO_SLOT)
    integers = [(name, np.int64) for name in ("slot", "terminal", "row", "ahead_ns", "progress")]
    lists = [("cells", "f8", (width,)), ("words", "i4", (len(mapping.status_columns),)), ("marked", "?", (width,))]
    records: Records = np.zeros(len(wanted), dtype=[*integers, *lists, ("extras", "f8", (len(extra_columns),))])
    if extra_columns:
        records["extras"] = block.any_numbers(extra_columns, layout.style, wanted)
    records["slot"], records["terminal"] = placed.slots[wanted], placed.terminals[wanted]
    records["row"], records["ahead_ns"], records["progress"] = (
        block.first + wanted,
        placed.ahead_ns[wanted],
        block.progress,
    )
    measuring = np.isin(records["terminal"], mapping.terminal)
    records["cells"][measuring] = block.numbers(mapping.columns, layout.style, wanted[measuring])
    texts = [np.array(block.texts(column), dtype=object)[wanted] for column in mapping.status_columns]
    for status in mapping.statuses:
        own = records["terminal"] == status.terminal
        records["words"][own, status.index] = status.style.read(texts[status.index][own].tolist())
    if layout.marks_column is not None:
        cells = np.array(block.texts(layout.marks_column), dtype=object)[wanted]
        records["marked"] = Marks(layout.header.names, mapping.columns).read(cells.tolist())
    return records


def _whole_slots(blocks: Iterable[Records], most_slots: int) -> Iterator[Records]:
    """The same sorted records, cut only between slots."""
    held: Records | None = None
    for block in blocks:
        records = block if held is None else np.concatenate([held, block])
        if not len(records):
            continue
        starts = np.flatnonzero(np.r_[True, np.diff(records["slot"]) != 0])
        cuts = [*starts[:-1:most_slots], starts[-1]]
        yield from (records[start:end] for start, end in pairwise(cuts))
        held = records[starts[-1] :]
        if len(held) > BLOCK_CELLS:
            raise PdcFilterError(f"over {BLOCK_CELLS:,} rows have one time; give --time-column, or none with --rate")
    if held is not None:
        yield held


def _drop_repeats(records: Records, keys: Ints) -> Records:
    """Of the rows of one slot and terminal, keep the first with most usable values; the others fill its gaps."""
    usable = np.isfinite(records["cells"]).sum(axis=1) * ~(records["words"] & FLAGGED).any(axis=1)
    order = np.lexsort((records["row"], -usable, keys))
    first = np.r_[True, np.diff(keys[order]) != 0]
    kept = order[first]
    extra, against = order[~first], kept[np.cumsum(first)[~first] - 1]
    with np.errstate(invalid="ignore"):
        differ = (abs(records["cells"][extra] - records["cells"][against]) > 0).any(axis=1) & (usable[extra] > 0)
    if differ.sum() > max(_CONFLICTS, _CONFLICT_SHARE * len(records)) or 1 < len(kept) <= differ.sum():
        one, other = sorted(int(records["row"][rows[differ][0]]) + 1 for rows in (against, extra))
        raise PdcFilterError(
            f"many rows have the time of another but other values, such as rows {one} and {other}; give "
            "--terminal-column if they are other terminals, --time-zone if summer time ends, or --rate"
        )
    sound = extra[usable[extra] > 0][::-1], against[usable[extra] > 0][::-1]
    rows, columns = np.nonzero(np.isnan(records["cells"][sound[1]]) & np.isfinite(records["cells"][sound[0]]))
    for name in ("cells", "marked"):
        records[name][sound[1][rows], columns] = records[name][sound[0][rows], columns]
    return records[kept]


def _frames(records: Records, layout: Layout) -> Frames:
    mapping, terminals = layout.mapping, len(layout.terminals)
    slots = records["slot"][np.r_[True, np.diff(records["slot"]) != 0]]
    if len(records) > len(slots):
        keys = np.searchsorted(slots, records["slot"]) * terminals + records["terminal"]
        records = _drop_repeats(records, keys) if len(np.unique(keys)) < len(keys) else records
    where = np.searchsorted(slots, records["slot"]), records["terminal"]

    def spread(name: str, absent: float) -> np.ndarray:
        table = np.full((len(slots), terminals, *records[name].shape[1:]), absent, dtype=records[name].dtype)
        table[where] = records[name]
        return table

    statuses = [status.terminal for status in mapping.statuses], [status.index for status in mapping.statuses]
    extras = spread("extras", np.nan)
    return Frames(
        slots=slots,
        rows=spread("row", -1),
        ahead_ns=spread("ahead_ns", 0),
        cells=mapping.without_fillers(spread("cells", np.nan)[:, mapping.terminal, mapping.index]),
        words=spread("words", 0)[:, statuses[0], statuses[1]].astype(np.int64),
        marked=spread("marked", False)[:, mapping.terminal, mapping.index],
        progress=int(records["progress"].max()),
        extras=extras[:, *mapping.extra_places] if extras.size else np.empty((len(slots), 0)),
    )


def _with_even_progress(blocks: Iterable[Records], rows: int, size: int) -> Iterator[Records]:
    done = 0
    for records in blocks:
        records["progress"] = (done + 1 + np.arange(len(records))) * (size / rows)
        done += len(records)
        yield records


def read_frames(source: Source, layout: Layout, survey: Survey, extras: bool) -> Iterator[Frames]:
    """Raises: PdcFilterError: a cell cannot be read, or many rows contradict each other."""
    extra_columns = layout.mapping.extra_columns if extras else []
    blocks: Iterator[Records] = (_records(placed, layout, extra_columns) for placed in place_rows(source, layout))
    if survey.falls:
        blocks = _with_even_progress(sort_records(blocks, "slot"), survey.rows, source.size)
    most_slots = max(2 * BLOCK_CELLS // (len(layout.terminals) * len(layout.mapping.columns)), 1)
    for records in _whole_slots(blocks, most_slots):
        yield _frames(records, layout)
