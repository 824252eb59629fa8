"""What the configuration (.cfg) of a record says, and its text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

VARIANTS = {
    "float32": (2013, "FLOAT32"),
    "binary32": (2013, "BINARY32"),
    "binary": (2013, "BINARY"),
    "ascii": (2013, "ASCII"),
    "binary-1999": (1999, "BINARY"),
    "ascii-1999": (1999, "ASCII"),
}
COUNTS = re.compile(r"(?i)\d*\s*,\s*(?P<analogs>\d{1,9})\s*A(?:\s*,\s*(?P<statuses>\d{0,9})\s*D?)?[\s,]*")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_UNQUOTABLE = re.compile(r"[,\x00-\x1f]")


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
        nominal_hz: 0 if it gives none.
        time_codes, time_quality: the two lines that 2013 adds; `time_codes` is empty unless it gave `zone`.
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


def spell_header(header: Header) -> str:
    """The text of revision 1999 or 2013, with CR LF line ends."""
    return "".join(f"{line}\r\n" for line in _spell(header))


def _spell(header: Header) -> Iterator[str]:
    analogs, statuses = len(header.analogs), len(header.statuses)
    yield _line(header.station, header.device, header.revision)
    yield f"{analogs + statuses},{analogs}A,{statuses}D"
    yield from (_line(number, *vars(analog).values()) for number, analog in enumerate(header.analogs, start=1))
    yield from (_line(number, *vars(status).values()) for number, status in enumerate(header.statuses, start=1))
    yield _line(header.nominal_hz)
    yield "1" if header.rates else "0"
    yield _line(header.rates[0] if header.rates else 0, header.samples)
    for time_ns in (header.start_ns, header.trigger_ns):
        seconds, fraction = divmod(time_ns if header.nanoseconds else round(time_ns, -3), 10**9)
        time = (EPOCH + timedelta(seconds=seconds)).astimezone(header.zone)
        yield f"{time:%d/%m/%Y,%H:%M:%S}.{fraction:09d}"[: None if header.nanoseconds else -3]
    yield header.data_type
    yield _line(header.multiplier)
    if header.revision >= 2013:
        yield header.time_codes or _line(*[_time_code(header)] * 2)
        yield header.time_quality


def _time_code(header: Header) -> str:
    offset = (EPOCH + timedelta(seconds=header.start_ns // 10**9)).astimezone(header.zone).utcoffset() or timedelta()
    hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
    return f"{'-' if offset < timedelta() else '+'}{hours}h{minutes:02d}" if offset else "0"


def spell_number(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number)).removesuffix(".0")


def _line(*fields: str | float) -> str:
    """The format has no quoting, so a comma or a line end cannot stay in a name."""
    return ",".join(_UNQUOTABLE.sub(" ", f) if isinstance(f, str) else spell_number(f) for f in fields)
