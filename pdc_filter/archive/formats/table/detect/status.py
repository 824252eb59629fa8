"""Status columns. Each cell is read as a STAT word: bit 15 for "bad" and bit 9 for "estimated" if it is not one."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from pdc_filter.archive.formats.table.cells import is_marker, quoted
from pdc_filter.archive.formats.table.detect.fields import Field
from pdc_filter.archive.formats.table.detect.pmus import by_position, named_by
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

FLAGGED, INVALID, ESTIMATED = 0xC000, 0x8000, 0x0200
LASTING = 0x25F0  # the bits that an absent row takes over from the last usable one
_GOOD = re.compile(r"good|ok|okay|valid|normal|healthy|pass|gut|bom|boa|bon|bueno|no ?error")
_BAD = re.compile(
    r"bad|invalid|not |error|fail|missing|lost|suspect|questionable|uncertain|test|drop|no data|timeout|stale|schlecht"
)
_MARKED = re.compile(r"estimated|substituted|interpolated|calculated")
_YES, _NO = ("true", "yes", "y", "t", "x", "*", "wahr", "sim", "vrai"), ("false", "no", "n", "f", "falsch", "faux")
_OPC_GOOD = 0xC0
_HEX_OR_DECIMAL = re.compile(r"[48][02][0248]0")  # usual flags in hex, and most unusual words in decimal


def _digits(text: str) -> str:
    """Without the grouping of "32,768" or "80 00", and the decimals of "16.0"."""
    if re.fullmatch(r"[1-9]\d?[^\w](?!000)\d{3}|[\da-f]{2} [\da-f]{2}", text):
        return re.sub(r"\W", "", text)
    return re.sub(r"[.,]0*$", "", text)


@dataclass(frozen=True)
class StatusStyle:
    """How one column spells its status.

    Attributes:
        kind: "stat"; "opc" (192 is good); "valid" (true is good); or "invalid" (anything but 0 or false is bad).
        base: 16, 10, or 0 for "10, unless a cell throws doubt on it".
        example: a filled cell, whose prefix, width and case a new one follows.
        worded: its cells are words such as Good and Bad.
    """

    name: str
    kind: str
    base: int
    example: str
    worded: bool

    def read(self, texts: list[str]) -> Ints:
        """Raises: PdcFilterError: a cell is no status, or its base is in doubt."""
        words = {text: self._word(text.lower()) for text in set(texts)}
        return np.fromiter(map(words.__getitem__, texts), dtype=np.int64, count=len(texts))

    def _word(self, text: str) -> int:
        if self.kind != "stat" and text in _YES + _NO:
            return INVALID * ((text in _NO) == (self.kind == "valid"))
        if _MARKED.match(text):
            return ESTIMATED
        if _GOOD.match(text):
            return 0
        if _BAD.search(text) or text == "*":
            return INVALID
        if is_marker(text):
            return 0
        number = self._number(text)
        if self.kind == "stat":
            return number & 0xFFFF
        good = {"opc": number & _OPC_GOOD == _OPC_GOOD, "valid": number != 0}.get(self.kind, number == 0)
        return 0 if good else INVALID

    def _number(self, text: str) -> int:
        digits = _digits(text)
        if self.base != 16 and re.fullmatch(r"\d[.,]\d+e[-+]\d+", text):
            digits = str(round(float(text.replace(",", "."))))
        if re.fullmatch(r"[01]{16}", digits):
            return int(digits, 2)
        if re.fullmatch(r"0x[\da-f]+|[\da-f]+h", digits) or (self.base == 16 and re.fullmatch(r"[\da-f]+", digits)):
            return int(digits.removesuffix("h"), 16)
        doubtful = self.kind == "stat" and not self.base and _HEX_OR_DECIMAL.fullmatch(digits)
        if re.fullmatch(r"-?\d{1,10}", digits) and not doubtful:
            return int(digits)
        if re.fullmatch(r"[\da-f]{1,4}", digits):
            raise PdcFilterError(
                f"the status {quoted(text)} in {quoted(self.name)} may be hexadecimal; give --status-base hex or dec"
            )
        raise PdcFilterError(
            f"the status {quoted(text)} is neither good nor bad as far as is known; "
            f"give --column {quoted(self.name + '=other')} to ignore the column"
        )

    def spell(self, word: int) -> str:
        """The cell for a row with estimates or, if `word` is flagged, for an empty row."""
        example, bad = self.example, bool(word & FLAGGED)
        if self.worded:
            return "Bad" if bad else "Estimated"
        if self.kind == "opc":
            return "0" if bad else "216"  # good, with a local override
        if self.kind != "stat":
            return self._truth(bad != (self.kind == "valid"))
        if re.fullmatch(r"[01]{16}", example):
            return f"{word:016b}"
        found = re.fullmatch(r"(?i)(0x)?([\da-f]+?)( [\da-f]{2})?(h)?", example)
        if found is None or not (found[1] or found[4] or self.base == 16):
            return str(word)
        case = "x" if re.search("[a-f]", example) else "X"
        if found[3]:
            return f"{word >> 8:02{case}} {word & 0xFF:02{case}}"
        return f"{found[1] or ''}{word:0{len(found[2])}{case}}{found[4] or ''}"

    def _truth(self, value: bool) -> str:
        example = self.example
        for pair in (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t")):
            if example.lower() in pair:
                return (
                    pair[value].upper()
                    if example.isupper()
                    else pair[value]
                    if example.islower()
                    else pair[value].title()
                )
        return str(int(value)) if example[:1].isdigit() else (example or "*") * value

    def describe(self) -> str:
        if self.worded:
            return "words such as Good and Bad"
        return {
            "stat": f"STAT in {'hexadecimal' if self.base == 16 else 'decimal'}; bits 15-14 flag a row",
            "opc": "OPC quality; under 192 flags a row",
            "valid": "false or 0 flags a row",
            "invalid": "anything but empty, false or 0 flags a row",
        }[self.kind]


def _base(field: Field, cells: set[str], option: str | None) -> int:
    words = field.meaning.words
    if option or {"hex", "dec"} & set(words):
        return 16 if (option or ("hex" if "hex" in words else "dec")) == "hex" else 10
    if any(re.fullmatch(r"0x\w+|0\d{3}|(?=.*[a-f])[\da-f]{4}h?", text) for text in cells):
        return 16
    return 10 if any(re.fullmatch(r"[1-9]\d{4}", text) for text in cells) else 0


def _kind(field: Field, cells: Counter[str]) -> str:
    """Raises: PdcFilterError: the column is two-valued, and which value is good is in doubt."""
    words, values = set(field.meaning.words), set(cells)
    two_valued = len(values) > 1 and values <= {"0", "1", *_YES, *_NO} and values != {"0", "*"}
    # The standard's own "data valid" bit is 0 for valid data.
    inverted = field.role == "valid" and 2 * cells["0"] > cells.total()
    if inverted or (field.role == "stat" and two_valued and "stat" not in words):
        raise PdcFilterError(
            f"{quoted(field.name)} holds {' and '.join(map(quoted, sorted(values)[:2]))} with no sign which is good; "
            f"give --column '#{field.column + 1}=valid' if 1 or true is good, =invalid if it is bad, =stat or =other"
        )
    if field.role != "stat":
        return field.role
    if "192" in values and words & {"quality", "qual"}:
        return "opc"
    if "*" in values and values <= {"0", "*"}:
        return "invalid"
    if words & {"quality", "qual", "flag"} and values <= set("0123456789") and "0" in values:
        return "invalid"
    return "valid" if values and values <= set(_YES) else "stat"


def status_style(field: Field, texts: list[str], base: str | None) -> StatusStyle:
    """Raises: PdcFilterError: the column does not show which of its values is good."""
    filled = [text for text in texts if text == "*" or not is_marker(text) or _BAD.match(text.lower())]
    cells = Counter(_digits(text.lower()) for text in filled)
    kind = field.role if field.given else _kind(field, cells)
    worded = any(pattern.match(text) for text in cells for pattern in (_GOOD, _BAD, _MARKED))
    example = max(filled, key=lambda text: bool(re.search("[a-fA-F]", text[2:])), default="")
    return StatusStyle(field.name, kind, _base(field, set(cells), base), example, worded)


def _is_about_the_data(status: Field) -> bool:
    """Of a status that is named after no PMU. A two-valued one with a name of its own is a breaker's or an alarm's."""
    if status.given or status.role != "stat" or set(status.meaning.stem) <= {"pmu", "device", "frame", "value"}:
        return True
    if {"stat", "sf"} & set(status.meaning.words):
        return True
    words = {text.lower() for text in status.texts}
    return bool(set(status.known.tolist()) - {0, 1}) or any(_GOOD.match(w) or _BAD.match(w) or "0x" in w for w in words)


def status_scopes(statuses: list[Field], fields: list[Field]) -> dict[Field, list[Field]]:
    """The measured fields that each status speaks for. One that is about something else is left out."""
    scopes: dict[Field, list[Field]] = {status: [] for status in statuses}
    for field, status in zip(fields, named_by(statuses, fields), strict=True):
        if field.pmu_name is not None:
            status = next((status for status in statuses if status.pmu_name == field.pmu_name), None)
        if status is not None:
            scopes[status].append(field)
    idle = [status for status in statuses if not scopes[status] and status.pmu_name is None]
    kinds: dict[tuple[str, ...], list[Field]] = {}
    for status in filter(_is_about_the_data, idle):
        kinds.setdefault(tuple(word for word in status.meaning.words if word not in status.meaning.stem), []).append(
            status
        )
    for alike in kinds.values():
        runs = by_position(alike, fields) if len(alike) > 1 else None
        if runs is None and len(alike) > 1 and len({field.meaning.owner for field in fields}) > 1:
            raise PdcFilterError(
                f"it is unclear which columns {quoted(alike[0].name)} speaks for; "
                f"start their names alike, or give --column '#{alike[0].column + 1}=other'"
            )
        for status in alike:
            scopes[status] = [field for index, field in enumerate(fields) if runs is None or runs[index] is status]
    return {status: members for status, members in scopes.items() if members}
