"""Status cells. Each is read as a STAT word; if it is none, with bit 15 for "bad" and bit 9 for "estimated"."""

import re
from dataclasses import dataclass, field

from c37118 import Stat
from pdc_filter.archive.formats.table.cells import is_marker
from pdc_filter.archive.interpret.names import split_words
from pdc_filter.archive.labels import quoted
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, DATA_ERROR_BITS
from pdc_filter.errors import PdcFilterError

FLAGGED, INVALID, ESTIMATED = DATA_ERROR_BITS, ABSENT_STAT, int(Stat.DATA_MODIFIED)

_GOOD = re.compile(r"good|ok|okay|valid|normal|healthy|pass(?:ed)?|gut|bom|boa|bon|bonne|bueno")
_BAD = re.compile(
    r"bad|invalid|not|errors?|fail(?:ed|ure)?|missing|lost|suspect|questionable|uncertain|test(?:ing)?"
    r"|drop(?:ped|out)?|nodata|timeout|stale|schlecht"
)
_MARKED = re.compile(r"estimated|substituted|interpolated|calculated")
YES, NO = ("true", "yes", "y", "t", "x", "*", "wahr", "sim", "vrai"), ("false", "no", "n", "f", "falsch", "faux")
_OPC_GOOD = 0xC0
# GSF, the library of openPDC, says again above bit 15 what the device's own word says: its bit, and STAT's.
_GSF_BITS = {1 << 16: 0x4000, 1 << 17: 0x1000, 1 << 18: 0x2000, 1 << 19: INVALID, 1 << 21: ESTIMATED}
_GSF_LIMIT = 1 << 22


def stat_of(number: int) -> int:
    """The STAT word in a number that may be signed, or have GSF's bits above the sixteenth."""
    word = number & 0xFFFF
    if not 0 <= number < _GSF_LIMIT:
        return word
    said_again = sum(stat_bit for bit, stat_bit in _GSF_BITS.items() if number & bit)
    return word | (said_again & ~FLAGGED if word & FLAGGED else said_again)


def word_of(text: str) -> int | None:
    """The STAT word that a status in words stands for, or None. One bad word outweighs any good one."""
    said = re.sub(r"\bno ?errors?\b", "ok", " ".join(split_words(text)))
    words = re.sub(r"\bno data\b", "nodata", said).split() or [""]
    if any(map(_BAD.fullmatch, words)):
        return INVALID
    if _MARKED.fullmatch(words[0]):
        return ESTIMATED
    return 0 if _GOOD.fullmatch(words[0]) else None


def bare_digits(text: str) -> str:
    """Without the grouping of "32,768" or "80 00", and the decimals of "16.0"."""
    if re.fullmatch(r"[1-9]\d{0,2}(?:\W\d{3})?\W(?!000)\d{3}|[\da-f]{2} [\da-f]{2}", text):
        return re.sub(r"\W", "", text)
    return re.sub(r"[.,]0*$", "", text)


@dataclass(frozen=True)
class StatusStyle:
    """How one column spells its status.

    Attributes:
        kind: "stat"; "opc" (192 is good); "valid" (true is good); or "invalid" (anything but 0 or false is bad).
        base: 16 or 10.
        example: a filled cell, whose prefix, width and case a new one follows.
        worded: its cells are words such as Good and Bad.
        gsf: its words have GSF's bits too.
    """

    name: str = field(compare=False)
    kind: str
    base: int
    example: str
    worded: bool
    gsf: bool = False

    def read(self, text: str) -> int:
        """Raises: PdcFilterError: the cell is no status."""
        if (word := word_of(text)) is not None:
            return word
        text = text.lower()
        if self.kind != "stat" and text in YES + NO:
            return INVALID * ((text in NO) == (self.kind == "valid"))
        if text == "*":
            return INVALID
        if is_marker(text):
            return 0
        number = self._number(text)
        if self.kind == "stat":
            return stat_of(number)
        good = {"opc": number & _OPC_GOOD == _OPC_GOOD, "valid": number != 0}.get(self.kind, number == 0)
        return 0 if good else INVALID

    def _number(self, text: str) -> int:
        digits = bare_digits(text)
        if self.base != 16 and re.fullmatch(r"\d[.,]\d+e[-+]\d+", text):
            digits = str(round(float(text.replace(",", "."))))
        if re.fullmatch(r"[01]{16}", digits):
            return int(digits, 2)
        if re.fullmatch(r"0x[\da-f]+|[\da-f]+h", digits) or (self.base == 16 and re.fullmatch(r"[\da-f]+", digits)):
            return int(digits.removesuffix("h"), 16)
        if re.fullmatch(r"-?\d{1,10}", digits):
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
        """The cell for a row with estimates or, if `word` is flagged and marks none, for an empty row."""
        example = self.example
        bad = bool(word & FLAGGED) and not word & ESTIMATED
        if self.worded:
            return "Bad" if bad else "Estimated"
        if self.kind == "opc":
            return "0" if bad else "216"  # good, with a local override
        if self.kind != "stat":
            return self._truth(bad != (self.kind == "valid"))
        if self.gsf:
            word |= sum(bit for bit, stat_bit in _GSF_BITS.items() if word & stat_bit)
        if re.fullmatch(r"[01]{16}", example):
            return f"{word:016b}"
        found = re.fullmatch(r"(?i)(0x)?([\da-f]+?)( [\da-f]{2})?(h)?", example)
        if found is None:
            return f"{word:x}" if self.base == 16 else str(word)
        if not (found[1] or found[4] or self.base == 16):
            return str(word)
        case = "x" if re.search("[a-f]", example) else "X"
        if found[3]:
            return f"{word >> 8:02{case}} {word & 0xFF:02{case}}"
        return f"{found[1] or ''}{word:0{len(found[2])}{case}}{found[4] or ''}"

    def _truth(self, value: bool) -> str:
        example = self.example
        for pair in (("false", "true"), ("no", "yes"), ("n", "y"), ("f", "t")):
            if example.lower() in pair:
                if example.isupper():
                    return pair[value].upper()
                return pair[value] if example.islower() else pair[value].title()
        return str(int(value)) if example[:1].isdigit() else (example or "*") * value

    def describe(self) -> str:
        if self.worded:
            return "words such as Good and Bad"
        base = "hexadecimal" if self.base == 16 else "decimal"
        return {
            "stat": f"STAT in {base}{', with the bits of GSF' * self.gsf}; bits 15-14 flag a row",
            "opc": "OPC quality; under 192 flags a row",
            "valid": "false or 0 flags a row",
            "invalid": "anything but empty, false or 0 flags a row",
        }[self.kind]
