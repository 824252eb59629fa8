"""Turning repaired chunks into edits: which cells of which row change, and which rows are added where."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk, carried_forward
from pdc_filter.archive.density import LONGEST_HOLE_S
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS
from pdc_filter.archive.formats.table.read.frames import Frames
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.mapping import ChannelMap
from pdc_filter.archive.formats.table.read.sorting import Records, sort_records
from pdc_filter.archive.formats.table.read.survey import Survey
from pdc_filter.archive.formats.table.status import FLAGGED, INVALID
from pdc_filter.recovery.channels import Floats, Ints, Mask

UNCHANGED = -1
_LONG_AGO = -(2**62)
_END = 2**62


class _Estimates:
    """The rows of a stream of chunks that have estimates, handed out by slot."""

    def __init__(self, chunks: Iterable[Chunk], catalog: Catalog) -> None:
        self._chunks = iter(chunks)
        self._held = catalog.absent(np.empty(0, dtype=np.int64))
        self._seen = _LONG_AGO

    def take(self, until: int, most: int) -> Chunk:
        """Up to `most` rows, none later than `until`."""
        pieces = [self._held]
        while self._seen < until and sum(map(len, pieces)) < most:
            chunk = next(self._chunks, None)
            if chunk is None:
                self._seen = _END
            elif len(chunk):
                if chunk.slots[0] <= self._seen or (np.diff(chunk.slots) <= 0).any():
                    raise ValueError("the slots of chunks must rise")
                pieces.append(chunk[np.flatnonzero(chunk.estimated.any(axis=1))])
                self._seen = int(chunk.slots[-1])
        rows = Chunk.joined(pieces) if pieces[1:] else pieces[0]
        cut = min(int(np.searchsorted(rows.slots, until, side="right")), most)
        self._held = rows[cut:]
        return rows[:cut]


class _AngleRanges:
    """Where each column keeps its angles: around zero, from 0 to a turn, or never wrapped."""

    def __init__(self, mapping: ChannelMap) -> None:
        self._mapping = mapping
        self._turn = 2 * np.pi / mapping.scale[mapping.polar_angles]
        self._latest = np.full(len(self._turn), np.nan)
        self._lowest = np.full(len(self._turn), np.inf)
        self._highest = np.full(len(self._turn), -np.inf)

    def learn(self, frames: Frames) -> None:
        angles = frames.usable(self._mapping).take(self._mapping.polar_angles, axis=1) / self._turn
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(angles, axis=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(angles, axis=0))

    def move_in(self, cells: Floats, rows: Ints, usable: Floats) -> None:
        """Move the estimates `cells` (rows, channels) from around zero. `usable` has every slot's measurements."""
        lowest, highest = self._lowest, self._highest
        unwrapped = (lowest < -0.501) | (highest > 1.001) | ((lowest < 0) & (highest > 0.501))
        positive = (lowest >= 0) & ~unwrapped
        positive &= (highest > 0.501) | ((positive & (highest > 0.501)).any() & (lowest >= 0).all())
        channels = self._mapping.polar_angles
        cells[:, channels[positive]] %= self._turn[positive]
        for angle in np.flatnonzero(unwrapped).tolist():
            estimates = np.full(len(usable), np.nan)
            estimates[rows] = cells[:, channels[angle]]
            cells[:, channels[angle]] = self._followed(angle, estimates, usable[:, channels[angle]])[rows]
        last = usable[-1, channels]
        self._latest = np.where(np.isfinite(last), last, self._latest)

    def _followed(self, angle: int, estimates: Floats, measured: Floats) -> Floats:
        """Follow the estimates of one column round from its last measured value."""
        turn, known = self._turn[angle], np.isfinite(measured)
        path = np.r_[self._latest[angle], np.where(known, measured, estimates)]
        filled = np.isfinite(path)
        path[filled] = np.unwrap(path[filled], period=turn)
        shift = carried_forward((measured - path[1:])[:, None], known[:, None], np.zeros(1))[:, 0]
        moved: Floats = estimates + turn * np.rint((path[1:] + shift - estimates) / turn)
        latest = np.r_[self._latest[angle], np.where(known, measured, moved)]
        self._latest[angle] = latest[np.isfinite(latest)][-1] if filled.any() else np.nan
        return moved


class _Editor:
    """Makes the edits for one stretch of slots after another, and remembers what the next needs."""

    def __init__(self, layout: Layout, survey: Survey, first: Frames) -> None:
        self._survey = survey
        self._catalog = layout.catalog
        self._mapping = mapping = layout.mapping
        self.ranges = _AngleRanges(mapping)
        self._first_row = int(first.rows[0][first.rows[0] >= 0].min())
        self._anchors = np.full(len(layout.terminals), -1)
        self._last_slots = np.full(len(layout.terminals), _LONG_AGO)
        width = len(mapping.columns)
        self._dtype = np.dtype(
            [
                *((name, np.int64) for name in ("row", "slot", "terminal")),
                *((name, np.bool_) for name in ("added", "before")),
                *((name, np.bool_, (width,)) for name in ("cleared", "marked")),
                ("cells", np.float64, (width,)),
                ("extras", np.float64, (len(mapping.others.columns),)),
                ("words", np.int32, (len(mapping.status_columns),)),
            ]
        )

    def _new_cells(self, repaired: Chunk, usable: Floats) -> Floats:
        """The estimates (rows, channels) in the table's own units, with NaN where there is none."""
        mapping = self._mapping
        estimated = repaired.estimated & np.isfinite(repaired.values)
        cells = mapping.to_cells(np.where(estimated, repaired.values, mapping.to_values(usable)))
        either = estimated[:, mapping.real] | estimated[:, mapping.imaginary]
        for one, other in ((mapping.real, mapping.imaginary), (mapping.imaginary, mapping.real)):
            estimated[:, one] = either & ~(np.isfinite(usable[:, one]) & np.isnan(usable[:, other]))
        cells[~estimated] = np.nan
        return cells

    def _set_statuses(self, edits: Records, own: Frames, repaired: Chunk, estimated: Mask) -> Mask:
        """Give each status that covers an estimate its new word. Returns the flagged values that it would let pass."""
        exposed = np.zeros(estimated.shape, dtype=bool)
        stat = repaired.stat * self._catalog.any_per_pmu(estimated)
        for index, status in enumerate(self._mapping.statuses):
            touched = estimated[:, status.channels].any(axis=1)
            if not touched.any():
                continue
            words = np.bitwise_or.reduce(stat[:, status.pmus], axis=1).astype(np.int64)
            if not len(status.whole_pmus):
                words |= own.words[:, index] & ~FLAGGED  # its bits are in no PMU's STAT
            edits["words"][touched, status.terminal, status.index] = words[touched]
            exposed[np.ix_(touched & (own.words[:, index] & FLAGGED != 0), status.channels)] = True
        return exposed & ~estimated & np.isfinite(own.cells)

    def _set_values(self, edits: Records, own: Frames, repaired: Chunk, cells: Floats) -> None:
        """All have the same slots."""
        mapping, others = self._mapping, self._mapping.others
        estimated = np.isfinite(cells)
        where = slice(None), mapping.terminal, mapping.index
        edits["cells"][where] = cells
        edits["marked"][where] = estimated | own.marked
        edits["cleared"][where] = self._set_statuses(edits, own, repaired, estimated)
        held = np.c_[repaired.extras, repaired.time_quality][:, : len(others.pmu)]
        is_new = self._catalog.any_per_pmu(estimated)[:, others.pmu] & (held != own.extras)
        edits["extras"][:, others.terminal, others.index] = np.where(is_new, held, np.nan)

    def _anchors_of(self, rows: Ints) -> Ints:
        """(slots, terminals), the row that precedes each in time, or -1. An added row goes beside that one."""
        present = rows >= 0
        if not self._survey.falls:
            anchors: Ints = np.maximum.accumulate(np.r_[self._anchors.max(), rows.ravel()])[1:]
        elif self._survey.by_terminal:
            anchors = carried_forward(rows, present, self._anchors)
        else:
            anchors = carried_forward(rows.reshape(-1, 1), present.reshape(-1, 1), self._anchors[-1:])
        anchors = anchors.reshape(rows.shape)
        self._anchors = anchors[-1]
        return anchors

    def _to_fill(self, frames: Frames, in_short_hole: Mask) -> Mask:
        """(slots, terminals), the absent rows that are added even if they have no estimates."""
        slots = np.broadcast_to(frames.slots[:, None], frames.rows.shape)
        last = carried_forward(slots, frames.rows >= 0, self._last_slots)
        self._last_slots = last[-1]
        is_recent = (slots - last <= LONGEST_HOLE_S * self._mapping.channels.rate) & (slots < self._survey.last_slots)
        absent: Mask = (frames.rows < 0) & is_recent & in_short_hole[:, None]
        return absent

    def edits(self, frames: Frames, repaired: Chunk, in_short_hole: Mask) -> Records:
        """`frames` has every slot of `repaired`, though the file may lack some."""
        usable = frames.usable(self._mapping)
        at = np.searchsorted(frames.slots, repaired.slots)
        cells = self._new_cells(repaired, usable[at])
        self.ranges.move_in(cells, at, usable)
        anchors, to_fill = self._anchors_of(frames.rows), self._to_fill(frames, in_short_hole)
        slots = np.union1d(at, np.flatnonzero(to_fill.any(axis=1)))
        own, anchors = _widened(frames, frames.slots[slots]), anchors[slots]

        edits: Records = np.zeros(own.rows.shape, dtype=self._dtype)
        edits["cells"] = edits["extras"] = np.nan
        edits["words"] = UNCHANGED
        with_estimates = np.searchsorted(slots, at)
        some = edits[with_estimates]
        self._set_values(some, _widened(own, repaired.slots), repaired, cells)
        edits[with_estimates] = some
        edits["added"] = own.rows < 0
        edits["row"] = np.where(edits["added"], np.where(anchors < 0, self._first_row, anchors), own.rows)
        edits["before"] = (anchors < 0) != self._survey.newest_first
        edits["slot"] = own.slots[:, None]
        edits["terminal"] = np.arange(own.rows.shape[1])

        changed = np.isfinite(edits["cells"]).any(axis=2) | edits["cleared"].any(axis=2)
        changed |= (edits["words"] != UNCHANGED).any(axis=2) | np.isfinite(edits["extras"]).any(axis=2)
        empty = to_fill[slots] & ~changed
        for status in self._mapping.statuses if empty.any() else ():
            edits["words"][empty[:, status.terminal], status.terminal, status.index] = INVALID
        chosen: Records = edits[changed | empty]
        return np.take(chosen, np.argsort(chosen["row"], kind="stable"))


def _widened(frames: Frames, slots: Ints) -> Frames:
    """The frames at `slots`, with nothing in those that they lack."""
    if np.array_equal(frames.slots, slots):
        return frames
    source = np.minimum(np.searchsorted(frames.slots, slots), len(frames.slots) - 1)
    absent = frames.slots[source] != slots
    arrays = {}
    for name, nothing in {"rows": -1, "cells": np.nan, "words": 0, "marked": False, "extras": np.nan}.items():
        arrays[name] = getattr(frames, name)[source]
        arrays[name][absent] = nothing
    return replace(frames, slots=slots, **arrays)


def _filled_slots(slots: Ints, previous: int, longest_hole: int, most: int) -> Iterator[Ints]:
    """The slots with their short holes filled in, at most `most` at a time."""
    steps = np.diff(slots, prepend=previous)
    ends = np.cumsum(np.where(steps - 1 <= longest_hole, steps, 1))
    for start in range(0, int(ends[-1]), most):
        counts = np.arange(start, min(start + most, ends[-1])) + 1
        following = np.searchsorted(ends, counts)
        yield slots[following] - (ends[following] - counts)


def _in_slot_order(
    frames: Iterable[Frames], chunks: Iterable[Chunk], layout: Layout, survey: Survey
) -> Iterator[Records]:
    pending = _Estimates(chunks, layout.catalog)
    most = max(BLOCK_CELLS // (len(layout.terminals) * len(layout.mapping.columns)), 16)
    editor, previous = None, _LONG_AGO

    def stretch(editor: _Editor, some: Frames, grid: Ints, until: int) -> Iterator[Records]:
        while True:
            repaired = pending.take(until, most)
            now = grid[grid <= repaired.slots[-1]] if len(repaired) == most else grid
            slots, grid = np.union1d(now, repaired.slots), grid[len(now) :]
            if len(slots):
                yield editor.edits(_widened(some, slots), repaired, np.isin(slots, now))
            if len(repaired) < most:
                return

    for some in frames:
        editor = editor or _Editor(layout, survey, some)
        editor.ranges.learn(some)
        for grid in _filled_slots(some.slots, previous, int(LONGEST_HOLE_S * layout.grid.rate), most):
            yield from stretch(editor, some, grid, int(grid[-1]))
        previous = int(some.slots[-1])
    if editor is not None:
        yield from stretch(editor, some, some.slots[:0], _END)


def make_edits(frames: Iterable[Frames], chunks: Iterable[Chunk], layout: Layout, survey: Survey) -> Iterator[Records]:
    """Edits in the order of the file's rows.

    Each is for the row `row`, or is `added` just `before` or after it. Per measured column it has the new value in
    `cells` (NaN for no change), whether the old one is to be `cleared`, and whether it is `marked` as an estimate.
    Per status column, `words` has the new STAT word, or UNCHANGED. `extras` has the held values, or NaN.
    The chunks decide every STAT word and every held value, so a table follows the same rules as a stream.
    """
    edits = _in_slot_order(frames, chunks, layout, survey)
    return sort_records(edits, "row") if survey.falls else edits
