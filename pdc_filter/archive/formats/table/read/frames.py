"""Reading the rows of a table in time order, with all the terminals of a slot side by side."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.table.grid import NO_SLOT
from pdc_filter.archive.formats.table.marks import Marks
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS, Source
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.archive.formats.table.read.placing import Placed, place_rows
from pdc_filter.archive.formats.table.read.sorting import Records, sort_records
from pdc_filter.archive.formats.table.read.survey import Survey
from pdc_filter.archive.formats.table.status import ESTIMATED, FLAGGED, INVALID
from pdc_filter.archive.interpret.fillers import Zeros, find_dropouts
from pdc_filter.conditioning.stat_policy import Words
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask

# A few rows that disagree with another of the same time are glitches. More are another terminal's, or another hour's.
_CONFLICTS, _CONFLICT_SHARE = 10, 0.02


@dataclass(frozen=True)
class Frames:
    """Consecutive slots of a table, as the file has them.

    Attributes:
        rows: (slots, terminals), the place in the file of each row, or -1.
        cells: (slots, channels) in the table's own units, flagged or not; NaN where there is no number.
        words: (slots, statuses), each as a STAT word.
        marked: (slots, channels), by an earlier run.
        extras: (slots, extras), with the time quality last if the table has it.
        progress: the share of the table that has been read.
    """

    slots: Ints
    rows: Ints
    cells: Floats
    words: Ints
    marked: Mask
    extras: Floats
    progress: float

    def usable(self, mapping: ChannelMap, statuses: Iterable[int] | None = None) -> Floats:
        """The cells, with NaN where one of these statuses flags them; by default any."""
        bad = self.words & FLAGGED != 0
        flagging = set(np.flatnonzero(bad.any(axis=0)).tolist())
        flagging = flagging if statuses is None else flagging.intersection(statuses)
        cells = self.cells.copy() if flagging else self.cells
        for index in flagging:
            cells[np.ix_(bad[:, index], mapping.statuses[index].channels)] = np.nan
        return cells

    def _stat(self, mapping: ChannelMap, catalog: Catalog, marked: Mask) -> Words:
        stat = np.zeros((len(self.slots), len(catalog.pmu_names)), dtype=np.uint16)
        for index in np.flatnonzero(self.words.any(axis=0)):
            status, words = mapping.statuses[index], self.words[:, index, None].astype(np.uint16)
            stat[:, status.whole_pmus] |= words
            stat[:, status.pmus] |= words & np.uint16(ESTIMATED)
        if marked.any():
            stat[catalog.any_per_pmu(marked)] |= ESTIMATED
        if (self.rows < 0).any():
            stat[~catalog.any_per_pmu(self.rows[:, mapping.terminal] >= 0)] = INVALID
        return stat

    def chunk(self, mapping: ChannelMap, catalog: Catalog) -> Chunk:
        """Values that a STAT flags are kept, as a capture's are. A flag on part of a PMU has no STAT to go in."""
        partial = (index for index, status in enumerate(mapping.statuses) if len(status.whole_pmus) < len(status.pmus))
        values = mapping.to_values(self.usable(mapping, partial))
        marked = self.marked.copy()
        marked[:, mapping.real] = marked[:, mapping.imaginary] = marked[:, mapping.real] | marked[:, mapping.imaginary]
        extras, quality = np.hsplit(self.extras, [len(catalog.extras)])
        time_quality = np.nansum(quality, axis=1).clip(0, 255).astype(np.uint8)
        stat = self._stat(mapping, catalog, marked)
        return Chunk(self.slots, values, stat, marked, np.zeros(values.shape), extras, time_quality)


def _words(placed: Placed, rows: Ints, mapping: ChannelMap) -> Ints:
    """(rows, status columns)."""
    words = np.zeros((len(rows), len(mapping.status_columns)), dtype=np.int64)
    if not words.size:
        return words
    cells = placed.block.cells(rows, mapping.status_columns)
    for style, by_terminal in mapping.statuses_by_style.items():
        own = by_terminal[placed.terminals[rows]]
        texts, which = cells[own].distinct()
        words[own] = np.array(list(map(style.read, texts)), dtype=np.int64)[which]
    return words


def _records(placed: Placed, layout: Layout) -> Records:
    """The rows that have a slot, in a form that can be sorted through a file."""
    mapping, block = layout.mapping, placed.block
    width = len(mapping.columns)
    rows = np.flatnonzero(placed.slots != NO_SLOT)
    terminals = placed.terminals[rows]
    dtype = [
        *((name, np.int64) for name in ("slot", "terminal", "row")),
        ("progress", np.float64),
        ("cells", np.float64, (width,)),
        ("extras", np.float64, (len(mapping.others.columns),)),
        ("words", np.int32, (len(mapping.status_columns),)),
        ("marked", np.bool_, (width,)),
    ]
    records: Records = np.zeros(len(rows), dtype=np.dtype(dtype, align=True))
    records["slot"] = placed.slots[rows]
    records["terminal"] = terminals
    records["row"] = block.places[rows]
    records["progress"] = block.progress
    records["words"] = _words(placed, rows, mapping)
    if mapping.others.columns:
        records["extras"] = block.numbers(rows, mapping.others.columns, layout.style)
    if len(layout.terminals) == 1:
        measuring: Mask | slice = slice(None)
        scales = np.broadcast_to(mapping.cell_scales, (len(rows), width))
    else:
        measuring = np.isin(terminals, mapping.terminal)
        scales = mapping.cell_scales[terminals[measuring]]
    records["cells"][measuring] = block.numbers(rows[measuring], mapping.columns, layout.style, scales, strict=True)
    if layout.marks_column is not None:
        texts, which = block.cells(rows, [layout.marks_column]).distinct()
        if any(texts):
            records["marked"] = Marks(layout.header.names, mapping.columns).read(texts)[which[:, 0]]
    return records


def _joined(first: Records, second: Records) -> Records:
    """As `np.concatenate`, which copies records field by field and so takes several times as long."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


def _whole_slots(blocks: Iterable[Records], most_slots: int) -> Iterator[Records]:
    """The same sorted records, cut only between slots."""
    held: Records | None = None
    for block in blocks:
        records = block if held is None else _joined(held, block)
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
            "--terminal-column if they are other terminals, --time-zone if summer time ends, --rate, or "
            "--time-column none with --rate if the clock was set back"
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
    where = np.cumsum(np.r_[0, np.diff(records["slot"]) != 0]), records["terminal"]

    def spread(name: str, absent: float, terminal: Ints, index: Ints) -> np.ndarray:
        """(slots, len(index)), each terminal's fields side by side."""
        if terminals == 1:
            return np.take(records[name], index, axis=1)
        table = np.full((len(slots), terminals, *records[name].shape[1:]), absent, dtype=records[name].dtype)
        table[where] = records[name]
        return table[:, terminal, index]

    rows = np.full((len(slots), terminals), -1)
    rows[where] = records["row"]
    cells = spread("cells", np.nan, mapping.terminal, mapping.index)
    mapping.drop_fillers(cells)
    statuses = np.array([(status.terminal, status.index) for status in mapping.statuses], np.int64).reshape(-1, 2)
    return Frames(
        slots=slots,
        rows=rows,
        cells=cells,
        words=spread("words", 0, *statuses.T).astype(np.int64),
        marked=spread("marked", False, mapping.terminal, mapping.index),
        extras=spread("extras", np.nan, mapping.others.terminal, mapping.others.index),
        progress=float(records["progress"].max()),
    )


def _with_even_progress(blocks: Iterable[Records], rows: int) -> Iterator[Records]:
    done = 0
    for records in blocks:
        records["progress"] = (done + 1 + np.arange(len(records))) / rows
        done += len(records)
        yield records


def _without_dropouts(blocks: Iterable[Frames], mapping: ChannelMap) -> Iterator[Frames]:
    """No PMU measures 0 Hz. So with only zeros beside it, and no status to vouch for it, that may be a filler."""
    is_absolute = (mapping.channels.kind == Kind.FREQ) & (mapping.offset == 0)
    for status in mapping.statuses:
        is_absolute[status.channels] = False
    frequencies = np.flatnonzero(is_absolute)
    pmus = mapping.channels.pmu

    def zeros(block: Frames) -> Zeros[Frames]:
        cells = block.cells[:, frequencies]
        is_zero = cells == 0
        for at in np.flatnonzero(is_zero.any(axis=0)):
            is_zero[:, at] &= ~np.nan_to_num(block.cells[:, pmus == pmus[frequencies[at]]]).any(axis=1)
        return Zeros(block, block.slots, is_zero, abs(cells) > 0)

    for block, dropouts in find_dropouts(map(zeros, blocks), mapping.channels.rate):
        for at in np.flatnonzero(dropouts.any(axis=0)):
            block.cells[np.ix_(dropouts[:, at], pmus == pmus[frequencies[at]])] = np.nan
        yield block


def read_frames(source: Source, layout: Layout, survey: Survey) -> Iterator[Frames]:
    """Raises: PdcFilterError: a cell cannot be read, or many rows contradict each other."""
    blocks: Iterator[Records] = (_records(placed, layout) for placed in place_rows(source, layout, survey.moves))
    if survey.falls:
        blocks = _with_even_progress(sort_records(blocks, "slot"), survey.rows)
    most_slots = max(2 * BLOCK_CELLS // (len(layout.terminals) * len(layout.mapping.columns)), 1)
    return _without_dropouts((_frames(records, layout) for records in _whole_slots(blocks, most_slots)), layout.mapping)
