"""Choosing the columns that hold the time.

A table may have several: UTC and local, a device's and a logger's, or one that a decoder got wrong. Each is tried
against the reporting rates, and the one that keeps best to a rate is the table's time. Those that keep step with it
are filled in too when a row is added.
"""

import re
from dataclasses import dataclass
from itertools import islice

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.cells import is_quantity
from pdc_filter.archive.formats.table.detect.rate import find_grid, scatter
from pdc_filter.archive.formats.table.detect.times import (
    CLOCK_WORDS,
    NO_START,
    counts_in,
    dated_unit,
    frames_a_second,
    is_counter,
    is_date_only,
    is_dated,
    is_fraction_name,
    mostly,
    time_in,
    usual_step,
)
from pdc_filter.archive.formats.table.grid import NO_SLOT, USUAL_RATES
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.own_header import read_time_name
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.read.layout import Clock
from pdc_filter.archive.formats.table.read.placing import Placer
from pdc_filter.archive.formats.table.read.times import Part, TimeColumns, TimeReader
from pdc_filter.archive.formats.table.stamps import LEAP_SECOND, StampStyle
from pdc_filter.archive.interpret.names import is_time_name, meaning_of, split_words
from pdc_filter.archive.labels import find_column, quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

_SHEET_DAY_ZERO = ("1899", "1900", "1904")  # the date that a spreadsheet gives a time of day
_MOST_TRIED = 8
_TIGHT = 0.01  # of a slot; times of arrival scatter by more


def _is_sequence(texts: list[str]) -> bool:
    """Whether an unnamed column can only be times: a count since 1970, or seconds that keep to a reporting rate."""
    counts = counts_in(texts)
    steps = np.diff(counts)
    if len(counts) < 3 or not ((steps >= 0).mean() > 0.9 or (steps <= 0).mean() > 0.9) or not steps.any():
        return False
    if dated_unit(counts) not in (None, "excel", "matlab"):
        return True
    seconds = counts * (86_400 if dated_unit(counts) else 1)
    return any(
        abs(usual_step(seconds) * rate - 1) < 0.1 and (abs(seconds - np.rint(seconds * rate) / rate) < 1e-3).all()
        for rate in USUAL_RATES[1:]
    )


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


def _numeric_times(names: list[str], own: list[list[str]], dates: list[int]) -> list[list[int]]:
    """The columns of numbers that may hold the time, likeliest first, each with the date that it needs."""

    def is_numeric(column: int) -> bool:
        return mostly(is_quantity, own[column]) and len(counts_in(own[column])) > 0

    by_word = {
        " ".join(split_words(name)).removesuffix("s"): column for column, name in reversed(list(enumerate(names)))
    }
    clock = [next((by_word[word] for word in words if word in by_word), -1) for words in CLOCK_WORDS]
    if min(clock) >= 0 and all(map(is_numeric, clock)):
        return [dates + clock]
    named = [
        column
        for column, name in enumerate(names)
        if (is_time_name(name) or name == "EOF") and meaning_of(name).role in ("", "other")
        if not re.search(r"(?i)quality|base|zone|error|frac", name) and is_numeric(column)
    ]
    units = {column: dated_unit(counts_in(own[column])) for column in named}
    days = [c for c in named if units[c] in ("excel", "matlab") and not (counts_in(own[c]) % 1).any()]
    named = sorted(set(named) - set(days), key=lambda c: (units[c] is None, len(set(own[c])) == 1, c))
    if named:
        return [[column] if units[column] else [*(dates or days)[:1], column] for column in named]
    first = list(islice(filter(is_numeric, range(len(names))), 2))
    return [[column] for column in first if not meaning_of(names[column]).role and _is_sequence(own[column])][:1]


def _candidates(names: list[str], own: list[list[str]]) -> list[list[int]]:
    """Each set of columns that may add up to the time, largest part first; the likeliest set first."""
    if ours := [column for column, name in enumerate(names) if read_time_name([name])]:
        return [ours[:1]]
    stamped = [column for column, texts in enumerate(own) if mostly(stamps.is_stamplike, texts)]
    dates = [column for column in stamped if mostly(is_date_only, own[column])][:1]
    clocks = [column for column in stamped if not mostly(is_date_only, own[column])]
    clocks.sort(key=lambda c: (len(set(own[c])) == 1, "utc" not in names[c].lower(), "local" in names[c].lower()))
    leads = [
        [column]
        if mostly(is_dated, own[column]) and not own[column][0].startswith(_SHEET_DAY_ZERO)
        else [*dates, column]
        for column in clocks
    ]
    leads += _numeric_times(names, own, dates)
    numeric = [
        c for c, name in enumerate(names) if (is_fraction_name(name) or is_counter(name)) and len(counts_in(own[c]))
    ]
    fractions = [column for column in numeric if is_fraction_name(names[column])]
    fractions += [c for c in numeric if is_counter(names[c]) and frames_a_second(counts_in(own[c]))]
    for lead in leads[:_MOST_TRIED]:
        if not any(re.search(r"[.,]\d*[1-9]\d*$", text) for text in own[lead[-1]]):
            lead += [column for column in fractions if column not in lead][:1]
    return leads[:_MOST_TRIED]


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


def _read_all(
    candidates: list[list[int]], names: list[str], own: list[list[str]], options: TableOptions
) -> list[TimeColumns]:
    """Those that can be read. The first one's refusal stands unless another has a date to offer in its place."""
    times: list[TimeColumns] = []
    refusal = None
    for columns in candidates:
        try:
            times.append(time_in(columns, names, own, options))
        except PdcFilterError as error:
            refusal = refusal or (None if times else error)
    if refusal and (options.time_column or not any(time.is_dated for time in times)):
        raise refusal
    return times


def find_time(names: list[str], sample: Block, options: TableOptions) -> tuple[TimeColumns | None, list[Clock]]:
    """The time columns of a table, or None if its rows are only counted; and the others that keep step with them.

    Raises:
        PdcFilterError: their spelling is ambiguous.
    """
    wanted = options.time_column
    if wanted is not None and wanted.lower() == "none":
        return None, []
    own = [sample.texts(column) for column in range(len(names))]
    candidates = _candidates(names, own)
    if wanted is not None:
        patterns = [wanted] if wanted in names else wanted.split("+")
        chosen = [find_column(pattern, names, "--time-column") for pattern in patterns]
        candidates = [chosen, *(columns for columns in candidates if not set(columns) & set(chosen))]
    if not candidates:
        return _row_numbers(names, own, options), []
    times = _read_all(candidates, names, own, options)
    trials = [trial for time in times if len(times) > 1 and (trial := _try(time, sample, options.rate))]
    if not trials or (wanted and trials[0].clock.time is not times[0]):
        return times[0], []
    best = trials[0] if wanted else _best(trials)
    others = [trial for trial in trials if trial is not best]
    in_step = [trial.clock for trial in others if trial.keeps_step_with(best)]
    if not wanted:
        rivals = [trial for trial in others if trial.clock.grid.rate == best.clock.grid.rate]
        lasts = [
            trial.clock.time.parts[-1] for trial in (best, *rivals) if trial is best or not trial.keeps_step_with(best)
        ]
        _check_one_clock(names, own, [part.column for part in lasts if not part.unit_ns])
    return best.clock.time, in_step
