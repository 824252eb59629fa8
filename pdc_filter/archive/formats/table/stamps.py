"""Times written as text or numbers: parsed a column at a time, and spelt again in the same way.

Cells that differ only in their digits have one *shape*. A pattern is matched once per shape, and the fields of all
its cells are then read from a matrix of digits.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pdc_filter.archive.formats.table.cells import is_quantity
from pdc_filter.recovery.channels import Ints, Mask

SECOND = 10**9
DAY = 86_400 * SECOND
NO_TIME = np.iinfo(np.int64).min
NO_OFFSET = NO_TIME
LEAP_SECOND = NO_TIME + 1  # a real time, but Unix time has no slot for it
LONGEST_STAMP = 48

Texts = Sequence[str] | np.ndarray
"""Cells, or an array of their ASCII bytes."""

_UNIX_ZERO = datetime(1970, 1, 1)

_MONTH = r"[^\W\d_]{3,9}"
_DATES = (
    r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    r"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)[-/.](?P<c>\d{4}|\d\d)",
    rf"(?P<d>\d\d?)\.?[-/ ]?(?P<name>{_MONTH})\.?[-/ ]?(?P<Y>\d{{4}}|\d\d)",
    rf"(?P<name>{_MONTH})\.?[- ](?P<d>\d\d?),?[- ](?P<Y>\d{{4}})",
    rf"(?P<Y>\d{{4}})[- ](?P<name>{_MONTH})[- ](?P<d>\d\d?)",
)
_TAIL = (
    r"(?:[.,:](?P<f>\d+))?(?: ?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"(?: ?(?P<utc>Z|UTC|GMT))?(?: ?(?P<sign>[-+])(?P<zh>\d\d?):?(?P<zm>\d\d)?)?"
)
_SIXTIETHS = r"\d\d|(?<=:)\d"  # only after a colon may a leading zero be left out
_CLOCK = rf"(?P<H>\d\d?)[:.](?P<M>{_SIXTIETHS})(?:[:.](?P<S>{_SIXTIETHS}))?" + _TAIL
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        *(rf"{date}(?:(?:T|_|-|:|,? +){_CLOCK})?" for date in _DATES),
        r"(?P<Y>\d{4})(?P<m>\d\d)(?P<d>\d\d)[T_ -](?P<H>\d\d):?(?P<M>\d\d):?(?P<S>\d\d)" + _TAIL,
        rf"(?P<Y>\d{{4}})[-:/ ](?P<yday>\d{{3}})[T:_ -]{_CLOCK}",  # the day of the year, as IRIG has it
        r"(?:(?P<days>\d+) days? )?(?P<H>\d\d?):(?P<M>\d\d?):(?P<S>\d\d?)" + _TAIL,
        r"(?P<M>\d\d?):(?P<S>\d\d?)[.,](?P<f>\d+)",  # all that Excel keeps of a time with a fraction
        r"(?P<H>\d\d?):(?P<M>\d\d)",
    )
]
_NUMBER = re.compile(r"(?P<whole>\d{1,19})(?:[.,](?P<f>\d*))?(?P<unit> ?[mn]?s)?")
_DECIMAL = re.compile(r"-?\d+\.?\d*")
_ENGLISH = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_FOREIGN = "ene|fev|mrz maa|abr avr|mai mag mei|juin giu|juil lug|ago aou|set|okt out ott||dez dic"
_MONTHS = {
    start: number + 1
    for number, (english, others) in enumerate(zip(_ENGLISH, _FOREIGN.split("|"), strict=True))
    for start in (english[:3], *others.split())
}


@lru_cache(maxsize=256)
def _month_number(name: str) -> int:
    plain = unicodedata.normalize("NFKD", name.lower()).encode("ascii", "ignore").decode()
    return _MONTHS.get(plain[:4]) or _MONTHS.get(plain[:3], 0)


def match_stamp(text: str) -> re.Match[str] | None:
    for pattern in _PATTERNS:
        found = pattern.fullmatch(text)
        if found and ("name" not in pattern.groupindex or _month_number(found["name"])):
            return found
    return None


def is_stamplike(text: str) -> bool:
    """Whether the text is a date, a time of day or both."""
    if not 4 <= len(text) <= LONGEST_STAMP or _DECIMAL.fullmatch(text):
        return False
    return match_stamp(unicodedata.normalize("NFKC", text)) is not None


def is_value(text: str) -> bool:
    return is_quantity(text) or is_stamplike(text)


def _shapes(texts: Texts) -> Iterator[tuple[str, Ints | slice, np.ndarray]]:
    """Each shape, with its rows and their digits (letters, rows)."""
    if isinstance(texts, np.ndarray):
        cells = texts
    else:
        plain = [unicodedata.normalize("NFKC", text[: LONGEST_STAMP + 1]) for text in texts]  # full-width digits
        cells = np.array(plain, dtype=str)
    if not len(cells):
        return
    codes: np.ndarray = cells.view(np.uint8 if cells.dtype.kind == "S" else np.uint32).reshape(len(cells), -1)
    digits = codes - codes.dtype.type(ord("0"))
    letters = codes - digits * (digits < 10)
    shapes = letters.view(cells.dtype).ravel()
    if (letters == letters[0]).all():
        yield shapes[:1].astype(str).item(), slice(None), digits.T
        return
    kinds, which = np.unique(shapes, return_inverse=True)
    groups = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for shape, rows in zip(kinds.astype(str).tolist(), groups, strict=True):
        yield shape, rows, digits[rows].T


def _field(found: re.Match[str], digits: np.ndarray, name: str, places: int | None = None) -> Ints:
    """A field of every row, or 0 if the shape lacks it. With `places` it is a fraction, cut or padded to those."""
    start, end = found.span(name) if name in found.re.groupindex else (-1, -1)
    end = end if places is None else min(end, start + places)
    value = np.zeros(digits.shape[1], dtype=np.int64)
    for letter in range(start, end):
        value *= 10
        value += digits[letter]
    return value if places is None else value * 10 ** (places - (end - start))


def _fraction_ns(found: re.Match[str], digits: np.ndarray, unit_ns: int, base: int) -> Ints:
    """What follows the decimal mark: decimals of the unit, or with a `base` a count of that many to the unit."""
    counts = _field(found, digits, "f", None if base else 15)
    fraction_ns: Ints = np.rint(counts * (unit_ns / (base or 1e15))).astype(np.int64)
    return fraction_ns


def _date_fields(found: re.Match[str], order: str) -> tuple[str, str, str]:
    """The names of the groups that hold the year, the month and the day."""
    if "a" not in found.re.groupindex:
        return "Y", "m", "d"
    return {"dmy": ("c", "b", "a"), "mdy": ("c", "a", "b"), "ymd": ("a", "b", "c")}[order]


def has_date(found: re.Match[str]) -> bool:
    return "Y" in found.re.groupindex or "a" in found.re.groupindex


def _days(found: re.Match[str], digits: np.ndarray, order: str) -> tuple[Ints, np.ndarray]:
    """Days since 1970, and which are real dates."""
    if not has_date(found):
        return _field(found, digits, "days"), np.ones(digits.shape[1], dtype=bool)
    names = _date_fields(found, order)
    year, month, day = (_field(found, digits, name) for name in names)
    if "name" in found.re.groupindex:
        month += _month_number(found["name"])
    if "yday" in found.re.groupindex:
        month, day = month + 1, _field(found, digits, "yday")
    if len(found[names[0]]) <= 2:
        year += np.where(year < 70, 2000, 1900)
    months = (year - 1970) * 12 + month - 1
    first, following = (
        np.stack([months, months + (12 if "yday" in found.re.groupindex else 1)])
        .astype("datetime64[M]")
        .astype("datetime64[D]")
        .astype(np.int64)
    )
    real = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first) & (year > 1700) & (year < 2250)
    return np.where(real, first + day - 1, 0), real


class Shown(NamedTuple):
    """Of each cell: its nanoseconds or NO_TIME, its offset from UTC or NO_OFFSET, and whether its second is 60.

    That second has the nanoseconds of the one before, as in C37.118.
    """

    time_ns: Ints
    offset_ns: Ints
    is_leap: Mask


def parse_stamps(texts: Texts, order: str, base: int = 0) -> Shown:
    shown, offset, is_leap = np.full(len(texts), NO_TIME), np.full(len(texts), NO_OFFSET), np.zeros(len(texts), bool)
    for shape, rows, digits in _shapes(texts):
        found = match_stamp(shape)
        if found is None:
            continue
        named = found.groupdict()
        days, real = _days(found, digits, order)
        hour, minute, second = (_field(found, digits, name) for name in "HMS")
        if named.get("half"):
            hour = hour % 12 + 12 * (named["half"] in "Pp")
        time = days * DAY + ((hour * 60 + minute) * 60 + second) * SECOND + _fraction_ns(found, digits, SECOND, base)
        real &= (minute < 60) & (second <= 60) & ((hour <= 24) | (not has_date(found)))
        shown[rows] = np.where(real, time - SECOND * (second == 60), NO_TIME)
        is_leap[rows] = second == 60
        if named.get("sign") or named.get("utc"):
            minutes = _field(found, digits, "zh") * 60 + _field(found, digits, "zm")
            offset[rows] = minutes * 60 * SECOND * (-1 if named["sign"] == "-" else 1)
    return Shown(shown, offset, is_leap)


def parse_counts(texts: Texts, unit_ns: int, zero: int, base: int = 0) -> Ints:
    """Nanoseconds since the count `zero`, exactly: a float would blur nanosecond counts."""
    shown = np.full(len(texts), NO_TIME)
    limit = 8 * 10**18 // unit_ns
    for shape, rows, digits in _shapes(texts):
        if found := _NUMBER.fullmatch(shape):
            whole = _field(found, digits, "whole") - zero
            fraction = _fraction_ns(found, digits, unit_ns, base)
            shown[rows] = np.where(abs(whole) < limit, whole * unit_ns + fraction, NO_TIME)
        elif re.fullmatch(r"[-+]?0*[.,]?0+[.,]?(?:[eE][-+]?0{1,3})?", shape):
            template = shape.replace(",", ".").replace("0", "{}")
            counts = (Decimal(template.format(*row[row < 10])) - zero for row in digits.T)
            shown[rows] = [round(count * unit_ns) if abs(count) < limit else NO_TIME for count in counts]
    return shown


def split_fraction(text: str) -> tuple[str, str]:
    """A time up to its decimal mark, and the digits after that."""
    found = match_stamp(text) or _NUMBER.fullmatch(text)
    if found is None or not found.groupdict().get("f"):
        return text, ""
    return text[: found.start("f") - 1] + text[found.end("f") :], found["f"]


@dataclass(frozen=True)
class StampStyle:
    """The habits of a column of times, which no single cell shows.

    Attributes:
        order: of day, month and year.
        places: the most digits after the decimal mark.
        fewest: trailing zeros are dropped down to this many digits.
        bare_seconds: a fraction of zero is left out.
        unpadded: the fields that are written without a leading zero.
        base: the digits after the decimal mark are no decimals, but count this many to the second; or 0.
    """

    order: str = "dmy"
    places: int = 0
    fewest: int = 0
    bare_seconds: bool = False
    mark: str = "."
    unpadded: frozenset[str] = frozenset()
    base: int = 0

    @classmethod
    def of(cls, texts: Sequence[str], order: str) -> "StampStyle":
        matches = [found for text in texts if (found := match_stamp(text) or _NUMBER.fullmatch(text))]
        fields = [found.groupdict() for found in matches]
        lengths = {len(named.get("f") or "") for named in fields} or {0}
        marks = [found.string[found.start("f") - 1] for found in matches if found.groupdict().get("f")]
        short = {name for named in fields for name in "abdmHMS" if len(named.get(name) or "..") == 1}
        if short & {"a", "b"} and not any(named.get(name, "").startswith("0") for named in fields for name in "ab"):
            short |= {"a", "b"}
        if short & {"M", "S"}:  # the first rows may not show it of every field
            short |= {name for name in "HMS" if not any(re.match(r"0\d", named.get(name) or "") for named in fields)}
        fewest = min(lengths - {0}, default=0)
        return cls(order, max(lengths), fewest, 0 in lengths, marks[0] if marks else ".", frozenset(short))

    def _fraction(self, count: int) -> str:
        if not self.places or (count == 0 and self.bare_seconds):
            return ""
        if self.base:
            return f"{self.mark}{count:0{self.fewest}d}"
        return self.mark + f"{count:0{self.places}d}".rstrip("0").ljust(self.fewest, "0")

    def spell_count(self, time_ns: int, unit_ns: int, zero: int, like: str) -> str:
        if "e" in like.lower():
            return repr(time_ns / unit_ns + zero).replace(".", "," if "," in like else ".")
        scale = self.base or 10**self.places
        count = (2 * time_ns * scale + unit_ns) // (2 * unit_ns) + zero * scale
        whole, fraction = divmod(abs(count), scale)
        return f"{'-' * (count < 0)}{whole}{self._fraction(fraction)}{re.sub(r'[^ mns]', '', like)}"

    def spell_stamp(self, time_ns: int, like: str) -> str:
        """The time, spelt as the cell `like` is."""
        found = match_stamp(like)
        if found is None:
            return like
        seconds, fraction = divmod(time_ns, SECOND)
        time = _UNIX_ZERO + timedelta(seconds=seconds)
        named = found.groupdict()
        year, month, day = _date_fields(found, self.order)
        hour = (time.hour % 12 or 12) if named.get("half") else time.hour
        numbers = {year: time.year, month: time.month, day: time.day, "H": hour, "M": time.minute, "S": time.second}
        edits = [
            (*found.span(name), self._number(name, value, len(named[name])))
            for name, value in (numbers | {"days": seconds // 86_400, "yday": time.timetuple().tm_yday}).items()
            if named.get(name)
        ]
        if named.get("S"):
            count = round(fraction * self.base / SECOND) if self.base else fraction * 10**self.places // SECOND
            tail = self._fraction(count)
            edits.append((found.end("S"), max(found.end("S"), found.end("f")), tail))
        if named.get("half"):
            edits.append((*found.span("half"), ("AP" if named["half"].isupper() else "ap")[time.hour >= 12]))
        if named.get("name") and _month_number(named["name"]) != time.month:
            name = _ENGLISH[time.month - 1][: 3 if len(named["name"]) <= 4 else None]
            edits.append((*found.span("name"), name.upper() if named["name"].isupper() else name.title()))
        for start, end, text in sorted(edits, reverse=True):
            like = like[:start] + text + like[end:]
        return like

    def _number(self, name: str, value: int, width: int) -> str:
        if name == "yday":
            return f"{value:03d}"
        if name == "days" or name in self.unpadded or width == 4:
            return str(value)
        return f"{value % 100:02d}"
