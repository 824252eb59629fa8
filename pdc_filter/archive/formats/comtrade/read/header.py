"""Reading a configuration as writers really write it.

The standard gives each line a place, but writers leave lines blank, leave them out, and fill fields with what does not
belong there. So:

- After the channels, a line is known by its form: the data type by its word, and the times by their punctuation.
- A field that changes no value and no time (a range, a skew, the trigger) takes its default when it is no use.
- A field that does change them (a scale, a date, a time code) is never guessed: the message names what settles it.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

from pdc_filter.archive.formats.comtrade.header import COUNTS, EPOCH, VARIANTS, Analog, Header, Status
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.errors import PdcFilterError

_MOST_ANALOGS = 33_000  # as many values as a C37.118 frame can hold
_MOST_STATUSES = 150_000  # the STAT bits of every PMU in such a frame, and a digital word each
_LONGEST_LINE = 1024  # the standard's fields come to 400 letters
_MOST_TIMING_LINES = 1010  # 999 rates and the lines around them
_DATA_TYPES = {data_type for _, data_type in VARIANTS.values()}
_FILLED_LINE = re.compile(r"[^\s,][^\n]*")
_DATED = re.compile("[:/]")
_TIME = re.compile(r"(\d{1,4})[/.-](\d{1,2})[/.-](\d{1,4})[\s,T]+(\d\d?):(\d\d?):(\d\d?)(?:[.,:](\d*))?")
_TIME_CODE = re.compile(
    r"(?i)(?:utc?|gmt|z)?\s*(?:(?P<sign>[+-]?)(?P<hours>\d\d?)(?:[h:]?(?P<minutes>[0-5]\d)|h0?|\.(?P<part>\d+))?)?t?"
)
_FURTHEST_ZONE = timedelta(hours=14)
_LARGEST_SCALE = 1e39  # the range of a 32-bit float
_ANALOG_FIELDS = 12  # after the channel's number


class _Line(NamedTuple):
    """A line that is not blank, without its trailing commas; and how many blank ones come before it."""

    text: str
    number: int
    blanks_before: int

    @property
    def fields(self) -> list[str]:
        return list(map(str.strip, self.text.split(",")))

    def wrong(self, cause: str, remedy: str = "correct it") -> PdcFilterError:
        return PdcFilterError(f"line {self.number} of its configuration is wrong ({cause}); {remedy}")


class _Time(NamedTuple):
    """A local time to the second, and its decimals."""

    second: datetime
    decimals: str

    def unix_ns(self, zone: tzinfo) -> int:
        seconds = (self.second.replace(tzinfo=zone) - EPOCH) // timedelta(seconds=1)
        return seconds * 10**9 + int(self.decimals[:9].ljust(9, "0"))


def parse_header(text: str, options: TableOptions, warnings: list[str]) -> Header:
    """Adds to `warnings` what it had to assume. Raises PdcFilterError, naming the line that is wrong."""
    lines = _lines(text)
    header = _channels(lines)
    timing, data_type = _up_to_data_type(lines)
    times = [line for line in timing if _DATED.search(line.text)]
    header = _with_rates(replace(header, data_type=data_type), [line for line in timing if line not in times])
    header = _with_closing_lines(header, list(itertools.islice(lines, 3)), options)
    return _with_times(header, times, options, warnings)


def _lines(text: str) -> Iterator[_Line]:
    text = text.replace("\0", "").replace("\x1a", "")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    number = 0
    counted_to = 0
    for found in _FILLED_LINE.finditer(text):
        ends = text.count("\n", counted_to, found.start()) + (number == 0)
        number += ends
        counted_to = found.end()
        start = text.rfind("\n", 0, found.start()) + 1
        line = _Line(text[start : found.end()].strip().rstrip(", \t"), number, ends - 1)
        if len(line.text) > _LONGEST_LINE:
            raise line.wrong(f"it has over {_LONGEST_LINE} letters")
        yield line


def _next(lines: Iterator[_Line], awaited: str) -> _Line:
    line = next(lines, None)
    if line is None:
        raise PdcFilterError(f"its configuration ends before {awaited}; copy or export it again")
    return line


def _channels(lines: Iterator[_Line]) -> Header:
    """The station, and the channels."""
    line = _next(lines, "the station")
    names = [""]
    if not COUNTS.fullmatch(line.text):
        names = line.fields
        line = _next(lines, "the count of channels")
    counts = COUNTS.fullmatch(line.text)
    if counts is None:
        raise line.wrong("it should count the channels, as in 20,4A,16D")
    analog_count = int(counts["analogs"])
    status_count = int(counts["statuses"] or 0)
    if analog_count > _MOST_ANALOGS or status_count > _MOST_STATUSES:
        limits = f"a record may have {_MOST_ANALOGS:,} analog and {_MOST_STATUSES:,} status channels"
        raise line.wrong(limits, "export fewer at a time")
    analogs = tuple(_analog(_next(lines, "its last channel")) for _ in range(analog_count))
    statuses = tuple(_status(_next(lines, "its last channel")) for _ in range(status_count))
    return Header(*_identity(names), analogs, statuses, nominal_hz=0.0)


def _identity(fields: list[str]) -> tuple[str, str, int]:
    """The station, the device and the revision. Only 1991 has no third field."""
    if len(fields) < 3:
        return fields[0], "".join(fields[1:]), 1991
    *station, device, year = fields  # a station's name may hold commas
    return " ".join(station), device, int(year) if re.fullmatch(r"199\d|20\d\d", year) else 1999


def _number(text: str, default: float) -> float:
    try:
        number = float(text)
    except ValueError:
        return default
    return number if math.isfinite(number) else default


def _analog(line: _Line) -> Analog:
    number, *fields = line.fields
    if len(fields) > _ANALOG_FIELDS and fields[-1].upper() in ("P", "S"):  # commas in the name
        cut = len(fields) - _ANALOG_FIELDS + 1
        fields = [" ".join(fields[:cut]), *fields[cut:]]
    if len(fields) < 4 or _DATED.search(number):
        raise line.wrong("it is no analog channel", "correct it, or the count of channels")
    name, phase, component, unit, *texts, side = [*fields, *[""] * _ANALOG_FIELDS][:_ANALOG_FIELDS]
    for text in texts[:2]:
        if text and abs(_number(text, math.inf)) > _LARGEST_SCALE:
            raise line.wrong(f"{text[:20]!r} is no scale or offset")
    scale, offset, skew, low, high, primary, secondary = map(_number, texts, (1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0))
    return Analog(name, phase, component, unit, scale, offset, skew, low, high, primary, secondary, side or "P")


def _status(line: _Line) -> Status:
    number, *fields = line.fields
    if _DATED.search(number) or len(fields) >= _ANALOG_FIELDS - 3:
        raise line.wrong("it is no status channel", "correct it, or the count of channels")
    if len(fields) == 2 and fields[1] in ("0", "1"):  # as 1991 has it
        return Status(fields[0], normal=fields[1])
    name, phase, component, normal = [*fields, "", "", "", ""][:4]
    return Status(name, phase, component, normal or "0")


def _up_to_data_type(lines: Iterator[_Line]) -> tuple[list[_Line], str]:
    timing: list[_Line] = []
    while (line := _next(lines, "the data type")).text.upper() not in _DATA_TYPES:
        if len(line.fields) > 2 and ":" not in line.text:
            raise line.wrong("the channels should have ended", "correct it, or the count of channels")
        if re.fullmatch(r"(?i)(?:bin|asc|float).*", line.text) or len(timing) > _MOST_TIMING_LINES:
            raise line.wrong("the data type is ASCII, BINARY, BINARY32 or FLOAT32")
        timing.append(line)
    return timing, line.text.upper()


def _with_rates(header: Header, lines: list[_Line]) -> Header:
    """`lines` are the line frequency, the number of rates, and each rate with its last sample; any may be lacking."""
    rates = [line.fields for line in lines if len(line.fields) > 1]
    singles = [_number(line.text, 0.0) for line in lines if len(line.fields) == 1]
    if not rates and len(singles) > 2:
        rates = [[lines[-1].text, ""]]
    has_line_frequency = bool(singles) and singles[0] != len(rates)
    return replace(
        header,
        nominal_hz=singles[0] if has_line_frequency and 10 <= singles[0] <= 1000 else 0.0,
        rates=tuple(rate for text, _ in rates if (rate := _number(text, 0.0)) > 0),
        samples=int(max(_number(rates[-1][1], 0.0), 0)) if rates else 0,
    )


def _with_closing_lines(header: Header, lines: list[_Line], options: TableOptions) -> Header:
    """The time multiplier and, from 2013 on, the time codes and the time quality."""
    multiplier = 1.0
    if lines and len(lines[0].fields) == 1:
        multiplier = _number(lines[0].text, 1.0)
    header = replace(header, multiplier=multiplier if 1e-12 < multiplier < 1e12 else 1.0, zone=options.zone())
    pairs = [line for at, line in enumerate(lines) if at or len(line.fields) > 1]
    if header.revision < 2013 or not pairs:
        return header
    if len(pairs) == 1 and pairs[0].blanks_before > (lines[0].blanks_before if lines[1:] else 1):
        return replace(header, time_quality=pairs[0].text)  # the time codes are blank
    if pairs[1:] and len(pairs[1].fields) == 2:
        header = replace(header, time_quality=pairs[1].text)
    return _with_zone(header, pairs[0], options)


def _with_zone(header: Header, line: _Line, options: TableOptions) -> Header:
    code, local_code = [*line.fields, ""][:2]
    offset = _offset(code)
    if code and offset is not None:
        return replace(header, zone=timezone(offset), time_codes=f"{code},{local_code or 'x'}")
    if code.lower() in ("", "x") or options.time_zone:
        return header
    raise line.wrong(f"the time code {code[:20]!r} is no offset from UTC, such as -5h30", "give --time-zone")


def _offset(code: str) -> timedelta | None:
    """The standard's forms are -5, +5h30 and UT, with a "t" behind in file names. The others are what people type."""
    found = _TIME_CODE.fullmatch(code)
    if found is None:
        return None
    hours = float(f"{found['hours'] or 0}.{found['part'] or 0}")
    offset = timedelta(minutes=round(60 * hours) + int(found["minutes"] or 0))
    if offset > _FURTHEST_ZONE:
        return None
    return -offset if found["sign"] == "-" else offset


def _with_times(header: Header, lines: list[_Line], options: TableOptions, warnings: list[str]) -> Header:
    """`lines` are the start and the trigger."""
    orders = [options.date_order] if options.date_order else ["dmy", "mdy"][:: -1 if header.revision < 1999 else 1]
    times = [_time(line, orders) for line in lines[:2]]
    header = replace(header, nanoseconds=any(len(time.decimals) > 6 for time in times if time))
    given_ns = options.start_ns()
    if times and times[0]:
        start_ns = times[0].unix_ns(header.zone)
    elif given_ns is not None:
        start_ns = given_ns
    elif lines and not _is_placeholder(lines[0]):
        raise lines[0].wrong("a time is written dd/mm/yyyy,hh:mm:ss.ssssss", "correct it, or give --start")
    else:
        start_ns = 0
        warnings.append("it does not say when it starts, so it is dated from 1970; --start gives the time")
    trigger_ns = times[1].unix_ns(header.zone) if times[1:] and times[1] else start_ns
    return replace(header, start_ns=start_ns, trigger_ns=trigger_ns)


def _is_placeholder(line: _Line) -> bool:
    """What a recorder with no clock writes: no date, zeros, or the first day of its calendar."""
    return re.fullmatch(r"[0/.-]*|0?1/0?1/(?:0001|1601)", line.fields[0]) is not None


def _time(line: _Line, orders: list[str]) -> _Time | None:
    """In the first of the orders that makes it a date."""
    found = _TIME.fullmatch(line.text)
    if found is None:
        return None
    hours, minutes, seconds = map(int, found.groups()[3:6])
    if hours > 24 or minutes > 59 or seconds > 60:
        return None
    for order in ["ymd"] if len(found[1]) == 4 else orders:
        date = dict(zip(order, found.groups()[:3], strict=True))
        year = int(date["y"])
        if len(date["y"]) <= 2:
            year += 2000 if year < 70 else 1900
        try:
            day = datetime(year, int(date["m"]), int(date["d"]))
        except ValueError:
            continue
        if 1900 <= year <= 2200:
            return _Time(day + timedelta(hours=hours, minutes=minutes, seconds=seconds), found[7] or "")
    return None
