"""What the user can say about a table where the table itself does not settle it."""

import codecs
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from pdc_filter.errors import PdcFilterError

ROLES = (
    *(
        f"{quantity}{part}"
        for quantity in ("", "voltage-", "current-")
        for part in ("magnitude", "angle", "real", "imaginary")
    ),
    "frequency",
    "frequency-mhz",
    "rocof",
    "stat",
    "valid",
    "invalid",
    "other",
)
DATE_ORDERS = ("dmy", "mdy", "ymd")
TIME_UNITS = ("s", "ms", "us", "ns", "ticks", "excel", "matlab")
ANGLE_UNITS = ("deg", "rad")
STATUS_BASES = ("dec", "hex")
SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "bar": "|", "space": " "}
MAX_RATE = 10_000  # far above any reporting rate; faster tables hold waveforms, not phasors


@dataclass(frozen=True)
class TableOptions:
    """Each field that is left out is detected. A column is given by name, by pattern or as "#3", counted from 1.

    Attributes:
        encoding: of a text table.
        separator: one character, or "tab" or "space" (any run of blanks).
        decimal: "." or ",".
        header_rows: how many rows stand above the data, titles included.
        sheet: the name of an xlsx sheet.
        time_column: the time column, several joined by "+", or "none" to count rows at `rate`.
        time_unit: one of `TIME_UNITS`, for times written as numbers.
        date_order: one of `DATE_ORDERS`.
        time_zone: of times written with no offset, as "Europe/Berlin" or "+05:30". UTC by default.
        rate: rows per second.
        start: the ISO time of second zero, for a table with no dates.
        terminal_column: the column that says which terminal or signal a row belongs to, or "none".
        nominal_hz: the nominal frequency of the grid.
        angle_unit: "deg" or "rad".
        status_base: "dec" or "hex".
        missing: more cell contents that mean "no value".
        roles: (column, role) pairs with a role from `ROLES`. The last that matches wins.

    Raises:
        PdcFilterError: a value is not one of those allowed.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_rows: int | None = None
    sheet: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    time_zone: str | None = None
    rate: float | None = None
    start: str | None = None
    terminal_column: str | None = None
    nominal_hz: float | None = None
    angle_unit: str | None = None
    status_base: str | None = None
    missing: tuple[str, ...] = ()
    roles: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        choices = [
            ("--decimal", self.decimal, (".", ",")),
            ("--time-unit", self.time_unit, TIME_UNITS),
            ("--date-order", self.date_order, DATE_ORDERS),
            ("--angle-unit", self.angle_unit, ANGLE_UNITS),
            ("--status-base", self.status_base, STATUS_BASES),
            *(("The role in --column", role, ROLES) for _, role in self.roles),
        ]
        for option, value, allowed in choices:
            if value is not None and value not in allowed:
                raise PdcFilterError(f"{option} cannot be {value!r}; use one of: {' '.join(allowed)}")
        if self.separator is not None and len(SEPARATOR_NAMES.get(self.separator, self.separator)) != 1:
            raise PdcFilterError(f"--separator cannot be {self.separator!r}; give one character, tab or space")
        if self.rate is not None and not 1 / 3600 <= self.rate <= MAX_RATE:
            raise PdcFilterError(f"--rate cannot be {self.rate:g}; give rows per second, up to {MAX_RATE}")
        if self.nominal_hz is not None and not 0 < self.nominal_hz <= 1000:
            raise PdcFilterError(f"--nominal-hz cannot be {self.nominal_hz:g}; it is usually 50 or 60")
        if self.header_rows is not None and self.header_rows < 0:
            raise PdcFilterError("--header-rows cannot be negative; count the rows above the data")
        self._check_encoding()
        self.start_ns()

    def _check_encoding(self) -> None:
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise PdcFilterError(f"--encoding {self.encoding!r} is unknown; try utf-8, utf-16 or cp1252") from None

    def zone(self) -> tzinfo:
        if self.time_zone is None or self.time_zone.upper() == "UTC":
            return UTC
        try:
            if self.time_zone.startswith(("+", "-")):
                return datetime.strptime(self.time_zone, "%z").tzinfo or UTC
            return ZoneInfo(self.time_zone)
        except (ValueError, KeyError, OSError):
            raise PdcFilterError(
                f"--time-zone {self.time_zone!r} is unknown; give a name like Europe/Berlin or an offset like +05:30"
            ) from None

    def start_ns(self) -> int | None:
        """`start` in Unix nanoseconds."""
        zone = self.zone()
        if self.start is None:
            return None
        try:
            start = datetime.fromisoformat(self.start)
        except ValueError:
            start = datetime.min
        if not 1970 <= start.year <= 2200:
            raise PdcFilterError(f"--start cannot be {self.start!r}; write it like 2024-01-31T12:00:00")
        since = start.replace(tzinfo=start.tzinfo or zone) - datetime.fromtimestamp(0, UTC)
        return since // timedelta(microseconds=1) * 1000
