"""Where rows are absent among those that share one time, as thirty do in a table with whole seconds.

The time cannot say, but the values can: an angle turns by about the same amount each slot, so a step of six times
that amount passes over five absent rows. Each step is measured in slots by least squares over all columns, against
the median step nearby, and counts only if it stands well clear of the scatter of the other steps.
"""

from dataclasses import dataclass, field

import numpy as np

from pdc_filter.archive.formats.table.grid import NO_SLOT, Grid
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.placing import Placed
from pdc_filter.recovery.channels import Floats, Ints

_NEARBY = 15  # rows on each side, which give the usual step
_CLEAR = 4.0  # standard deviations
_MAD_TO_SIGMA = 1.48


def _steps_in_slots(values: Floats, turns: Floats) -> tuple[Floats, float]:
    """How many slots each step of `values` (rows, columns) seems to span, and the standard deviation of that.

    `turns` (columns,) is a whole turn of each angle, and 0 for the other columns.
    """
    steps = np.diff(values, axis=0)
    angles = turns > 0
    steps[:, angles] = (steps[:, angles] + turns[angles] / 2) % turns[angles] - turns[angles] / 2
    steps = steps[:, np.isfinite(steps).mean(axis=0) > 0.5]
    usual = np.nanmedian(steps, axis=0)
    noise = np.maximum(_MAD_TO_SIGMA * np.nanmedian(abs(steps - usual), axis=0), 0.01 * abs(usual))
    telling = abs(usual) > noise
    if not telling.any():
        return np.ones(len(steps)), np.inf
    steps, usual, noise = steps[:, telling], usual[telling], noise[telling]
    weights = (usual / noise) ** 2
    spans = np.nan_to_num(steps / usual, nan=1.0) @ weights / weights.sum()
    return spans, _MAD_TO_SIGMA * float(np.median(abs(spans - 1)))


def _share_out(room: int, excess: Floats, sigma: float) -> Ints:
    """How many of `room` absent rows lie in each step, given by how many slots each seems longer than is known."""
    margin = max(0.5, _CLEAR * sigma)
    clear = (excess > margin) & (excess < 1.5 * room + margin)  # a far longer step is an event or a bad value
    clear[[0, -1]] = excess[[0, -1]] > margin  # the first and last also pass over the neighbours' absent rows
    absent = np.zeros(len(excess), dtype=np.int64)
    inner = np.flatnonzero(clear[1:-1]) + 1
    for step in [*inner[np.argsort(-excess[inner])], *np.flatnonzero(clear[:1]), *[len(excess) - 1] * int(clear[-1])]:
        absent[step] = min(round(excess[step]), room - absent.sum())
    if 0 < room - absent.sum() <= 0.2 * room + _CLEAR * sigma and absent.any():
        absent[absent.argmax()] += room - absent.sum()
    return absent


@dataclass
class _Rows:
    """One terminal's latest rows, in the order of the file. Slots and times rise, whichever way the file runs."""

    places: Ints
    slots: Ints
    times_ns: Ints
    values: Floats
    settled: int = 0


@dataclass
class GapFinder:
    """Takes the blocks of a table with coarse times.

    Attributes:
        moves: by how many slots to move a row, by its place.
        found: how many absent rows were located.
        doubtful: the places of the rows that share a time with absent rows which nothing locates.
    """

    layout: Layout
    moves: dict[int, int] = field(default_factory=dict)
    found: int = 0
    doubtful: list[int] = field(default_factory=list)
    _rows: dict[int, _Rows] = field(default_factory=dict)

    @property
    def _sign(self) -> int:
        return -1 if self.layout.grid.backwards else 1

    def add(self, placed: Placed) -> None:
        known = np.flatnonzero(placed.slots != NO_SLOT)
        values = placed.block.numbers(known, self.layout.mapping.columns, self.layout.style)
        columns = (
            placed.block.places[known],
            self._sign * placed.slots[known],
            self._sign * placed.times_ns[known],
            values,
        )
        for terminal in np.unique(placed.terminals[known]).tolist():
            new = [column[placed.terminals[known] == terminal] for column in columns]
            if old := self._rows.get(terminal):
                kept = slice(max(old.settled - _NEARBY, 0), None)
                before = old.places[kept], old.slots[kept], old.times_ns[kept], old.values[kept]
                new = [np.concatenate(pair) for pair in zip(before, new, strict=True)]
            self._rows[terminal] = _Rows(new[0], new[1], new[2], new[3], min(old.settled, _NEARBY) if old else 0)
            self._settle(terminal, len(new[0]) - _NEARBY)

    def finish(self) -> None:
        for terminal, rows in self._rows.items():
            self._settle(terminal, len(rows.slots))

    def _settle(self, terminal: int, limit: int) -> None:
        """Look at each group of rows with one time that ends by `limit`."""
        rows = self._rows[terminal]
        starts = np.flatnonzero(np.r_[True, np.diff(rows.times_ns) != 0])
        ends = np.r_[starts[1:], len(rows.slots)]
        due = (starts >= rows.settled) & (ends <= limit)
        starts, ends = starts[due], ends[due]
        lows, highs = _spans(self.layout.grid, rows.times_ns[starts])
        highs = np.minimum(highs, np.r_[rows.slots, -(NO_SLOT + 1)][ends] - 1)
        lows = np.maximum(lows, np.r_[NO_SLOT, rows.slots][starts] + 1)
        for group in np.flatnonzero(highs - lows + 1 > ends - starts):
            self._place_group(terminal, slice(starts[group], ends[group]), int(lows[group]), int(highs[group]))
        rows.settled = int(ends.max(initial=rows.settled))

    def _place_group(self, terminal: int, group: slice, low: int, high: int) -> None:
        """Spread a group's rows over the slots from `low` to `high`, which are more than it has rows."""
        rows = self._rows[terminal]
        count = group.stop - group.start
        room = high - low + 1 - count
        start = max(group.start - _NEARBY, 0)
        values = rows.values[start : group.stop + _NEARBY]
        if len(values) < 3:
            return
        spans, sigma = _steps_in_slots(values, self._turns(terminal))
        excess = np.r_[0.0, spans - 1, 0.0][group.start - start : group.stop - start + 1]
        times = np.r_[NO_SLOT // 2, rows.times_ns, -(NO_SLOT // 2)][[group.start, group.start + 1, group.stop + 1]]
        has_before, has_after = np.diff(times) == self.layout.grid.resolution_ns
        excess[0] = excess[0] - (low - 1 - rows.slots[group.start - 1]) if has_before else 0.0
        excess[-1] *= has_after
        absent = _share_out(room, excess, sigma)
        self.found += int(absent.sum())
        if has_before and has_after and absent.sum() < room:
            self.doubtful += rows.places[group].tolist()
        elif not has_before and rows.slots[group.start] > low:
            absent[0] = room - absent.sum()  # the rest of the hole before it
        slots = low + np.arange(count) + np.cumsum(absent[:-1])
        shifts = self._sign * (slots - rows.slots[group])
        self.moves |= {
            place: shift for place, shift in zip(rows.places[group].tolist(), shifts.tolist(), strict=True) if shift
        }
        rows.slots[group] = slots

    def _turns(self, terminal: int) -> Floats:
        mapping = self.layout.mapping
        angles = mapping.polar_angles[mapping.terminal[mapping.polar_angles] == terminal]
        turns = np.zeros(len(mapping.columns))
        turns[mapping.index[angles]] = 2 * np.pi / mapping.scale[angles]
        return turns


def _spans(grid: Grid, times_ns: Ints) -> tuple[Ints, Ints]:
    """`Grid.span` for times and slots that are negated if the table runs newest first."""
    if not grid.backwards:
        return grid.span(times_ns)
    lows, highs = grid.span(-times_ns)
    return -highs, -lows
