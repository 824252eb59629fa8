"""One pass over the times of a whole table, to learn the order of its rows and to check the reading of its times."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from pdc_filter.archive.density import Ends
from pdc_filter.archive.formats.table.grid import NO_SLOT
from pdc_filter.archive.formats.table.read.blocks import Source
from pdc_filter.archive.formats.table.read.gaps import GapFinder
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.placing import Placed, place_rows
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, SECOND
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

# Footers and a few damaged rows are kept as they are. More than this means that the times were misunderstood.
_STRAY_ROWS, _STRAY_SHARE = 5, 0.02
_FEWEST_DRIFTING_ROWS = 100


@dataclass
class Survey:
    """What the times of a whole table show.

    Attributes:
        last_slots: (terminals,).
        rises, falls: how often the slot goes up, and down, from one row to the next.
        switches: how often the terminal changes.
        strays: rows that are not blank but have no slot; `first_stray` is where the first is, and its time.
        moves, located, doubtful: see `GapFinder`.
    """

    last_slots: Ints
    rows: int = 0
    rises: int = 0
    falls: int = 0
    switches: int = 0
    repeats: int = 0
    strays: int = 0
    leap_rows: int = 0
    first_stray: str = ""
    moves: dict[int, int] = field(default_factory=dict)
    located: int = 0
    doubtful: list[int] = field(default_factory=list)
    ends: Ends = field(default_factory=Ends)
    _last_row: tuple[Ints, Ints] = field(default_factory=lambda: (np.empty(0, np.int64), np.empty(0, np.int64)))

    @property
    def newest_first(self) -> bool:
        return self.falls > self.rises

    @property
    def by_terminal(self) -> bool:
        """Whether each terminal's rows stand together."""
        return 4 * self.switches < self.rows

    def add(self, placed: Placed, layout: Layout) -> None:
        known = placed.slots != NO_SLOT
        slots, terminals = placed.slots[known], placed.terminals[known]
        self.rows += len(slots)
        self.ends.add(slots)
        np.maximum.at(self.last_slots, terminals, slots)
        slots, terminals = np.r_[self._last_row[0], slots], np.r_[self._last_row[1], terminals]
        self._last_row = slots[-1:], terminals[-1:]
        steps, switched = np.diff(slots), np.diff(terminals) != 0
        self.rises += int((steps > 0).sum())
        self.falls += int((steps < 0).sum())
        self.switches += int(switched.sum())
        self.repeats += int(((steps == 0) & ~switched).sum())
        if not known.all():
            self._add_strays(placed, np.flatnonzero(~known), layout)

    def _add_strays(self, placed: Placed, rows: Ints, layout: Layout) -> None:
        block = placed.block
        is_leap = placed.times_ns[rows] == LEAP_SECOND
        self.leap_rows += int(is_leap.sum())
        rows = rows[~is_leap]
        texts, which = block.cells(rows, list(range(layout.header.extent.width))).distinct()
        rows = rows[np.array([re.search(r"\w", text) is not None for text in texts], bool)[which].any(axis=1)]
        self.strays += len(rows)
        if len(rows) and not self.first_stray:
            time = block.cells(rows[:1], layout.time.columns[-1:] if layout.time else [0]).texts()[0]
            self.first_stray = f"row {block.places[rows[0]] + 1} ({quoted(time)})"

    def notes(self) -> list[str]:
        order = "not in time order" if self.falls else "in time order"
        notes = [f"Data: {self.rows:,} rows, {'newest first' if self.newest_first else order}"]
        for count, remark in (
            (self.repeats, "Rows that repeat the time before them, of which the first value counts"),
            (self.leap_rows, "Rows in a leap second, kept as they are and never estimated"),
            (self.located, "Absent rows that were placed within their time by the steps of the values"),
            (len(self.doubtful), "Rows that share a time with absent rows, and are taken to come before those"),
        ):
            notes += [f"{remark}: {count:,}"] * bool(count)
        stray = f"Rows with no usable time, left out unless a table is written back: {self.strays:,}, the first at "
        stray += self.first_stray
        return notes + [stray] * bool(self.strays)


def _require_plausible(survey: Survey, layout: Layout) -> None:
    column = layout.time.label if layout.time else "its rows"
    rate = f"{float(layout.grid.rate):g}"
    if not survey.rows or survey.strays > max(_STRAY_ROWS, _STRAY_SHARE * survey.rows):
        raise PdcFilterError(
            f"{survey.strays:,} rows have no time that fits {rate} rows a second, the first at {survey.first_stray} "
            f"of {column}; give --rate, --date-order or --terminal-column, or --time-column none with --rate"
        )
    if survey.doubtful and layout.grid.resolution_ns >= SECOND and not layout.is_rate_given:
        raise PdcFilterError(
            f"{column} has no fractions of a second, and nothing shows which rows are absent from the time of row "
            f"{min(survey.doubtful) + 1}; export finer times, or give --rate {rate} to take them as its last"
        )


def _surveyed(source: Source, layout: Layout) -> Survey:
    survey = Survey(np.full(len(layout.terminals), NO_SLOT))
    gaps = GapFinder(layout)
    for placed in place_rows(source, layout, {}):
        survey.add(placed, layout)
        if layout.grid.coarse:
            gaps.add(placed)
    gaps.finish()
    survey.moves, survey.located, survey.doubtful = gaps.moves, gaps.found, gaps.doubtful
    return survey


def _drifting(source: Source, layout: Layout) -> Layout:
    """With the grid that keeps to all the table's times. The first rows are too few to show a slow drift."""
    grid, blocks = layout.grid, place_rows(source, layout, {})
    times = np.unique(np.concatenate([np.unique(each.times_ns[each.times_ns > LEAP_SECOND]) for each in blocks]))
    return replace(layout, grid=grid.following(times, grid.step_ns or float(SECOND / grid.rate)))


def take_survey(source: Source, layout: Layout) -> tuple[Layout, Survey]:
    """The layout as all the times bear it out, and what they show by it.

    Raises:
        PdcFilterError: many rows have no slot, or absent rows cannot be placed.
    """
    survey = _surveyed(source, layout)
    if layout.time and not layout.grid.coarse and survey.strays > _STRAY_ROWS and survey.rows > _FEWEST_DRIFTING_ROWS:
        drifting = _drifting(source, layout)
        again = _surveyed(source, drifting)
        if 10 * again.strays < survey.strays:
            layout, survey = drifting, again
    if sound := survey.ends.sound(float(layout.grid.rate)):
        layout = replace(layout, sound_slots=sound)
        survey = _surveyed(source, layout)
    _require_plausible(survey, layout)
    return layout, survey
