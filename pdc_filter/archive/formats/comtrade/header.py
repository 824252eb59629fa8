"""The configuration (.cfg) text of a record, both ways."""

import math
import re
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from pdc_filter.errors import PdcFilterError

VARIANTS = {
    "float32": (2013, "FLOAT32"),
    "binary32": (2013, "BINARY32"),
    "binary": (2013, "BINARY"),
    "ascii": (2013, "ASCII"),
    "binary-1999": (1999, "BINARY"),
    "ascii-1999": (1999, "ASCII"),
}
COUNTS = re.compile(r"(?i)\s*\d+\s*,\s*(\d+)\s*A\s*,\s*(\d+)\s*D[\s,]*")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TIME = re.compile(r"(\d+)[/.-](\d+)[/.-](\d+)\s*,\s*(\d+):(\d+):(\d+)(?:\.(\d*))?[\s,]*")
_OFFSET = re.compile(r"(?i)([+-]?)(\d{1,2})(?:h(\d{1,2})?)?")


@dataclass(frozen=True)
class Analog:
    """An analog channel's line. Its value is count x `scale` + `offset`; `low` and `high` are counts."""

    name: str
    phase: str = ""
    component: str = ""
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    skew_us: float = 0.0
    low: float = 0.0
    high: float = 0.0
    primary: float = 1.0
    secondary: float = 1.0
    side: str = "P"


@dataclass(frozen=True)
class Status:
    name: str
    phase: str = ""
    component: str = ""
    normal: str = "0"


@dataclass(frozen=True)
class Header:
    """Times are Unix nanoseconds, and are written in `zone`.

    Attributes:
        rates: samples per second, for each stretch of the record; empty if only timestamps time it.
        samples: how many it says there are.
        nanoseconds: its times have nine decimals, so its timestamps count `multiplier` ns and not microseconds.
        time_codes, time_quality: the two lines that 2013 adds.
    """

    station: str
    device: str
    revision: int
    analogs: tuple[Analog, ...]
    statuses: tuple[Status, ...]
    nominal_hz: float
    rates: tuple[float, ...] = ()
    samples: int = 0
    start_ns: int = 0
    trigger_ns: int = 0
    data_type: str = "FLOAT32"
    multiplier: float = 1.0
    nanoseconds: bool = False
    zone: tzinfo = UTC
    time_codes: str = ""
    time_quality: str = "0,0"

    @property
    def tick_s(self) -> float:
        """What one count of a sample's timestamp is worth."""
        return self.multiplier * (1e-9 if self.nanoseconds else 1e-6)


class _Lines:
    def __init__(self, text: str) -> None:
        self._lines, self.number = re.split(r"\r\n|\n|\r", text.replace("\x1a", "")), 0

    def take(self, required: bool = True) -> str:
        while self.number < len(self._lines):
            self.number += 1
            if line := self._lines[self.number - 1].strip():
                return line
        if required:
            raise ValueError("the text ends too soon")
        return ""

    def fields(self, least: int) -> list[str]:
        fields = [field.strip() for field in self.take().split(",")]
        if len(fields) < least:
            raise ValueError(f"it needs {least} fields")
        return fields


def parse_header(text: str, zone: tzinfo = UTC, date_order: str | None = None) -> Header:
    """`zone` is for a record that states none. Raises PdcFilterError, naming the line that is wrong."""
    lines = _Lines(text)
    try:
        return _parse(lines, zone, date_order)
    except (ValueError, OverflowError) as error:
        raise PdcFilterError(f"line {lines.number} of its configuration is wrong ({error}); correct it") from None


def _parse(lines: _Lines, zone: tzinfo, date_order: str | None) -> Header:
    station, device, year = [*lines.fields(1), "", ""][:3]
    revision = int(year or 1991)
    counts = COUNTS.fullmatch(lines.take())
    if counts is None:
        raise ValueError("it should count the channels, as in 20,4A,16D")
    analogs = tuple(_analog(lines.fields(7)[1:]) for _ in range(int(counts[1])))
    statuses = tuple(_status(lines.fields(2)[1:]) for _ in range(int(counts[2])))
    nominal_hz, stretches = _number(lines.fields(1)[0], 0.0), int(lines.fields(1)[0])
    rates = [(_number(rate, 0.0), int(last)) for rate, last, *_ in (lines.fields(2) for _ in range(stretches or 1))]
    order = date_order or ("mdy" if revision < 1999 else "dmy")
    (start, start_fraction), (trigger, trigger_fraction) = _time(lines.take(), order), _time(lines.take(), order)
    data_type = lines.fields(1)[0].upper()
    if data_type not in {name for _, name in VARIANTS.values()}:
        raise ValueError("the data type is ASCII, BINARY, BINARY32 or FLOAT32")
    multiplier = _number(lines.take(required=False).split(",")[0], 1.0) or 1.0
    time_codes, time_quality = (lines.take(required=False) if revision >= 2013 else "" for _ in range(2))
    zone = _zone(time_codes.split(",")[0].strip()) or zone
    return Header(
        *(station, device, revision, analogs, statuses, nominal_hz),
        rates=tuple(rate for rate, _ in rates if rate > 0),
        samples=rates[-1][1],
        start_ns=_unix_ns(start, start_fraction, zone),
        trigger_ns=_unix_ns(trigger, trigger_fraction, zone),
        data_type=data_type,
        multiplier=multiplier,
        nanoseconds=max(len(start_fraction), len(trigger_fraction)) > 6,
        zone=zone,
        time_codes=time_codes,
        time_quality=time_quality or "0,0",
    )


def _number(text: str, default: float) -> float:
    try:
        number = float(text) if text else default
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{text[:20]!r} is not a number")
    return number


def _analog(fields: list[str]) -> Analog:
    name, phase, component, unit, *numbers, side = [*fields, *[""] * 12][:12]
    defaults = 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0
    scale, offset, skew, low, high, primary, secondary = map(_number, numbers, defaults)
    return Analog(name, phase, component, unit, scale, offset, skew, low, high, primary, secondary, side or "P")


def _status(fields: list[str]) -> Status:
    return Status(*fields[:4]) if len(fields) >= 4 else Status(fields[0], normal=fields[-1] if fields[1:] else "0")


def _time(line: str, order: str) -> tuple[datetime, str]:
    """The time to the second, and the decimals."""
    found = _TIME.fullmatch(line)
    if found is None:
        raise ValueError("a time is written dd/mm/yyyy,hh:mm:ss.ssssss")
    date = dict(zip("ymd" if len(found[1]) == 4 else order, map(int, found.groups()[:3]), strict=True))
    hour, minute, second = map(int, found.groups()[3:6])
    year = date["y"] + (0 if date["y"] >= 100 else 2000 if date["y"] < 70 else 1900)
    if not 1900 <= year <= 2200:
        raise ValueError(f"the year cannot be {year}")
    if date["m"] > 12:
        raise ValueError(f"there is no month {date['m']}; --date-order reads dates another way")
    return datetime(year, date["m"], date["d"], hour, minute) + timedelta(seconds=second), found[7] or ""


def _unix_ns(time: datetime, fraction: str, zone: tzinfo) -> int:
    return (time.replace(tzinfo=zone) - _EPOCH) // timedelta(seconds=1) * 10**9 + int(fraction[:9].ljust(9, "0"))


def _zone(code: str) -> tzinfo | None:
    """A time code is the offset from UTC, as in -5 or +5h30."""
    found = _OFFSET.fullmatch(code)
    if found is None:
        return None
    return timezone((-1 if found[1] == "-" else 1) * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))


def spell_header(header: Header) -> str:
    """The text of revision 1999 or 2013, with CR LF line ends."""
    return "".join(f"{line}\r\n" for line in _spell(header))


def _spell(header: Header) -> Iterator[str]:
    analogs, statuses = len(header.analogs), len(header.statuses)
    yield _line(header.station, header.device, header.revision)
    yield f"{analogs + statuses},{analogs}A,{statuses}D"
    yield from (_line(number, *astuple(analog)) for number, analog in enumerate(header.analogs, start=1))
    yield from (_line(number, *astuple(status)) for number, status in enumerate(header.statuses, start=1))
    yield _line(header.nominal_hz)
    yield "1" if header.rates else "0"
    yield _line(header.rates[0] if header.rates else 0, header.samples)
    for time_ns in (header.start_ns, header.trigger_ns):
        seconds, fraction = divmod(time_ns if header.nanoseconds else round(time_ns, -3), 10**9)
        time = (_EPOCH + timedelta(seconds=seconds)).astimezone(header.zone)
        yield f"{time:%d/%m/%Y,%H:%M:%S}.{fraction:09d}"[: None if header.nanoseconds else -3]
    yield header.data_type
    yield _line(header.multiplier)
    if header.revision >= 2013:
        yield header.time_codes or _line(*[_time_code(header)] * 2)
        yield header.time_quality


def _time_code(header: Header) -> str:
    offset = (_EPOCH + timedelta(seconds=header.start_ns // 10**9)).astimezone(header.zone).utcoffset() or timedelta()
    hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
    return f"{'-' if offset < timedelta() else '+'}{hours}h{minutes:02d}" if offset else "0"


def spell_number(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number)).removesuffix(".0")


def _line(*fields: str | float) -> str:
    """The format has no quoting, so a comma or a line end cannot stay in a name."""
    return ",".join(re.sub(r"[,\x00-\x1f]", " ", f) if isinstance(f, str) else spell_number(f) for f in fields)
