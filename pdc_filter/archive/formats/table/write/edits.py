"""Turning patches into edits: which cells of which row change, and which rows are added where."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pdc_filter.archive.formats.table.chunks import TablePatch
from pdc_filter.archive.formats.table.detect.layout import Layout
from pdc_filter.archive.formats.table.detect.status import ESTIMATED, FLAGGED, INVALID, LASTING
from pdc_filter.archive.formats.table.read.blocks import BLOCK_CELLS
from pdc_filter.archive.formats.table.read.frames import Frames
from pdc_filter.archive.formats.table.read.sorting import Records, sort_records
from pdc_filter.archive.formats.table.read.survey import Survey
from pdc_filter.recovery.channels import Floats, Ints, Mask

MAX_HOLE_S = 60  # a longer hole gains only its estimated rows, so that a wild time cannot blow up the table
UNCHANGED = -1
_LONG_AGO = -(2**62)
_END = 2**62


def _carry_forward(values: np.ndarray, known: Mask, before: np.ndarray) -> np.ndarray:
    """Down each column, the last known value so far; `before` stands above the first row."""
    last = np.maximum.accumulate(np.where(known, np.arange(1, len(values) + 1)[:, None], 0), axis=0)
    return np.take_along_axis(np.concatenate([before[None], values]), last, axis=0)


class _Patches:
    """The estimates of a stream of patches, handed out by slot. NaN stands where there is none."""

    def __init__(self, patches: Iterable[TablePatch], channels: int) -> None:
        self._patches = iter(patches)
        self._slots, self._values = np.empty(0, dtype=np.int64), np.empty((0, channels))
        self._seen = _LONG_AGO

    def take(self, until: int, most: int) -> tuple[Ints, Floats]:
        """Up to `most` slots with estimates, none later than `until`."""
        pieces = [(self._slots, self._values)]
        while self._seen < until and sum(len(slots) for slots, _ in pieces) < most:
            patch = next(self._patches, None)
            if patch is None:
                self._seen = _END
            elif len(patch.slots):
                if patch.slots[0] <= self._seen or (np.diff(patch.slots) <= 0).any():
                    raise ValueError("the slots of patches must rise")
                usable = patch.estimated & np.isfinite(patch.values)
                some = usable.any(axis=1)
                pieces.append((patch.slots[some], np.where(usable[some], patch.values[some], np.nan)))
                self._seen = int(patch.slots[-1])
        slots, values = (np.concatenate(part) for part in zip(*pieces, strict=True)) if pieces[1:] else pieces[0]
        cut = min(int(np.searchsorted(slots, until, side="right")), most)
        self._slots, self._values = slots[cut:], values[cut:]
        return slots[:cut], values[:cut]


class _Editor:
    """Makes the edits for one stretch of slots after another, and remembers what the next needs."""

    def __init__(self, layout: Layout, survey: Survey, first: Frames) -> None:
        self._layout, self._survey, self._mapping = layout, survey, layout.mapping
        terminals, angles = len(layout.terminals), len(layout.mapping.polar_angles)
        present = first.rows[0] >= 0
        self._first_row = int(first.rows[0][present].min())
        self._ahead_ns = first.ahead_ns[0][present][:1]
        self._anchors = np.full(terminals, -1)
        self._last_slots = np.full(terminals, _LONG_AGO)
        self._words = np.zeros(len(layout.mapping.statuses), dtype=np.int64)
        self._angles = np.full(angles, np.nan)
        self._lowest, self._highest = np.full(angles, np.inf), np.full(angles, -np.inf)
        width = len(layout.mapping.columns)
        self._dtype = np.dtype(
            [(name, np.int64) for name in ("row", "slot", "terminal", "ahead_ns")]
            + [("added", "?"), ("before", "?")]
            + [("cells", "f8", (width,)), ("cleared", "?", (width,)), ("marked", "?", (width,))]
            + [("words", "i4", (len(layout.mapping.status_columns),))]
        )

    def learn_ranges(self, frames: Frames) -> None:
        angles = np.where(frames.flagged(self._mapping), np.nan, frames.cells)[:, self._mapping.polar_angles]
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(angles, axis=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(angles, axis=0))

    def _in_range(self, angles: Floats, measured: Floats) -> Floats:
        """Move angles from around zero to where their column keeps them: 0 to a turn, or never wrapped."""
        turn = 2 * np.pi / self._mapping.scale[self._mapping.polar_angles]
        lowest, highest = self._lowest / turn, self._highest / turn
        unwrapped = (lowest < -0.501) | (highest > 1.001) | ((lowest < 0) & (highest > 0.501))
        positive = (lowest >= 0) & ~unwrapped
        positive &= (highest > 0.501) | ((positive & (highest > 0.501)).any() & (lowest >= 0).all())
        angles = np.where(positive, angles % turn, angles)
        for column in np.flatnonzero(unwrapped):  # follow the estimates round from the last measured value
            known = np.isfinite(measured[:, column])
            path = np.r_[self._angles[column], np.where(known, measured[:, column], angles[:, column])]
            filled = np.isfinite(path)
            path[filled] = np.unwrap(path[filled], period=turn[column])
            shift = _carry_forward((measured[:, column] - path[1:])[:, None], known[:, None], np.zeros(1))[:, 0]
            angles[:, column] += turn[column] * np.rint((path[1:] + shift - angles[:, column]) / turn[column])
        latest = np.where(np.isfinite(measured), measured, angles)
        self._angles = _carry_forward(latest, np.isfinite(latest), self._angles)[-1]
        return angles

    def _new_cells(self, frames: Frames, estimates: Floats, usable: Floats) -> Floats:
        """The estimates (slots, channels) in the table's own units."""
        mapping = self._mapping
        estimated = np.isfinite(estimates)
        cells = mapping.to_cells(np.where(estimated, estimates, mapping.to_values(usable)))
        either = estimated[:, mapping.real] | estimated[:, mapping.imaginary]
        for one, other in ((mapping.real, mapping.imaginary), (mapping.imaginary, mapping.real)):
            estimated[:, one] = either & ~(np.isfinite(usable[:, one]) & np.isnan(usable[:, other]))
        cells[~estimated] = np.nan
        cells[:, mapping.polar_angles] = self._in_range(cells[:, mapping.polar_angles], usable[:, mapping.polar_angles])
        return cells

    def _statuses(self, frames: Frames, estimated: Mask, edits: Records) -> Mask:
        """Set the status of every row with estimates. Returns the flagged values that would then pass for good."""
        exposed = np.zeros(estimated.shape, dtype=bool)
        present = frames.rows[:, [status.terminal for status in self._mapping.statuses]] >= 0
        flagged = frames.words & FLAGGED != 0
        lasting = _carry_forward(frames.words, present & ~flagged, self._words)
        self._words = lasting[-1]
        inherits = ~present | (frames.words == 0xFFFF)
        words = np.where(inherits, lasting & LASTING, frames.words & ~FLAGGED) | ESTIMATED
        for index, status in enumerate(self._mapping.statuses):
            touched = estimated[:, status.channels].any(axis=1)
            edits["words"][:, status.terminal, status.index] = np.where(touched, words[:, index], UNCHANGED)
            exposed[np.ix_(touched & flagged[:, index], status.channels)] = True
        return exposed & ~estimated & np.isfinite(frames.cells)

    def _place(self, frames: Frames, edits: Records) -> None:
        """An added row follows the row that precedes it in time; in a table that runs newest first, it goes before."""
        rows, survey = frames.rows, self._survey
        present = rows >= 0
        if not survey.falls:
            anchors = np.maximum.accumulate(np.r_[self._anchors.max(), rows.ravel()])[1:].reshape(rows.shape)
        elif survey.by_terminal:
            anchors = _carry_forward(rows, present, self._anchors)
        else:
            anchors = _carry_forward(rows.reshape(-1, 1), present.reshape(-1, 1), self._anchors[-1:]).reshape(
                rows.shape
            )
        self._anchors = anchors[-1]
        ahead = _carry_forward(frames.ahead_ns.reshape(-1, 1), present.reshape(-1, 1), self._ahead_ns)
        self._ahead_ns = ahead[-1]
        edits["row"] = np.where(present, rows, np.where(anchors < 0, self._first_row, anchors))
        edits["before"] = (anchors < 0) != survey.newest_first
        edits["added"], edits["ahead_ns"] = ~present, ahead.reshape(rows.shape)
        edits["slot"], edits["terminal"] = frames.slots[:, None], np.arange(rows.shape[1])

    def edits(self, frames: Frames, estimates: Floats, in_short_hole: Mask) -> Records:
        """`frames` and `estimates` have the same slots, of which the file may lack some."""
        mapping = self._mapping
        edits: Records = np.zeros(frames.rows.shape, dtype=self._dtype)
        edits["cells"], edits["words"] = np.nan, UNCHANGED
        cells = self._new_cells(frames, estimates, np.where(frames.flagged(mapping), np.nan, frames.cells))
        estimated = np.isfinite(cells)
        where = slice(None), mapping.terminal, mapping.index
        edits["cells"][where], edits["marked"][where] = cells, estimated | frames.marked
        edits["cleared"][where] = self._statuses(frames, estimated, edits)
        self._place(frames, edits)
        changed = (
            np.isfinite(edits["cells"]).any(axis=2) | edits["cleared"].any(axis=2) | (edits["words"] >= 0).any(axis=2)
        )
        slots = np.broadcast_to(frames.slots[:, None], frames.rows.shape)
        last = _carry_forward(slots, frames.rows >= 0, self._last_slots)
        self._last_slots = last[-1]
        recent = (slots - last <= MAX_HOLE_S * self._mapping.channels.rate) & (slots < self._survey.last_slots)
        empty = edits["added"] & ~changed & recent & in_short_hole[:, None]
        for status in mapping.statuses:
            edits["words"][empty[:, status.terminal], status.terminal, status.index] = INVALID
        chosen: Records = edits[changed | empty]
        return np.take(chosen, np.argsort(chosen["row"], kind="stable"))


def _widened(frames: Frames, slots: Ints) -> Frames:
    """The frames at `slots`, with nothing in those that they lack."""
    source = np.minimum(np.searchsorted(frames.slots, slots), len(frames.slots) - 1)
    found = (frames.slots[source] == slots)[:, None]
    return replace(
        frames,
        slots=slots,
        rows=np.where(found, frames.rows[source], -1),
        ahead_ns=frames.ahead_ns[source],
        cells=np.where(found, frames.cells[source], np.nan),
        words=frames.words[source] * found,
        marked=frames.marked[source] & found,
    )


def _filled_slots(slots: Ints, previous: int, longest_hole: int, most: int) -> Iterator[Ints]:
    """The slots with their short holes filled in, at most `most` at a time."""
    steps = np.diff(slots, prepend=previous)
    ends = np.cumsum(np.where(steps - 1 <= longest_hole, steps, 1))
    for start in range(0, int(ends[-1]), most):
        counts = np.arange(start, min(start + most, ends[-1])) + 1
        following = np.searchsorted(ends, counts)
        yield slots[following] - (ends[following] - counts)


def _in_slot_order(
    frames: Iterable[Frames], patches: Iterable[TablePatch], layout: Layout, survey: Survey
) -> Iterator[Records]:
    channels = len(layout.mapping.channels)
    pending = _Patches(patches, channels)
    most = max(BLOCK_CELLS // (len(layout.terminals) * len(layout.mapping.columns)), 16)
    editor, previous = None, _LONG_AGO

    def stretch(editor: _Editor, some: Frames, grid: Ints, until: int) -> Iterator[Records]:
        while True:
            patched, values = pending.take(until, most)
            now = grid[grid <= patched[-1]] if len(patched) == most else grid
            slots, grid = np.union1d(now, patched), grid[len(now) :]
            if len(slots):
                estimates = np.full((len(slots), channels), np.nan)
                estimates[np.searchsorted(slots, patched)] = values
                yield editor.edits(_widened(some, slots), estimates, np.isin(slots, now))
            if len(patched) < most:
                return

    for some in frames:
        editor = editor or _Editor(layout, survey, some)
        editor.learn_ranges(some)
        for grid in _filled_slots(some.slots, previous, int(MAX_HOLE_S * layout.grid.rate), most):
            yield from stretch(editor, some, grid, int(grid[-1]))
        previous = int(some.slots[-1])
    if editor is not None:
        yield from stretch(editor, some, some.slots[:0], _END)


def make_edits(
    frames: Iterable[Frames], patches: Iterable[TablePatch], layout: Layout, survey: Survey
) -> Iterator[Records]:
    """Edits in the order of the file's rows.

    Each is for the row `row`, or is `added` just `before` or after it. Per measured column it has the new value in
    `cells` (NaN for no change), whether the old one is to be `cleared`, and whether it is `marked` as an estimate.
    Per status column, `words` has the new STAT word, or UNCHANGED.
    """
    edits = _in_slot_order(frames, patches, layout, survey)
    return sort_records(edits, "row") if survey.falls else edits
