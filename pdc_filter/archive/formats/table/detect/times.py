"""Finding the columns that hold the time, and how they spell it."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.cells import is_numberlike, quoted
from pdc_filter.archive.formats.table.detect.names import is_time_name, meaning_of, split_words
from pdc_filter.archive.formats.table.grid import USUAL_RATES
from pdc_filter.archive.formats.table.options import TableOptions, find_column
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.read.times import HOUR, MINUTE, Part, TimeColumns
from pdc_filter.archive.formats.table.stamps import DAY, LEAP_SECOND, NO_OFFSET, SECOND, StampStyle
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
_CLOCK_WORDS = (("hour", "hh", "hr"), ("minute", "min", "mm"), ("second", "sec", "s"))
_FRACTION = re.compile("|".join([r"frac\w*|subsec\w*|fos", *(_UNIT_WORDS[unit] for unit in ("ms", "us", "ns"))]))
_NO_START = "1970-01-01 (see --start)"
_SHEET_DAY_ZERO = ("1899", "1900", "1904")  # the date that a spreadsheet gives a time of day


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    some = [text for text in texts[:60] if text]
    return bool(some) and 3 * sum(bool(test(text)) for text in some) >= 2 * len(some)


def _counts(texts: list[str]) -> np.ndarray:
    plain = (text.replace(",", ".") for text in texts)
    return np.array([float(text) for text in plain if re.fullmatch(r"-?\d+\.?\d*(?:[eE][-+]?\d\d?)?", text)])


def _usual_step(counts: np.ndarray) -> float:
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


def _dated_unit(counts: np.ndarray) -> str | None:
    """The unit in which these counts are dates. Seconds from zero can be as large as days, but step by far more."""
    middle = np.median(counts)
    for unit, (unit_ns, _, (low, high), _) in _UNITS.items():
        if low <= middle <= high and (unit_ns != DAY or _usual_step(counts) < 9e-4):
            return unit
    return None


def _count_unit(name: str, counts: np.ndarray, options: TableOptions) -> str:
    unit = options.time_unit or _dated_unit(counts) or _named_unit(name)
    step = _usual_step(counts)
    if unit is None and step >= 1:
        fitting = [u for u in _UNIT_WORDS if options.rate and 0.7 < step * _UNITS[u][0] * options.rate / SECOND < 1.4]
        if not fitting:
            raise PdcFilterError(
                f"the times in {quoted(name)} step by {step:g} but have no unit; "
                "give --time-unit, or --time-column none with --rate if they count rows"
            )
        return fitting[0]
    return unit or "s"


def _is_sequence(texts: list[str]) -> bool:
    """Whether an unnamed column can only be times: a count since 1970, or seconds that keep to a reporting rate."""
    counts = _counts(texts)
    steps = np.diff(counts)
    if len(counts) < 3 or not ((steps >= 0).mean() > 0.9 or (steps <= 0).mean() > 0.9) or not steps.any():
        return False
    if _dated_unit(counts) not in (None, "excel", "matlab"):
        return True
    seconds = counts * (86_400 if _dated_unit(counts) else 1)
    return any(
        abs(_usual_step(seconds) * rate - 1) < 0.1 and (abs(seconds - np.rint(seconds * rate) / rate) < 1e-3).all()
        for rate in USUAL_RATES[1:]
    )


def _choose_columns(names: list[str], own: list[list[str]]) -> list[int]:
    """The columns that add up to the time, largest part first."""
    stamped = [column for column, texts in enumerate(own) if _mostly(stamps.is_stamplike, texts)]
    dates = [column for column in stamped if _mostly(_is_date_only, own[column])]
    clocks = [column for column in stamped if column not in dates]
    clocks.sort(key=lambda column: (len(set(own[column])) == 1, "utc" not in names[column].lower()))
    numeric = [column for column, texts in enumerate(own) if _mostly(is_numberlike, texts) and len(_counts(texts))]
    _check_one_clock(names, own, clocks)
    if not clocks:
        lead = _numeric_columns(names, own, numeric, dates[:1])
    elif _mostly(_is_dated, own[clocks[0]]) and not own[clocks[0]][0].startswith(_SHEET_DAY_ZERO):
        lead = clocks[:1]
    else:
        lead = [*dates[:1], clocks[0]]
    whole = lead and not any(re.search(r"[.,]\d*[1-9]\d*$", text) for text in own[lead[-1]])
    fractions = [c for c in numeric if c not in lead and _FRACTION.fullmatch("".join(split_words(names[c])))]
    fractions += [c for c in numeric if _is_counter(names[c]) and _frames_a_second(_counts(own[c]))]
    return lead + fractions[:1] if whole else lead


def _is_counter(name: str) -> bool:
    return (
        re.fullmatch(r"(?:frame|sample|index|idx)(?:no|nr|num|number|index|count)?|n|k|", "".join(split_words(name)))
        is not None
    )


def _frames_a_second(counts: np.ndarray) -> int:
    """The rate, if the counts are frame numbers that start again each second; else 0."""
    cycles = counts.min() == 0 and counts.max() + 1 in USUAL_RATES[5:] and (np.diff(counts) < 0).any()
    return int(counts.max() + 1) if cycles else 0


def _row_numbers(names: list[str], own: list[list[str]], options: TableOptions) -> TimeColumns | None:
    """With no time but a rate, a column that numbers the samples shows which are absent."""
    for column, name in enumerate(names[:2]):
        counts = _counts(own[column])
        rising = len(counts) > 2 and not (counts % 1).any() and (np.diff(counts) > 0).all()
        if options.rate and _is_counter(name) and rising and _usual_step(counts) == 1 and counts.max() < 1e9:
            said = f"{quoted(name or 'column 1')}: sample numbers, counted from {options.start or _NO_START}"
            part = Part(column, StampStyle(), unit_ns=1, base=options.rate)
            return TimeColumns((part,), said, origin_ns=options.start_ns() or 0, relative=True)
    return None


def _start_in_columns(names: list[str], own: list[list[str]]) -> str | None:
    """The date of the first row, where year, month and day each have a column."""
    first = {name.lower(): texts[0] for name, texts in zip(names, own, strict=True) if texts and texts[0].isdigit()}
    if not {"year", "month", "day"} <= set(first) or len(first["year"]) != 4:
        return None
    return f"{first['year']}-{first['month']:0>2}-{first['day']:0>2}"


def _check_one_clock(names: list[str], own: list[list[str]], clocks: list[int]) -> None:
    """Historians can give each column of values a time column of its own, and then a row is not one instant."""
    kinds = [re.sub(r"[\W\d_]", "", names[column]).lower() for column in clocks]
    for column, kind in zip(clocks[1:], kinds[1:], strict=True):
        interleaved = len(clocks) > 2 and min(np.diff(sorted(clocks))) > 1
        if (kind == kinds[0] or interleaved) and own[column] != own[clocks[0]]:
            raise PdcFilterError(
                f"columns {clocks[0] + 1} and {column + 1} hold different times; export all values against one time, "
                f"or give --time-column '#{clocks[0] + 1}' if that one holds for the whole row"
            )


def _numeric_columns(names: list[str], own: list[list[str]], numeric: list[int], dates: list[int]) -> list[int]:
    by_word = {" ".join(split_words(names[column])).removesuffix("s"): column for column in reversed(numeric)}
    clock = [next((by_word[word] for word in words if word in by_word), -1) for words in _CLOCK_WORDS]
    if min(clock) >= 0:
        return dates + clock
    named = [c for c in numeric if is_time_name(names[c]) and meaning_of(names[c]).role in ("", "other")]
    named = [c for c in named if not re.search(r"(?i)quality|base|zone|error|frac", names[c])]
    units = {column: _dated_unit(_counts(own[column])) for column in named}
    days = [c for c in named if units[c] in ("excel", "matlab") and not (_counts(own[c]) % 1).any()]
    named = sorted(set(named) - set(days), key=lambda c: (units[c] is None, len(set(own[c])) == 1, c))
    if named:
        return named[:1] if units[named[0]] else (dates or days)[:1] + named[:1]
    return [column for column in numeric[:2] if not meaning_of(names[column]).role and _is_sequence(own[column])][:1]


def _is_dated(text: str) -> bool:
    found = stamps.match_stamp(text)
    return found is not None and stamps.has_date(found)


def _is_date_only(text: str) -> bool:
    """A date, alone or at midnight."""
    found = stamps.match_stamp(text)
    return _is_dated(text) and found is not None and not (found["H"] and re.search("[1-9]", text[found.start("H") :]))


def _is_whole_days(part: Part, texts: list[str]) -> bool:
    return part.unit_ns == DAY or _mostly(_is_date_only, texts)


def _fraction_part(part: Part, name: str, counts: np.ndarray) -> Part:
    unit = _named_unit(name)
    if _is_counter(name) and _frames_a_second(counts):
        return replace(part, unit_ns=1, cycle_ns=SECOND, base=_frames_a_second(counts))
    if counts.max() < 1:
        return replace(part, unit_ns=SECOND, cycle_ns=SECOND)
    if unit not in (None, "s"):
        return replace(part, unit_ns=_UNITS[unit or ""][0], cycle_ns=SECOND)
    full = counts.max() + _usual_step(counts)
    base = min(_TIME_BASES, key=lambda base: abs(np.log(base / full)))
    if not 0.97 < base / full < 1.03 and not (counts.max() < 10**6 and 10**6 / _usual_step(counts) % 5 < 0.01):
        raise PdcFilterError(f"{quoted(name)} has no clear time base; give --time-column none with --rate and --start")
    return replace(part, unit_ns=1, cycle_ns=SECOND, base=base if 0.97 < base / full < 1.03 else 10**6)


def _parts(columns: list[int], names: list[str], own: list[list[str]], options: TableOptions) -> tuple[list[Part], str]:
    parts: list[Part] = []
    spelling = "clock times"
    for position, column in enumerate(columns):
        texts, name = own[column], names[column]
        part = Part(column, StampStyle.of(texts, _date_order(texts, options)))
        word = " ".join(split_words(name)).removesuffix("s")
        sizes = [size for size, words in zip((HOUR, MINUTE, SECOND), _CLOCK_WORDS, strict=True) if word in words]
        if _mostly(stamps.is_stamplike, texts):
            part = replace(part, cycle_ns=DAY if position else 0)
            if any("a" in found.re.groupindex for text in texts[:9] if (found := stamps.match_stamp(text))):
                spelling += f", in the order {part.style.order}"
        elif not len(_counts(texts)):
            raise PdcFilterError(f"{quoted(next(filter(None, texts), ''))} is not a time; choose another --time-column")
        elif sizes and len(columns) >= 3:
            part = replace(part, unit_ns=sizes[0], cycle_ns=DAY if sizes[0] == HOUR else 60 * sizes[0])
        elif position == 1 and _is_whole_days(parts[0], own[columns[0]]) and not _FRACTION.fullmatch(word):
            counts = _counts(texts)
            unit = "excel" if counts.max() < 1 and _usual_step(counts) < 1e-4 else _count_unit(name, counts, options)
            part = replace(part, unit_ns=_UNITS[unit][0], cycle_ns=DAY)
        elif position:
            part = _fraction_part(part, name, _counts(texts))
        else:
            unit_ns, zero, _, spelling = _UNITS[_count_unit(name, _counts(texts), options)]
            part = replace(part, unit_ns=unit_ns, zero=zero)
        parts.append(part)
    steps = [later.cycle_ns or 1 for later in parts[1:]]
    return [replace(part, step_ns=step) for part, step in zip(parts, [*steps, 1], strict=True)], spelling


def find_time(names: list[str], sample: Block, options: TableOptions) -> TimeColumns | None:
    """The time columns of a table, or None if its rows are only counted.

    Raises:
        PdcFilterError: their spelling is ambiguous.
    """
    wanted = options.time_column
    if wanted is not None and wanted.lower() == "none":
        return None
    own = [sample.texts(column) for column in range(len(names))]
    if wanted is None:
        columns = _choose_columns(names, own)
    else:
        patterns = [wanted] if wanted in names else wanted.split("+")
        columns = [find_column(pattern, names, "--time-column") for pattern in patterns]
    if not columns:
        return _row_numbers(names, own, options)
    options = replace(options, start=options.start or _start_in_columns(names, own))
    parts, spelling = _parts(columns, names, own, options)
    labels = " and ".join(quoted(names[column] or f"column {column + 1}") for column in columns)
    time = TimeColumns(tuple(parts), f"{labels}: {spelling}", options.zone())
    shown, offset = parts[0].read(own[columns[0]])
    if not (shown > LEAP_SECOND).any():
        raise PdcFilterError(f"{quoted(own[columns[0]][0])} is not a valid time; check --date-order and --time-column")
    return _anchored(time, own[columns[0]], int(np.median(shown[shown > LEAP_SECOND])), options, offset)


def _anchored(time: TimeColumns, texts: list[str], middle_ns: int, options: TableOptions, offset: Ints) -> TimeColumns:
    """Tie times that hold no date to --start, or else to the start of 1970."""
    lead, start = time.parts[0], options.start_ns()
    if middle_ns > 3650 * DAY:
        zoned = lead.unit_ns in (0, DAY)
        zone = "" if not zoned or (offset != NO_OFFSET).any() else f", taken as {time.zone}"
        return replace(time, relative=not zoned, description=time.description + zone)
    first = next(filter(None, map(stamps.match_stamp, texts)), None)
    cycle = lead.cycle_ns or (0 if first is None or first.groupdict().get("days") else DAY)
    cycle = HOUR if first and "H" not in first.re.groupindex else cycle
    said = f" with no date, counted from {options.start or _NO_START}"
    return replace(time, origin_ns=start or 0, relative=True, cycle_ns=cycle, description=time.description + said)
