"""Choosing the columns that hold the time. Of the ways to read them, the one under which time advances in steady steps.

Names and spellings only propose. A *lead* is a column of times, with the date that it needs. It is read by itself, with
each column that may hold its fraction of a second, and with its own fraction as decimals or as a count; the reading
with most steps of one slot stands.

A table may have several leads: UTC and local, a device's and a logger's, or one that a decoder got wrong. The steadiest
is the table's time, and those that keep step with it are filled in added rows.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.cells import is_quantity
from pdc_filter.archive.formats.table.detect.rate import find_grid, scatter, steady_steps
from pdc_filter.archive.formats.table.detect.times import (
    CLOCK_WORDS,
    NO_START,
    counts_in,
    date_vector,
    dated_unit,
    is_counter,
    is_date_only,
    is_dated,
    is_whole_days,
    mostly,
    names_a_fraction,
    readings_of,
    usual_step,
)
from pdc_filter.archive.formats.table.grid import NO_SLOT
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.own_header import read_time_name
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.read.layout import Clock
from pdc_filter.archive.formats.table.read.placing import Placer
from pdc_filter.archive.formats.table.read.times import Part, TimeColumns, TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, SECOND, StampStyle
from pdc_filter.archive.interpret.names import is_terminal_name, is_time_name, meaning_of, split_words
from pdc_filter.archive.labels import find_column, quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

_SHEET_DAY_ZERO = ("1899", "1900", "1904")  # the date that a spreadsheet gives a time of day
_NOT_A_CLOCK = frozenset({"quality", "base", "zone", "error", "frac", "fraction", "fracsec"})
_MOST_TRIED = 8
_LEADING = 3  # so many of the first columns of numbers, or of those beside a lead, are tried whatever their names
_CORNER = 0.8  # of a second; fractions that cover less of it in every second are misread
_TIGHT = 0.01  # of a slot; times of arrival scatter by more


def _row_numbers(names: list[str], own: list[list[str]], options: TableOptions) -> TimeColumns | None:
    """With no time but a rate, a column that numbers the samples shows which are absent."""
    for column, name in enumerate(names[:2]):
        counts = counts_in(own[column])
        rising = len(counts) > 2 and not (counts % 1).any() and (np.diff(counts) > 0).all()
        if options.rate and is_counter(name) and rising and usual_step(counts) == 1 and counts.max() < 1e9:
            said = f"sample numbers, counted from {options.start or NO_START}"
            part = Part(column, StampStyle(), unit_ns=1, base=options.rate)
            return TimeColumns(
                (part,), quoted(name or "column 1"), said, origin_ns=options.start_ns() or 0, relative=True
            )
    return None


@dataclass(frozen=True)
class _Columns:
    """A table's names, and its first rows as a block and as the texts of each column."""

    names: list[str]
    sample: Block
    own: list[list[str]]
    options: TableOptions

    def may_count_time(self, column: int) -> bool:
        """Whether it holds numbers, and is not named as a measurement or a status."""
        texts = self.own[column]
        return (
            meaning_of(self.names[column]).role in ("", "other")
            and mostly(is_quantity, texts)
            and bool(len(counts_in(texts[:60])))
        )

    def times(self, time: TimeColumns) -> Ints:
        times = TimeReader(time).read(self.sample)
        known: Ints = times[times > LEAP_SECOND]
        return known


def _leads(table: _Columns) -> tuple[list[list[int]], list[list[int]]]:
    """Those that a spelling or a name proposes, the likeliest first; and those that only their place does."""
    names, own = table.names, table.own
    if ours := [column for column, name in enumerate(names) if read_time_name([name])]:
        return [ours[:1]], []
    stamped = [column for column, texts in enumerate(own) if mostly(stamps.is_stamplike, texts)]
    dates = [column for column in stamped if mostly(is_date_only, own[column])][:1]
    clocks = [column for column in stamped if not mostly(is_date_only, own[column])]
    clocks.sort(key=lambda c: (len(set(own[c])) == 1, "utc" not in names[c].lower(), "local" in names[c].lower()))
    dated = {c for c in clocks if mostly(is_dated, own[c]) and not own[c][0].startswith(_SHEET_DAY_ZERO)}
    leads = [[column] if column in dated else [*dates, column] for column in clocks]

    by_word = {
        " ".join(split_words(name)).removesuffix("s"): column for column, name in reversed(list(enumerate(names)))
    }
    clock = [next((by_word[word] for word in words if word in by_word), -1) for words in CLOCK_WORDS]
    if min(clock) >= 0 and all(map(table.may_count_time, clock)):
        return [*leads, dates + clock], []
    if not leads and (vector := date_vector(own)):
        return [vector[3:]], []
    named = [
        column
        for column, name in enumerate(names)
        if (is_time_name(name) or name == "EOF")
        and _NOT_A_CLOCK.isdisjoint(split_words(name))
        and table.may_count_time(column)
    ]
    first = islice((c for c in range(min(len(names), 4 * _LEADING)) if table.may_count_time(c)), _LEADING)
    unnamed = [column for column in first if column not in named and _moves_one_way(counts_in(own[column]))]
    days = [column for column in named if is_whole_days(own[column])]
    units = {column: dated_unit(counts_in(own[column])) for column in (*named, *unnamed) if column not in days}
    ranked = sorted(units, key=lambda c: (units[c] is None, len(set(own[c])) == 1, c))
    counted = {column: [column] if units[column] else [*(dates or days)[:1], column] for column in ranked}
    leads += [lead for column, lead in counted.items() if column in named]
    return leads[:_MOST_TRIED], [lead for column, lead in counted.items() if column in unnamed]


def _moves_one_way(counts: np.ndarray) -> bool:
    steps = np.diff(counts)
    return len(steps) > 1 and bool(steps.any()) and max((steps >= 0).mean(), (steps <= 0).mean()) > 0.9


def _coverage(times: Ints) -> float:
    """How much of a second the fractions of these times cover; 1 if they are too few to show that."""
    seconds, fractions = np.divmod(times, SECOND)
    if len(np.unique(seconds)) < 3 or len(np.unique(times)) < 2 * len(np.unique(seconds)):
        return 1.0
    return float(np.ptp(fractions) + usual_step(fractions)) / SECOND


def _with_fractions(lead: list[int], table: _Columns) -> Iterator[tuple[TimeColumns, bool]]:
    """The readings of a lead with each column that may hold its fraction, and whether that one's name says so."""
    names = table.names
    if any(re.search(r"[.,]\d*[1-9]\d*$", text) for text in table.own[lead[-1]]):
        return
    beside = [*range(lead[-1] + 1, min(lead[-1] + 1 + _LEADING, len(names))), *range(min(lead))[-1:]]
    named = [column for column, name in enumerate(names) if names_a_fraction(name)][:_MOST_TRIED]
    for column in dict.fromkeys((*named, *beside)):
        if (
            column in lead
            or not table.may_count_time(column)
            or (column not in named and is_terminal_name(names[column]))
        ):
            continue
        counts = counts_in(table.own[column])
        if column in named or usual_step(counts) != 1:  # frames and terminals are numbered alike
            with suppress(PdcFilterError):
                yield from (
                    (time, column in named) for time in readings_of([*lead, column], names, table.own, table.options)
                )


def _steadiest(lead: list[int], table: _Columns, is_given: bool = False) -> TimeColumns:
    """Raises: PdcFilterError: the lead's spelling is ambiguous, or is none of a time."""
    readings = [(time, True) for time in readings_of(lead, table.names, table.own, table.options)]
    if not is_given:
        readings += _with_fractions(lead, table)

    def merit(reading: tuple[TimeColumns, bool]) -> tuple[int, bool]:
        time, is_named = reading
        times = table.times(time)
        is_apart = len(time.parts) > len(lead)
        if is_apart and _coverage(times) < (_CORNER if is_named else 0.97):
            return -1, False
        # Where it adds no step, as in a row a second, "Ms" is still the fraction and "Latency ms" is not.
        is_certain = is_apart and is_named and len(split_words(table.names[time.columns[-1]])) == 1
        return steady_steps(times, table.options.rate), is_certain

    return max(readings, key=merit)[0] if readings[1:] else readings[0][0]


def _read_leads(leads: list[list[int]], unnamed: list[list[int]], table: _Columns) -> list[TimeColumns]:
    """Those that can be read. The first one's refusal stands unless another has a date to offer in its place."""
    times: list[TimeColumns] = []
    refusal = None
    for lead in leads:
        try:
            times.append(_steadiest(lead, table, is_given=bool(table.options.time_column) and lead is leads[0]))
        except PdcFilterError as error:
            refusal = refusal or (None if times else error)

    def is_steady(time: TimeColumns) -> bool:
        found = table.times(time)
        return 2 * steady_steps(found, table.options.rate) >= len(np.unique(found)) - 1 > 0

    has_time = bool(unnamed) and any(time.is_dated or is_steady(time) for time in times)
    for lead in unnamed:  # a value may rise in steady steps too, so it needs a date or no rival
        with suppress(PdcFilterError):
            time = _steadiest(lead, table)
            times += [time] * ((time.is_dated or not has_time) and is_steady(time))
    if refusal and (table.options.time_column or not any(time.is_dated for time in times)):
        raise refusal
    return times


def _require_whole_seconds(time: TimeColumns, table: _Columns) -> None:
    times = table.times(time)
    if not table.options.rate and len(np.unique(times % SECOND)) > 3 and _coverage(times) < _CORNER - 0.1:
        low, high = (times % SECOND).min() / SECOND, (times % SECOND).max() / SECOND
        raise PdcFilterError(
            f"the fractions in {time.label} keep between {low:g} and {high:g} in every second, "
            "so they seem not to be decimals; give --time-column none with --rate, or --rate if they are"
        )


@dataclass(frozen=True)
class _Trial:
    """A clock that keeps to a rate, and the slot or NO_SLOT that it gives each row of the sample."""

    clock: Clock
    slots: Ints
    is_tight: bool

    @property
    def distinct(self) -> Ints:
        return np.unique(self.slots[self.slots != NO_SLOT])

    @property
    def single_steps(self) -> int:
        return int((np.diff(self.distinct) == 1).sum())

    def keeps_step_with(self, other: "_Trial") -> bool:
        """Whether it is a fixed time ahead, but for a change of summer time."""
        both = (self.slots != NO_SLOT) & (other.slots != NO_SLOT)
        if (
            not self.is_tight
            or self.clock.grid.rate != other.clock.grid.rate
            or both.mean() < 0.9
            or not self.single_steps
        ):
            return False
        return not (np.diff(self.slots[both] - other.slots[both]) % float(1800 * self.clock.grid.rate)).any()


def _try(time: TimeColumns, sample: Block, rate: float | None) -> _Trial | None:
    times = TimeReader(time).read(sample)
    known = times[times > LEAP_SECOND]
    if not len(known):
        return None
    try:
        grid = find_grid(known, True, rate)
    except PdcFilterError:
        return None
    slots = Placer(grid).place(times, np.zeros(len(times), dtype=np.int64))
    return _Trial(Clock(time, grid), slots, grid.coarse or scatter(grid, known) < _TIGHT)


def _best(trials: list[_Trial]) -> _Trial:
    most_steps = max(trial.single_steps for trial in trials)

    def merits(trial: _Trial) -> tuple[bool, ...]:
        is_whole = trial.single_steps >= 0.8 * most_steps
        return is_whole, trial.clock.time.is_dated, not trial.clock.grid.coarse, trial.is_tight

    return max(trials, key=merits)


def _check_one_clock(names: list[str], own: list[list[str]], clocks: list[int]) -> None:
    """Historians can give each column of values a time column of its own, and then a row is not one instant."""
    kinds = [re.sub(r"[\W\d_]", "", names[column]).lower() for column in clocks]
    interleaved = len(clocks) > 2 and min(np.diff(sorted(clocks))) > 1
    for column, kind in zip(clocks[1:], kinds[1:], strict=True):
        if (kind == kinds[0] or interleaved) and own[column] != own[clocks[0]]:
            raise PdcFilterError(
                f"columns {clocks[0] + 1} and {column + 1} hold different times; export all values against one time, "
                f"or give --time-column '#{clocks[0] + 1}' if that one holds for the whole row"
            )


def find_time(names: list[str], sample: Block, options: TableOptions) -> tuple[TimeColumns | None, list[Clock]]:
    """The time columns of a table, or None if its rows are only counted; and the others that keep step with them.

    Raises:
        PdcFilterError: their spelling is ambiguous.
    """
    wanted = options.time_column
    if wanted is not None and wanted.lower() == "none":
        return None, []
    table = _Columns(names, sample, [sample.texts(column) for column in range(len(names))], options)
    leads, unnamed = _leads(table)
    if wanted is not None:
        patterns = [wanted] if wanted in names else wanted.split("+")
        chosen = [find_column(pattern, names, "--time-column") for pattern in patterns]
        chosen = chosen[3:] if chosen[:6] == date_vector(table.own) else chosen  # the date comes from the first row
        leads, unnamed = ([lead for lead in some if not set(lead) & set(chosen)] for some in (leads, unnamed))
        leads.insert(0, chosen)
    if not leads and (numbered := _row_numbers(names, table.own, options)):
        return numbered, []
    times = _read_leads(leads, unnamed, table)
    if not times:
        return None, []
    trials = [trial for time in times if len(times) > 1 and (trial := _try(time, sample, options.rate))]
    if not trials or (wanted and trials[0].clock.time is not times[0]):
        _require_whole_seconds(times[0], table)
        return times[0], []
    best = trials[0] if wanted else _best(trials)
    _require_whole_seconds(best.clock.time, table)
    others = [trial for trial in trials if trial is not best]
    in_step = [trial for trial in others if trial.keeps_step_with(best)]
    if not wanted:
        rivals = [t for t in others if t.clock.grid.rate == best.clock.grid.rate and not t.keeps_step_with(best)]
        lasts = [trial.clock.time.parts[-1] for trial in (best, *rivals)]
        _check_one_clock(names, table.own, [part.column for part in lasts if not part.unit_ns])
    return best.clock.time, [trial.clock for trial in in_step]
