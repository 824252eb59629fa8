"""The cells of an xlsx workbook, straight from its XML (ECMA-376, part 1, chapter 18).

openpyxl's reader rounds times to milliseconds, shows a formula with no saved value as an empty cell, and builds
every empty cell up to the farthest address. This reader does none of those.
"""

import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from pathlib import Path
from xml.parsers import expat

from pdc_filter.archive.formats.table.cells import Cell
from pdc_filter.archive.formats.table.read.blocks import MAX_COLUMNS, require_modest_packing, require_modest_padding
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

MAX_UNPACKED_BYTES = 2 << 30  # a full sheet of 40 columns
MAX_STRING_BYTES = 200 << 20  # the shared strings are held in memory
_DAMAGE = (zipfile.BadZipFile, zlib.error, expat.ExpatError, LookupError, ValueError, EOFError, NotImplementedError)
_PIECE_BYTES = 1 << 16
_MOST_STYLES = 200_000  # Excel allows 65,490, of each of two kinds
_MOST_DEPTH = 100
_DAY_US = 86_400 * 10**6
_CELLS_AN_ELEMENT = 3  # an empty element takes as long to read as this many cells that were left out

Attributes = dict[str, str]


@dataclass
class Sheet:
    """`state` is "visible", "hidden" or "veryHidden". `part` is the name of its XML in the zip file."""

    title: str
    state: str
    part: str


@dataclass
class Row:
    """A row that holds something. `formats` has the number format of each column that has its own."""

    place: int
    cells: list[Cell] = field(default_factory=list)
    formats: dict[int, str] = field(default_factory=dict)
    progress: float = 0.0


def _refuse_doctype(*_: object) -> None:
    raise ValueError("it declares XML entities")


def _local(name: str) -> str:
    return name.rpartition(":")[2]


class Workbook:
    """The sheets of a workbook, and what is needed to read them. It holds nothing open.

    `unsaved` is the address of the first formula with no saved value that has been met, or "".
    """

    def __init__(self, path: Path) -> None:
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        self.path = path
        self.unsaved = ""
        with self._open() as archive:
            sizes = {item.filename: item.file_size for item in archive.infolist()}
            links = self._elements(archive, "xl/_rels/workbook.xml.rels", "Relationship")
            parts = {link["Id"]: posixpath.normpath(posixpath.join("/xl", link["Target"]))[1:] for _, link in links}
            kinds = {link["Id"]: link["Type"].rpartition("/")[2] for _, link in links}
            by_kind = {kind: parts[link] for link, kind in kinds.items() if parts[link] in sizes}
            if (
                sum(sizes.values()) > MAX_UNPACKED_BYTES
                or sizes.get(by_kind.get("sharedStrings", ""), 0) > MAX_STRING_BYTES
            ):
                raise PdcFilterError("the workbook unpacks to over 2 GB, or 200 MB of text; save the sheet as CSV")
            require_modest_packing(sum(sizes.values()), path.stat().st_size)
            book = self._elements(archive, "xl/workbook.xml", "sheet", "workbookPr")
            self.sheets = [
                Sheet(sheet["name"], sheet.get("state", "visible"), parts[sheet["id"]])
                for name, sheet in book
                if name == "sheet" and kinds[sheet["id"]] == "worksheet"
            ]
            self.from_1904 = any(each.get("date1904") in ("1", "true") for _, each in book)
            self.formats = self._number_formats(archive, by_kind.get("styles"), dict(BUILTIN_FORMATS))
            self.strings = self._shared_strings(archive, by_kind.get("sharedStrings"))

    @contextmanager
    def _open(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except _DAMAGE as error:
            raise PdcFilterError(f"the workbook is damaged ({quoted(str(error))}); save it again") from None

    @staticmethod
    def _parse(
        archive: zipfile.ZipFile,
        part: str,
        start: Callable[[str, Attributes], None],
        text: Callable[[str], None] | None = None,
        end: Callable[[str], None] | None = None,
    ) -> Iterator[float]:
        """Calls the handlers, and gives the share that is done after each piece."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = _refuse_doctype
        parser.StartElementHandler = start
        parser.CharacterDataHandler = text
        parser.EndElementHandler = end
        size = archive.getinfo(part).file_size
        with archive.open(part) as file:
            while piece := file.read(_PIECE_BYTES):
                parser.Parse(piece)
                yield file.tell() / size
        parser.Parse(b"", True)
        yield 1.0

    def _elements(self, archive: zipfile.ZipFile, part: str, *names: str) -> list[tuple[str, Attributes]]:
        found = []

        def start(name: str, attributes: Attributes) -> None:
            if _local(name) in names:
                found.append((_local(name), {_local(key): value for key, value in attributes.items()}))

        for _ in self._parse(archive, part, start):
            if len(found) > _MOST_STYLES:
                raise ValueError("it has too many styles or sheets")
        return found

    def _number_formats(self, archive: zipfile.ZipFile, part: str | None, codes: dict[int, str]) -> dict[str, str]:
        """The number format of each cell style that has one."""
        elements = self._elements(archive, part, "numFmt", "cellXfs", "xf", "dxfs") if part else []
        names = [name for name, _ in elements]
        start = names.index("cellXfs") if "cellXfs" in names else len(names)
        codes |= {int(each["numFmtId"]): each["formatCode"] for name, each in elements[:start] if name == "numFmt"}
        styles = [codes.get(int(each.get("numFmtId", 0))) for name, each in elements[start:] if name == "xf"]
        return {str(style): code for style, code in enumerate(styles) if code not in (None, "General") and code}

    def _shared_strings(self, archive: zipfile.ZipFile, part: str | None) -> list[str]:
        strings: list[str] = []
        path: list[str] = []

        def start(name: str, _: Attributes) -> None:
            path.append(_local(name))
            if path[-1] == "si":
                strings.append("")

        def text(letters: str) -> None:
            if path[-1] == "t" and path[-2] != "rPh":  # rPh says how to pronounce the text
                strings[-1] += letters

        def end(_: str) -> None:
            path.pop()

        for _ in self._parse(archive, part, start, text, end) if part else ():
            if len(path) > _MOST_DEPTH:
                raise ValueError("its text is nested too deeply")
        return strings

    def rows(self, sheet: Sheet) -> Iterator[Row]:
        """Raises PdcFilterError if the sheet is damaged, too wide, or stands for far more than it holds."""
        reader = _SheetReader(self)
        size = self.path.stat().st_size
        with self._open() as archive:
            for progress in self._parse(archive, sheet.part, reader.start, reader.text, reader.end):
                require_modest_packing(reader.letters, size)
                require_modest_padding(reader.cost, reader.values)
                if reader.unsaved and not self.unsaved:
                    self.unsaved = f"{reader.unsaved} of {quoted(sheet.title)}"
                rows, reader.done = reader.done, []
                for row in rows:
                    row.progress = progress
                    yield row


@lru_cache(maxsize=MAX_COLUMNS + 1)
def _column_of(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters[:4]))) - 1


@lru_cache(maxsize=256)
def _time_kind(number_format: str) -> str:
    """ "span" for a length of time, "date" for a date or a time of day, and otherwise ""."""
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    if not is_date_format(number_format):
        return ""
    return "span" if is_timedelta_format(number_format) else "date"


def _as_time(text: str, kind: str, from_1904: bool) -> Cell:
    """Days as a time. One that is a whole millisecond, as far as its digits can show, is taken to be exactly that."""
    days = float(text)
    if not 0 <= days < 2_900_000:
        return days
    microseconds = days % 1 * _DAY_US
    doubt_us = 1 + min(_DAY_US / 2 / 10 ** len(text.partition(".")[2]), 4.5)  # Excel shows 15 digits, or 8.6 us
    whole_ms = round(microseconds, -3)
    span = timedelta(int(days), microseconds=whole_ms if abs(microseconds - whole_ms) <= doubt_us else microseconds)
    if kind == "span":
        return span
    if not span.days:
        return (datetime.min + span).time()
    if from_1904:
        return datetime(1904, 1, 1) + span
    return datetime(1899, 12, 30 + (days < 60)) + span  # Excel counts a 29 February 1900


class _SheetReader:
    """Takes the events of one sheet's XML, and collects rows in `done`."""

    def __init__(self, book: Workbook) -> None:
        self._book = book
        self._row = Row(-1)
        self._column = -1
        self._cell: Attributes = {}
        self._parts: dict[str, str] = {}  # the text of the cell's value, formula and inline string
        self._open = ""
        self._is_phonetic = False
        self.done: list[Row] = []
        self.unsaved = ""
        self.values = self.letters = self.cost = 0

    def start(self, name: str, attributes: Attributes) -> None:
        self._open = name = _local(name)
        self.cost += _CELLS_AN_ELEMENT
        if name == "c":
            self._cell = attributes
            self._parts = {}
            letters = attributes.get("r", "").rstrip("0123456789")
            self._column = _column_of(letters) if letters else self._column + 1
            if self._column > MAX_COLUMNS:
                raise PdcFilterError(f"row {self._row.place + 1} has over {MAX_COLUMNS:,} cells; delete the empty ones")
        elif name == "row":
            self._row = Row(max(int(attributes.get("r", 0)) - 1, self._row.place + 1))
            self._column = -1
        elif name == "f":
            self._parts["f"] = ""
        elif name == "rPh":
            self._is_phonetic = True

    def text(self, letters: str) -> None:
        if self._open in ("v", "t", "f") and not self._is_phonetic:
            self._parts[self._open] = self._parts.get(self._open, "") + letters

    def end(self, name: str) -> None:
        self._open = ""
        name = _local(name)
        if name == "c" and self._parts:
            self._add_cell()
        elif name == "row" and self._row.cells:
            self.done.append(self._row)
        elif name == "rPh":
            self._is_phonetic = False

    def _add_cell(self) -> None:
        number_format = self._book.formats.get(self._cell.get("s", "0"), "")
        value = self._value(number_format)
        if value == "":
            return
        cells = self._row.cells
        absent = max(self._column + 1 - len(cells), 0)
        cells += [None] * absent
        cells[self._column] = value
        if number_format:
            self._row.formats[self._column] = number_format
        self.values += 1
        self.cost += absent
        self.letters += len(value) if isinstance(value, str) else 0

    def _value(self, number_format: str) -> Cell:
        kind = self._cell.get("t", "n")
        text = self._parts.get("v") or self._parts.get("t", "")
        if not text and "f" in self._parts and kind != "str":
            self.unsaved = self.unsaved or self._cell.get("r", "a cell")
            return f"={self._parts['f']}"
        if not text or kind in ("str", "inlineStr", "e"):
            return text
        if kind == "s":
            return self._book.strings[int(text)]
        if kind == "b":
            return text.strip() in ("1", "true")
        if kind == "d":
            return datetime.fromisoformat(text).replace(tzinfo=None) if "-" in text[:5] else text
        if time_kind := _time_kind(number_format):
            return _as_time(text, time_kind, self._book.from_1904)
        return int(text) if re.fullmatch(r"-?\d{1,20}", text) else float(text)
