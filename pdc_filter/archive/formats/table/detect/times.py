"""The ways in which some columns may spell the time. `clocks` chooses among them."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.cells import split_unit
from pdc_filter.archive.formats.table.grid import USUAL_RATES
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.read.times import HOUR, MINUTE, Part, TimeColumns
from pdc_filter.archive.formats.table.stamps import DAY, NO_OFFSET, NO_TIME, SECOND, StampStyle
from pdc_filter.archive.interpret.names import split_words
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

# unit -> nanoseconds, the count at the start of 1970, the counts that are taken to be dates, its name
_UNITS = {
    "s": (SECOND, 0, (3e8, 4.2e9), "seconds"),
    "ms": (10**6, 0, (3e11, 4.2e12), "milliseconds"),
    "us": (10**3, 0, (3e14, 4.2e15), "microseconds"),
    "ticks": (100, 621_355_968 * 10**9, (6.24e17, 6.7e17), ".NET ticks"),
    "ns": (1, 0, (7e17, 4.2e18), "nanoseconds"),
    "excel": (DAY, 25_569, (25_569, 80_000), "Excel days"),
    "matlab": (DAY, 719_529, (719_529, 770_000), "MATLAB days"),
}
_UNIT_WORDS = {
    "s": r"s|secs?|seconds?|soc",
    "ms": r"ms|msecs?|millis(?:ec(?:ond)?s?)?",
    "us": r"[u\u03bc]s|usecs?|micros(?:ec(?:ond)?s?)?",
    "ns": r"ns|nsecs?|nanos(?:ec(?:ond)?s?)?",
}
_TIME_BASES = (10**3, 10**4, 10**5, 10**6, 2**20, 10**7, 2**24, 10**9)  # the TIME_BASE values that devices use
_FIELD_RANGES = ((1, 13), (1, 32), (0, 24), (0, 60), (0, 61))  # from a month to a second
CLOCK_WORDS = (("hour", "hh", "hr"), ("minute", "min", "mm"), ("second", "sec", "s"))
_FRACTION = re.compile(
    "|".join(
        [r"frac\w*|subsec\w*|fos|frame\w*|sample|index|idx|n|k", *(_UNIT_WORDS[unit] for unit in ("ms", "us", "ns"))]
    )
)
NO_START = "1970-01-01 (see --start)"


def mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    """Whether two in three of the first cells pass."""
    some = [text for text in texts[:60] if text]
    failures = (text for text in some if not test(text))
    return bool(some) and next(islice(failures, len(some) // 3, None), None) is None


def counts_in(texts: list[str]) -> np.ndarray:
    plain = (split_unit(text)[0].replace(",", ".") for text in texts)
    return np.array([float(text) for text in plain if re.fullmatch(r"-?\d+\.?\d*(?:[eE][-+]?\d\d?)?", text)])


def usual_step(counts: np.ndarray) -> float:
    steps = np.diff(np.unique(counts))
    return float(np.median(steps)) if len(steps) else 0.0


def _date_order(texts: list[str], options: TableOptions) -> str:
    matches = [found for text in texts if (found := stamps.match_stamp(text)) and "a" in found.re.groupindex]
    if options.date_order or not matches:
        return options.date_order or "dmy"
    pairs = [(int(found["a"]), int(found["b"])) for found in matches]
    day_first, month_first = sum(a > 12 for a, _ in pairs), sum(b > 12 for _, b in pairs)
    changes = {(a != c, b != d) for (a, b), (c, d) in pairwise(pairs) if abs(a - c) + abs(b - d) == 1}
    year_may_lead = len(matches[0]["c"]) == 2 and matches[0]["mark"] == "-"
    if not year_may_lead:
        if day_first != month_first:
            return "dmy" if day_first > month_first else "mdy"
        if matches[0]["mark"] == "." or all(a == b for a, b in pairs) or changes == {(True, False)}:
            return "dmy"
        if changes == {(False, True)}:
            return "mdy"
    raise PdcFilterError(
        f"the date {quoted(matches[0].string)} can be read in more than one order; give --date-order dmy, mdy or ymd"
    )


def _named_unit(name: str) -> str | None:
    words = split_words(name)
    return next((unit for word in words[::-1] for unit, said in _UNIT_WORDS.items() if re.fullmatch(said, word)), None)


def dated_unit(counts: np.ndarray) -> str | None:
    """The unit in which these counts are dates. Seconds from zero can be as large as days, but step by far more."""
    middle = np.median(counts)
    for unit, (unit_ns, _, (low, high), _) in _UNITS.items():
        if low <= middle <= high and (unit_ns != DAY or usual_step(counts) < 9e-4):
            return unit
    return None


def _count_unit(name: str, counts: np.ndarray, options: TableOptions) -> str:
    unit = options.time_unit or dated_unit(counts) or _named_unit(name)
    step = usual_step(counts)
    if unit is None and step >= 1:
        fitting = [u for u in _UNIT_WORDS if options.rate and 0.7 < step * _UNITS[u][0] * options.rate / SECOND < 1.4]
        if not fitting:
            raise PdcFilterError(
                f"the times in {quoted(name)} step by {step:g} but have no unit; "
                "give --time-unit, or --time-column none with --rate if they count rows"
            )
        return fitting[0]
    return unit or "s"


def is_counter(name: str) -> bool:
    return (
        re.fullmatch(r"(?:frame|sample|index|idx)(?:no|nr|num|number|index|count)?|n|k|", "".join(split_words(name)))
        is not None
    )


def date_vector(own: list[list[str]]) -> list[int]:
    """The six leading columns that run from a year to a second, whatever their names; or none."""
    for year in range(min(len(own) - 5, 3)):
        if mostly(lambda text: re.fullmatch(r"(?:19|2[01])\d\d", text), own[year]):
            counts = [counts_in(texts[:60]) for texts in own[year + 1 : year + 6]]
            fit = [
                len(some) and low <= some.min() and some.max() < high
                for some, (low, high) in zip(counts, _FIELD_RANGES, strict=True)
            ]
            if all(fit) and not any((some % 1).any() for some in counts[:-1]):
                return list(range(year, year + 6))
    return []


def _start_in_columns(names: list[str], own: list[list[str]]) -> str | None:
    """The date of the first row, where year, month and day each have a column."""
    named = {name.lower(): column for column, name in enumerate(names)}
    columns = [named[word] for word in ("year", "month", "day") if word in named]
    date = [own[column][0] for column in (columns if len(columns) == 3 else date_vector(own)[:3]) if own[column]]
    if len(date) < 3 or len(date[0]) != 4 or not all(map(str.isdigit, date)):
        return None
    return f"{date[0]}-{date[1]:0>2}-{date[2]:0>2}"


def is_dated(text: str) -> bool:
    found = stamps.match_stamp(text)
    return found is not None and stamps.has_date(found)


def is_date_only(text: str) -> bool:
    """A date, alone or at midnight."""
    found = stamps.match_stamp(text)
    return is_dated(text) and found is not None and not (found["H"] and re.search("[1-9]", text[found.start("H") :]))


def is_whole_days(texts: list[str]) -> bool:
    if mostly(is_date_only, texts):
        return True
    counts = counts_in(texts)
    return bool(len(counts)) and dated_unit(counts) in ("excel", "matlab") and not (counts % 1).any()


def names_a_fraction(name: str) -> bool:
    """Whether a word of it is that of a part of a second, as in "WamsMs" or "Frame no"."""
    words = split_words(name)
    return any(map(_FRACTION.fullmatch, [*words, "".join(words)]))


def _counted(counts: np.ndarray) -> tuple[int, int] | None:
    """If counts that start again each second fill it: how many make a second, and the count at its start."""
    step = usual_step(counts)
    if not step or (counts % 1).any() or counts.min() < 0:
        return None
    full = np.ptp(counts) + step
    base = min((*USUAL_RATES, *_TIME_BASES), key=lambda base: abs(np.log(base / full)))
    zero = int(step == 1 and counts.max() == base)  # frames may be numbered from 1
    return (base, zero) if counts.max() - zero < base and 0.97 < base / full < 1.03 else None


def _fractions(part: Part, name: str, counts: np.ndarray) -> Iterator[Part]:
    """The ways to read a column of numbers as a part of a second, the likeliest first."""
    part, unit = replace(part, cycle_ns=SECOND), _named_unit(name)
    if counts.max() < 1:
        yield replace(part, unit_ns=SECOND)
    elif unit not in (None, "s"):
        yield replace(part, unit_ns=_UNITS[unit or ""][0])
    if counted := _counted(counts):
        yield replace(part, unit_ns=1, base=counted[0], zero=counted[1])
    elif not unit and counts.max() >= 1 and counts.max() < 10**6 and 10**6 / (usual_step(counts) or 3) % 5 < 0.01:
        yield replace(part, unit_ns=1, base=10**6)  # too short to fill a second, but steps as microseconds would


def _as_counted(part: Part, texts: list[str]) -> Iterator[Part]:
    """The part again, if the digits after its decimal mark may be frames or an unpadded count, and no decimals."""
    seconds, fractions = zip(*map(stamps.split_fraction, texts), strict=True)
    counted = _counted(np.array([int(digits[:15] or 0) for digits in fractions]))
    if part.unit_ns in (0, SECOND) and counted and not counted[1] and len(set(seconds)) > 1 + (counted[0] < 1000):
        yield replace(part, style=replace(part.style, base=counted[0]))


def _part(
    position: int, columns: list[int], names: list[str], own: list[list[str]], options: TableOptions
) -> tuple[list[Part], str]:
    """The ways to read one of the columns, and how to say the first."""
    column = columns[position]
    texts, name = own[column], names[column]
    part = Part(column, StampStyle.of(texts, _date_order(texts, options)))
    if mostly(stamps.is_stamplike, texts):
        has_order = any("a" in found.re.groupindex for text in texts[:9] if (found := stamps.match_stamp(text)))
        said = "clock times" + f", in the order {part.style.order}" * has_order
        return [replace(part, cycle_ns=DAY if position else 0)], said
    counts = counts_in(texts)
    if not len(counts):
        raise PdcFilterError(f"{quoted(next(filter(None, texts), ''))} is not a time; choose another --time-column")
    word = " ".join(split_words(name)).removesuffix("s")
    size = next((size for size, words in zip((HOUR, MINUTE, SECOND), CLOCK_WORDS, strict=True) if word in words), 0)
    if position < 3 and columns[:3] == date_vector(own)[3:]:
        size = (HOUR, MINUTE, SECOND)[position]
    if size and len(columns) >= 3:
        return [replace(part, unit_ns=size, cycle_ns=DAY if size == HOUR else 60 * size)], "clock times"
    if not position:
        in_cells = split_unit(next(filter(None, texts)))[1]
        unit_ns, zero, _, said = _UNITS[_count_unit(name + f" {in_cells}" * bool(in_cells), counts, options)]
        return [replace(part, unit_ns=unit_ns, zero=zero)], said
    if position == 1 and is_whole_days(own[columns[0]]) and not (names_a_fraction(name) and counts.max() < 1000):
        unit = "excel" if counts.max() < 1 and usual_step(counts) < 1e-4 else _count_unit(name, counts, options)
        return [replace(part, unit_ns=_UNITS[unit][0], cycle_ns=DAY)], ""
    if not (fractions := list(_fractions(part, name, counts))):
        raise PdcFilterError(f"{quoted(name)} has no clear time base; give --time-column none with --rate and --start")
    return fractions, ""


def readings_of(columns: list[int], names: list[str], own: list[list[str]], options: TableOptions) -> list[TimeColumns]:
    """The ways in which these columns, largest part first, may spell the time. `own` has every column's first cells.

    Raises:
        PdcFilterError: their spelling is ambiguous, or is none of a time.
    """
    options = replace(options, start=options.start or _start_in_columns(names, own))
    ways, spellings = zip(*(_part(at, columns, names, own, options) for at in range(len(columns))), strict=True)
    label = " and ".join(quoted(names[column] or f"column {column + 1}") for column in columns)
    first = own[columns[0]]
    readings = []
    for last in (*ways[-1], *_as_counted(ways[-1][0], own[columns[-1]])):
        parts = [*(each[0] for each in ways[:-1]), last]
        parts = [replace(part, step_ns=later.cycle_ns or 1) for part, later in pairwise(parts)] + [last]
        shown = parts[0].read(first)
        if not (known := shown.time_ns != NO_TIME).any():
            raise PdcFilterError(f"{quoted(first[0])} is not a valid time; check --date-order and --time-column")
        spelling = spellings[0] + f", with fractions that count {last.style.base:,} to the second" * bool(
            last.style.base
        )
        time = TimeColumns(tuple(parts), label, spelling, options.zone())
        readings.append(_anchored(time, first, int(np.median(shown.time_ns[known])), options, shown.offset_ns))
    return readings


def _anchored(time: TimeColumns, texts: list[str], middle_ns: int, options: TableOptions, offset: Ints) -> TimeColumns:
    """Tie times that hold no date to --start, or else to the start of 1970."""
    lead, start = time.parts[0], options.start_ns()
    if middle_ns > 3650 * DAY:
        zoned = lead.unit_ns in (0, DAY)
        zone = "" if not zoned or (offset != NO_OFFSET).any() else f", taken as {time.zone}"
        return replace(time, relative=not zoned, is_dated=True, spelling=time.spelling + zone)
    first = next(filter(None, map(stamps.match_stamp, texts)), None)
    cycle = lead.cycle_ns or (0 if first is None or first.groupdict().get("days") else DAY)
    cycle = HOUR if first and "H" not in first.re.groupindex else cycle
    said = f" with no date, counted from {options.start or NO_START}"
    return replace(time, origin_ns=start or 0, relative=True, cycle_ns=cycle, spelling=time.spelling + said)
