"""How some columns spell the time. `clocks` chooses the columns."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from pdc_filter.archive.formats.table import stamps
from pdc_filter.archive.formats.table.cells import split_unit
from pdc_filter.archive.formats.table.grid import USUAL_RATES
from pdc_filter.archive.formats.table.options import TableOptions
from pdc_filter.archive.formats.table.read.times import HOUR, MINUTE, Part, TimeColumns
from pdc_filter.archive.formats.table.stamps import DAY, LEAP_SECOND, NO_OFFSET, SECOND, StampStyle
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
CLOCK_WORDS = (("hour", "hh", "hr"), ("minute", "min", "mm"), ("second", "sec", "s"))
_FRACTION = re.compile("|".join([r"frac\w*|subsec\w*|fos", *(_UNIT_WORDS[unit] for unit in ("ms", "us", "ns"))]))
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


def frames_a_second(counts: np.ndarray) -> int:
    """The rate, if the counts are frame numbers that start again each second; else 0."""
    cycles = counts.min() == 0 and counts.max() + 1 in USUAL_RATES[5:] and (np.diff(counts) < 0).any()
    return int(counts.max() + 1) if cycles else 0


def _start_in_columns(names: list[str], own: list[list[str]]) -> str | None:
    """The date of the first row, where year, month and day each have a column."""
    first = {name.lower(): texts[0] for name, texts in zip(names, own, strict=True) if texts and texts[0].isdigit()}
    if not {"year", "month", "day"} <= set(first) or len(first["year"]) != 4:
        return None
    return f"{first['year']}-{first['month']:0>2}-{first['day']:0>2}"


def is_fraction_name(name: str) -> bool:
    return _FRACTION.fullmatch("".join(split_words(name))) is not None


def is_dated(text: str) -> bool:
    found = stamps.match_stamp(text)
    return found is not None and stamps.has_date(found)


def is_date_only(text: str) -> bool:
    """A date, alone or at midnight."""
    found = stamps.match_stamp(text)
    return is_dated(text) and found is not None and not (found["H"] and re.search("[1-9]", text[found.start("H") :]))


def _is_whole_days(part: Part, texts: list[str]) -> bool:
    return part.unit_ns == DAY or mostly(is_date_only, texts)


def _fraction_part(part: Part, name: str, counts: np.ndarray) -> Part:
    unit = _named_unit(name)
    if is_counter(name) and frames_a_second(counts):
        return replace(part, unit_ns=1, cycle_ns=SECOND, base=frames_a_second(counts))
    if counts.max() < 1:
        return replace(part, unit_ns=SECOND, cycle_ns=SECOND)
    if unit not in (None, "s"):
        return replace(part, unit_ns=_UNITS[unit or ""][0], cycle_ns=SECOND)
    full = counts.max() + usual_step(counts)
    base = min(_TIME_BASES, key=lambda base: abs(np.log(base / full)))
    if not 0.97 < base / full < 1.03 and not (counts.max() < 10**6 and 10**6 / usual_step(counts) % 5 < 0.01):
        raise PdcFilterError(f"{quoted(name)} has no clear time base; give --time-column none with --rate and --start")
    return replace(part, unit_ns=1, cycle_ns=SECOND, base=base if 0.97 < base / full < 1.03 else 10**6)


def _fraction_base(name: str, texts: list[str], options: TableOptions) -> int:
    """What the digits after the decimal mark count up to, if they are frames or an unpadded count; else 0.

    Raises:
        PdcFilterError: as decimals they fill only a corner of each second, and they count nothing known.
    """
    seconds, fractions = zip(*map(stamps.split_fraction, texts), strict=True)
    counts = np.array([int(digits[:15] or 0) for digits in fractions])
    decimals = np.array([float(f"0.{digits}0") for digits in fractions])
    second_count = len(set(seconds))
    if second_count < 2 or min(len(set(fractions)), len(texts) / second_count) < 4:
        return 0
    within = np.array([one == other for one, other in pairwise(seconds)])

    def turns(values: np.ndarray) -> int:
        steps = np.diff(values)[within]
        return int(min((steps > 0).sum(), (steps < 0).sum()))

    is_unpadded = turns(counts) < turns(decimals) / 4 and not any(re.match(r"0\d", digits) for digits in fractions)
    is_short = second_count > 2 and np.ptp(decimals) + 2 * usual_step(decimals) < 0.8
    if not (is_unpadded or is_short):
        return 0
    full = counts.max() + usual_step(counts)
    base = min((*USUAL_RATES, *_TIME_BASES), key=lambda base: abs(np.log(base / full)))
    if counts.max() < base and 0.97 < base / full < 1.03:
        return base
    if is_short and not options.rate:
        raise PdcFilterError(
            f"the fractions in {quoted(name)} keep between {decimals.min():g} and {decimals.max():g} in every "
            "second, so they seem not to be decimals; give --time-column none with --rate, or --rate if they are"
        )
    return 0


def _later_part(part: Part, name: str, texts: list[str], follows_days: bool, options: TableOptions) -> Part:
    """A column of numbers that adds to a date, or to whole seconds."""
    values = counts_in(texts)
    if not follows_days or is_fraction_name(name):
        return _fraction_part(part, name, values)
    is_share_of_day = values.max() < 1 and usual_step(values) < 1e-4
    unit = "excel" if is_share_of_day else _count_unit(name, values, options)
    return replace(part, unit_ns=_UNITS[unit][0], cycle_ns=DAY)


def _parts(columns: list[int], names: list[str], own: list[list[str]], options: TableOptions) -> tuple[list[Part], str]:
    parts: list[Part] = []
    spelling = "clock times"
    for position, column in enumerate(columns):
        texts, name = own[column], names[column]
        part = Part(column, StampStyle.of(texts, _date_order(texts, options)))
        word = " ".join(split_words(name)).removesuffix("s")
        sizes = [size for size, words in zip((HOUR, MINUTE, SECOND), CLOCK_WORDS, strict=True) if word in words]
        if mostly(stamps.is_stamplike, texts):
            part = replace(part, cycle_ns=DAY if position else 0)
            if any("a" in found.re.groupindex for text in texts[:9] if (found := stamps.match_stamp(text))):
                spelling += f", in the order {part.style.order}"
        elif not len(counts_in(texts)):
            raise PdcFilterError(f"{quoted(next(filter(None, texts), ''))} is not a time; choose another --time-column")
        elif sizes and len(columns) >= 3:
            part = replace(part, unit_ns=sizes[0], cycle_ns=DAY if sizes[0] == HOUR else 60 * sizes[0])
        elif position:
            follows_days = position == 1 and _is_whole_days(parts[0], own[columns[0]])
            part = _later_part(part, name, texts, follows_days, options)
        else:
            in_cells = split_unit(next(filter(None, texts)))[1]
            unit_ns, zero, _, spelling = _UNITS[
                _count_unit(name + f" {in_cells}" * bool(in_cells), counts_in(texts), options)
            ]
            part = replace(part, unit_ns=unit_ns, zero=zero)
        parts.append(part)
    last = parts[-1]
    if last.unit_ns in (0, SECOND) and (base := _fraction_base(names[last.column], own[last.column], options)):
        parts[-1] = replace(last, style=replace(last.style, base=base))
        spelling += f", with fractions that count {base:,} to the second"
    steps = [later.cycle_ns or 1 for later in parts[1:]]
    return [replace(part, step_ns=step) for part, step in zip(parts, [*steps, 1], strict=True)], spelling


def time_in(columns: list[int], names: list[str], own: list[list[str]], options: TableOptions) -> TimeColumns:
    """How these columns, largest part first, spell the time. `own` has the first cells of every column.

    Raises:
        PdcFilterError: their spelling is ambiguous, or is none of a time.
    """
    options = replace(options, start=options.start or _start_in_columns(names, own))
    parts, spelling = _parts(columns, names, own, options)
    label = " and ".join(quoted(names[column] or f"column {column + 1}") for column in columns)
    time = TimeColumns(tuple(parts), label, spelling, options.zone())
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
        return replace(time, relative=not zoned, is_dated=True, spelling=time.spelling + zone)
    first = next(filter(None, map(stamps.match_stamp, texts)), None)
    cycle = lead.cycle_ns or (0 if first is None or first.groupdict().get("days") else DAY)
    cycle = HOUR if first and "H" not in first.re.groupindex else cycle
    said = f" with no date, counted from {options.start or NO_START}"
    return replace(time, origin_ns=start or 0, relative=True, cycle_ns=cycle, spelling=time.spelling + said)
