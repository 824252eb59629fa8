"""Single cells: what counts as a number or as no value, and how to keep text harmless."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cached_property

from pdc_filter.archive.interpret.units import NO_UNIT, Unit, unit_of
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

Cell = str | float | int | bool | date | time | timedelta | None

_GROUPING = " '\u2019\xa0\u202f\u2009"
_NUMBERLIKE = re.compile(rf"[-+\u2212]?[.,]?\d[\d.,{_GROUPING}]*(?:[eEdD][-+]?\d+)?")
_MARKER = re.compile(
    r"[-+]?(?:nan(?:\(\w*\))?|inf|infinity|\u221e|1[.,]#[a-z]+\d*)|n/?a|n\.a\.|<na>|nat|null|none|nil|missing"
    r"|#[\w/]+[!?]?|[-\u2013\u2014*?.#]*|\\n|err:\d+"
    r"|(?:\[-?\d+\] .*)|bad(?: input| data)?|no data|i/o timeout|comm fail|pt created|shutdown|scan off",  # PI's states
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"(.*\d)(\s*[^\d\s.,]\D*)")
_LONGEST_NUMBER = 400  # letters; the largest float, written out, has 309 digits
_FORMULA = re.compile(r"\s*(?:[=@].|[-+].*[(|!])|[-+][A-Za-z]")
_AFTER_SEPARATOR, _BEFORE_FORMULA = r"(?<=[;,\t\n\r])", r'(?=[ "]*(?:[=@]|[-+][^;\t]{0,200}[(|!]|[-+][A-Za-z]))'
_INNER_FORMULA = re.compile(_AFTER_SEPARATOR + _BEFORE_FORMULA)
_INNER_GUARD = re.compile(f"{_AFTER_SEPARATOR}'{_BEFORE_FORMULA}")


def text_of(cell: Cell) -> str:
    if cell is None:
        return ""
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return str(cell).strip()


def is_numberlike(text: str) -> bool:
    """Whether the text is a number under some convention."""
    if len(text) > _LONGEST_NUMBER:
        return False
    return _NUMBERLIKE.fullmatch(text if text.isascii() else unicodedata.normalize("NFKC", text)) is not None


def split_unit(text: str) -> tuple[str, str]:
    """The number and the rest of a cell such as "230.1 kV". Any other cell has no rest."""
    if not text[-1:].isdigit() and len(text) <= _LONGEST_NUMBER:
        found = _QUANTITY.fullmatch(text)
        if found and unit_of(found[2]) and is_numberlike(found[1]):
            return found[1], found[2]
    return text, ""


def is_quantity(text: str) -> bool:
    """Whether the text is a number, with or without a unit."""
    return is_numberlike(split_unit(text)[0])


def is_marker(text: str) -> bool:
    """Whether the text is empty or a well-known way to say "no value"."""
    return _MARKER.fullmatch(text) is not None


def _starts_a_formula(text: str) -> bool:
    return _FORMULA.match(text) is not None and not is_marker(text)


def looks_like_formula(text: str) -> bool:
    return guard(text) != text


def guard(text: str) -> str:
    """The text as a CSV cell that a spreadsheet will not run, whichever separator its locale splits the line at."""
    return "'" * _starts_a_formula(text) + _INNER_FORMULA.sub("'", text)


def unguard(text: str) -> str:
    text = _INNER_GUARD.sub("", text)
    return text[1:] if text.startswith("'") and _starts_a_formula(text[1:]) else text


def _proves(mark: str, other: str, text: str) -> bool:
    """Whether `mark` in this number can only be the decimal mark."""
    whole, found, fraction = text.lstrip("+-").rpartition(mark)
    if not found or other in fraction or mark in whole:
        return False
    return not (len(fraction) == 3 and fraction.isdigit() and re.fullmatch(r"[1-9]\d{0,2}", whole))


def detect_decimal(texts: Iterable[str], separator: str | None) -> str:
    """The decimal mark of these cells.

    Raises:
        PdcFilterError: they leave it open, as "1,234" does.
    """
    numbers = [split_unit(text)[0] for text in set(texts) if is_quantity(text)]
    with_comma = [text for text in numbers if "," in text]
    if not with_comma:
        return "."
    points = sum(_proves(".", ",", text) for text in numbers)
    commas = sum(_proves(",", ".", text) for text in with_comma)
    if points or commas:
        return "," if commas > points else "."
    if separator == ";" and not any("." in text for text in numbers):
        return ","
    raise PdcFilterError(
        f"the comma in {quoted(min(with_comma))} may mark decimals or thousands; give --decimal , or --decimal ."
    )


@dataclass(frozen=True)
class NumberStyle:
    """How a table spells numbers: its decimal mark, and the user's own markers for "no value"."""

    decimal: str = "."
    missing: tuple[str, ...] = ()

    @cached_property
    def _grouped(self) -> re.Pattern[str]:
        marks = _GROUPING + ("," if self.decimal == "." else ".")
        return re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}(?:[{self.decimal}]\d*)?")

    def parse(self, text: str) -> float | None:
        """The value of a cell: NaN for a marker or a word, None if it holds digits or a formula but is no number."""
        text = text.strip()
        if text in self.missing or is_marker(text):
            return math.nan
        if text.startswith("=") and text.upper() != "=NA()":
            return None
        if not re.search(r"\d", text):
            return math.nan
        if not is_numberlike(text):
            return None
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
        if self._grouped.fullmatch(text):
            text = re.sub(rf"[^-+\d{self.decimal}]", "", text)
        elif self.decimal == "," and "." in text:
            return None
        try:
            return float(text.replace(self.decimal, ".").lower().replace("d", "e"))
        except ValueError:
            return None

    def parse_with_unit(self, text: str) -> tuple[float | None, Unit]:
        """As `parse`, for a cell that may end in its unit."""
        number, rest = (text, "") if text in self.missing else split_unit(text)
        return self.parse(number), unit_of(rest) or NO_UNIT


def number_template(texts: Sequence[str], style: NumberStyle) -> str:
    """A % template that spells a number with the precision of these cells, and with their unit if most have one."""
    cells = [split_unit(text) for text in texts]
    ending = Counter(rest for _, rest in cells).most_common(1)[0][0] if cells else ""
    numbers = {number for number, rest in cells if rest == ending and is_numberlike(number)}
    return _precision([number.replace(style.decimal, "\0") for number in numbers]) + ending.replace("%", "%%")


def _precision(texts: list[str]) -> str:
    """The texts are distinct numbers, with a zero byte for their decimal mark."""
    if not texts:
        return "%.9g"
    parts = [re.split("[eEdD]", text) for text in texts]
    places = [len(part[0].partition("\0")[2]) for part in parts]
    if all(len(part) == 2 for part in parts):
        return f"%.{max(places)}{'E' if 'E' in min(texts) else 'e'}"
    digits = max(len(re.sub(r"\D", "", part[0]).lstrip("0")) for part in parts)
    if digits >= 16 and len(set(places)) > 1:
        return "%r"
    if any(len(part) == 2 for part in parts):
        return f"%.{max(digits, 6)}g"
    if len(texts) == 1 and max(places) <= 1:
        return "%.7g"  # one round number, often 0, says nothing of the precision
    return f"%.{max(places)}f"
