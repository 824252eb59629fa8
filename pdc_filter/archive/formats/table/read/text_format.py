"""How a text table is encoded, and how its lines split into cells and join again."""

import codecs
import gzip
import re
import zlib
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from pathlib import Path

from pdc_filter.archive.formats.table.cells import is_marker, is_quantity
from pdc_filter.archive.formats.table.stamps import is_stamplike

GZIP_MAGIC = b"\x1f\x8b"
_HEAD_BYTES = 1 << 16
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_DATE_THEN_TIME = r"[\d./-]{8,10} \d\d?:[\d:.,]+(?: [AP]M)?(?!\S)"
_SEPARATOR_WORDS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


def read_head(path: Path) -> bytes:
    """The first bytes, unpacked if the file is gzipped."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.startswith(GZIP_MAGIC):
        return head
    try:
        with gzip.open(path) as unpacked:
            return unpacked.read1(_HEAD_BYTES)
    except (OSError, EOFError, zlib.error):
        return b"\0\1\2\3"


def detect_encoding(head: bytes) -> str:
    """A byte-order mark decides; then the zero bytes of UTF-16; then UTF-8 if it decodes; else Windows' Latin."""
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) * 0.4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def is_text(path: Path) -> bool:
    head = read_head(path)
    text = head.decode(detect_encoding(head), errors="replace").rstrip("\0")
    controls = len(re.findall(r"[\x00-\x08\x0e-\x19\x1c-\x1f]", text))
    return bool(text.strip()) and controls <= len(text) // 200 and sum(c.isascii() for c in text) > len(text) / 3


@dataclass(frozen=True)
class TextFormat:
    """A token is a cell as written, with its quotes and padding, so that joining tokens gives the line back.

    Attributes:
        separator: " " stands for any run of blanks.
        whole_stamps: with " ", a date and the time after it are one cell.
        edges: with " ", where each column ends if the table has fixed widths.
    """

    separator: str = ","
    encoding: str = "utf-8"
    bom: bool = False
    newline: str = "\n"
    quote: str = '"'
    whole_stamps: bool = False
    edges: tuple[int, ...] = ()

    @property
    def spaced(self) -> bool:
        return self.separator == " "

    @cached_property
    def _token(self) -> re.Pattern[str]:
        quote, separator = self.quote, re.escape(self.separator)
        inside = f"{quote}(?:[^{quote}]|{quote}{quote})*{quote}"
        if self.spaced:
            return re.compile(rf"\s*(?:{inside}(?!\S)|{_DATE_THEN_TIME + '|' if self.whole_stamps else ''}\S+)")
        return re.compile(rf"( *{inside} *|[^{separator}]*){separator}")

    def tokens(self, line: str) -> list[str]:
        if not self.spaced:
            return self._token.findall(line + self.separator) if self.quote in line else line.split(self.separator)
        tokens = self._token.findall(line.rstrip())
        return self._by_position(line.rstrip(), tokens) if len(tokens) < len(self.edges) else tokens

    def _by_position(self, line: str, tokens: list[str]) -> list[str]:
        """Cut a short line at the edges, so that a blank cell does not shift the cells after it."""
        starts = (0, *self.edges[:-1])
        cut = [line[start:end] for start, end in zip(starts, (*self.edges[:-1], None), strict=True) if line[start:]]
        return cut if [token.strip() for token in cut if token.strip()] == [t.strip() for t in tokens] else tokens

    def may_have_shifted(self, line: str) -> bool:
        """Whether a line that lacks cells may lack them in the middle, with nothing to show where."""
        return self.spaced and not set(accumulate(map(len, self.tokens(line)))) <= set(self.edges)

    def cell(self, token: str) -> str:
        text = token.strip()
        if len(text) > 1 and text[0] == self.quote == text[-1]:
            return text[1:-1].replace(self.quote * 2, self.quote).strip()
        return text

    def cells(self, line: str) -> list[str]:
        return list(map(self.cell if self.quote in line else str.strip, self.tokens(line)))

    def token(self, text: str, like: str = "") -> str:
        """Spell a cell with the quotes and padding of another token."""
        if self.spaced and not text:
            text = "NaN"
        special = self.separator in text and not (self.whole_stamps and re.fullmatch(_DATE_THEN_TIME, text))
        if special or self.quote in text or "\n" in text or "\r" in text or like.lstrip().startswith(self.quote):
            text = self.quote + text.replace(self.quote, self.quote * 2) + self.quote
        if self.spaced:
            return (" " * (like[:1].isspace() or not like) + text).rjust(len(like))
        return f" {text}".rjust(len(like) if like.startswith("  ") else 0) if like.startswith(" ") else text

    def join(self, tokens: list[str]) -> str:
        return ("" if self.spaced else self.separator).join(tokens)

    def describe(self) -> str:
        separators = _SEPARATOR_WORDS.get(self.separator, repr(self.separator))
        return f"text in {self.encoding}, separated by {separators}"


def _value_share(form: TextFormat, lines: list[str]) -> float:
    """The share of cells that are numbers or times when the lines are split this way."""
    rows = [form.cells(line) for line in lines]
    rows = [row if len(row) > 1 else ["unsplit"] for row in rows]
    cells = [cell for row in rows for cell in row[:200] if not is_marker(cell)]
    return sum(is_quantity(cell) or is_stamplike(cell) for cell in cells) / max(len(cells), 1)


def detect_format(lines: list[str], base: TextFormat, separator: str | None) -> TextFormat:
    """Complete `base` from the first lines of a file."""
    filled = [line for line in lines if re.search(r"\w", line)]
    if not any('"' in line for line in filled) and any(re.match(r"\s*'[^']*'[\s,;]+'", line) for line in filled[:50]):
        base = replace(base, quote="'")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\n")) if lines else None
    separator = separator or (declared[1] if declared else None)
    body = filled[len(filled) // 2 :][-40:]
    if separator is None:
        # Splitting at blanks also cuts times and text, and at commas also decimals, so both must win by a margin.
        handicap = {"\t": 0.0, ";": 0.0, "|": 0.0, ",": 0.01, " ": 0.2}
        shares = {mark: _value_share(replace(base, separator=mark), body) for mark in handicap}
        everywhere = [mark for mark in "\t;" if shares[mark] > 0 and all(mark in line for line in body)]
        best = max(shares, key=lambda mark: shares[mark] * (1 - handicap[mark]))
        separator = everywhere[0] if everywhere and best == " " else best if shares[best] else ","
    form = replace(base, separator=separator)
    return _spaced_format(form, filled, body) if form.spaced and body else form


def _spaced_format(form: TextFormat, filled: list[str], body: list[str]) -> TextFormat:
    worded = [line for line in filled[:200] if not re.match(r"\s*[-+.\d]", line)]
    if not (worded and re.search(r"(?i)\bdat[eau]\S*\s+(?:time|hora|zeit|uhrzeit|heure)\b", worded[-1])):
        form = replace(form, whole_stamps=re.search(_DATE_THEN_TIME, body[-1]) is not None)
    ends = Counter(tuple(match.end() for match in form._token.finditer(line)) for line in body)
    edges, count = ends.most_common(1)[0]
    aligned = all(set(other) <= set(edges) or other[: len(edges)] == edges for other in ends)
    if (aligned or count > 0.8 * len(body)) and any("  " in line.strip() for line in body):
        return replace(form, edges=max((other for other in ends if other[: len(edges)] == edges), key=len))
    return form
