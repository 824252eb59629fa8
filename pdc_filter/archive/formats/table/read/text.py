"""Reading text tables."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, NumberStyle, is_numberlike
from pdc_filter.archive.formats.table.options import SEPARATOR_NAMES, TableOptions
from pdc_filter.archive.formats.table.read.blocks import SAMPLE_ROWS, Block, Extent, Source
from pdc_filter.archive.formats.table.read.text_format import (
    GZIP_MAGIC,
    TextFormat,
    detect_encoding,
    detect_format,
    read_head,
)
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

BLOCK_LETTERS = 1 << 21
MAX_LINE_LETTERS = 1 << 20  # the widest table allowed, at 64 letters a cell
_LINES_IN_A_CELL = 20  # a quote that stays open for longer is a stray one
_SWAP_MARKS = str.maketrans(",.", ".?")


def error_handler(encoding: str) -> str:
    """How to carry undecodable bytes through to the output unchanged, where the encoding allows it."""
    return "surrogatepass" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"


def _join_quoted_lines(lines: list[str]) -> list[str]:
    """Make one row of the lines that a quoted cell spans."""
    rows, index = [], 0
    while index < len(lines):
        end = index + 1
        if lines[index].count('"') % 2 and re.search(r'(?:^|[,;\t|] ?)"[^"]*$', lines[index].replace('""', "")):
            ahead = range(end, min(end + _LINES_IN_A_CELL, len(lines)))
            end = next((later + 1 for later in ahead if lines[later].count('"') % 2), end)
        rows.append("\n".join(lines[index:end]))
        index = end
    return rows


class TextBlock(Block):
    """Lines. `cut` says that the last one is the end of the file and has no line end."""

    def __init__(self, lines: list[str], form: TextFormat, extent: Extent, first: int, progress: int, cut: bool):
        self.lines, self.form, self.extent = lines, form, extent
        self.first, self.progress, self.cut = first, progress, cut

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _text(self) -> str:
        """The lines, without their quotes if those protect nothing."""
        text, quote, separator = "\n".join(self.lines), self.form.quote, self.form.separator
        if quote not in text or self.form.spaced:
            return text
        pieces = text.split(quote)
        inside = "".join(pieces[1::2])
        at_cell_ends = all(
            piece[:1] in (separator, "\n") and piece[-1] in (separator, "\n") for piece in set(pieces[2:-1:2])
        )
        return "".join(pieces) if at_cell_ends and separator not in inside and "\n" not in inside else text

    @cached_property
    def _bare_lines(self) -> list[str]:
        return self._text.split("\n")

    @cached_property
    def regular(self) -> bool:
        """Whether a plain split gives every line the table's width."""
        form, width = self.form, self.extent.width
        if form.quote in self._text or form.whole_stamps:
            return False
        if form.spaced:
            return {len(line.split()) for line in self.lines} == {width}
        return {line.count(form.separator) for line in self.lines} == {width - 1}

    @cached_property
    def _cells(self) -> list[str]:
        """Every cell, row after row."""
        if not self.regular:
            return [cell for row in range(len(self)) for cell in self._fitted(row)]
        separator = self.form.separator
        return self._text.split() if self.form.spaced else self._text.replace("\n", separator).split(separator)

    def _fitted(self, row: int) -> list[str]:
        line, form, width = self.lines[row], self.form, self.extent.width
        plain = not form.spaced and form.quote not in line
        cells = line.split(form.separator) if plain else form.cells(line)
        if len(cells) < self.extent.needed and self.cut and row == len(self) - 1:
            cells = cells[:-1]  # the file may end in the middle of this number
        elif len(cells) > width or (1 < len(cells) < self.extent.needed and form.may_have_shifted(line)):
            doubtful = cells[width:] or cells[:1]
            if line.lstrip(" \"'")[:1].isdigit() and any(re.match(r"\s*[-+]?\d", cell) for cell in doubtful):
                raise PdcFilterError(
                    f"row {self.first + row + 1} has {len(cells)} cells where the table has {width}, so its values "
                    "cannot be told apart; correct or delete it, or give --separator"
                )
        return cells[:width] + [""] * (width - len(cells))

    def column(self, column: int) -> Sequence[Cell]:
        return self._cells[column :: self.extent.width]

    def may_hold_formulas(self) -> bool:
        """A quick test that is never wrongly False."""
        return any(sign in self._text for sign in "=@(!") or re.search(r"[-+][A-Za-z]", self._text) is not None

    def is_blank(self, row: int) -> bool:
        return re.search(r"\w", self.lines[row]) is None

    def texts(self, column: int) -> list[str]:
        after = self.extent.width - column
        if self.regular and min(column, after) < 4:  # near an end of the line, which need not all be split
            separator = None if self.form.spaced else self.form.separator
            if column < after:
                return [line.split(separator, column + 1)[column].strip() for line in self._bare_lines]
            return [line.rsplit(separator, after)[-after].strip() for line in self._bare_lines]
        return [cell.strip() for cell in self._cells[column :: self.extent.width]]

    def rows(self) -> list[list[Cell]]:
        cells = [self.form.cells(line) for line in self.lines]
        return [[*row, *[""] * (self.extent.width - len(row))] for row in cells]

    def numbers(self, columns: Sequence[int], style: NumberStyle, wanted: np.ndarray) -> Floats:
        if self.regular and len(wanted):
            try:
                return np.asarray(self._numbers_in_c(columns, style)[wanted])
            except ValueError:
                pass  # some cell is a marker or has grouped digits
        return super().numbers(columns, style, wanted)

    def _numbers_in_c(self, columns: Sequence[int], style: NumberStyle) -> Floats:
        text = self._text if style.decimal == "." else self._text.translate(_SWAP_MARKS)
        mark = None if self.form.spaced else self.form.separator
        if mark == style.decimal:
            raise ValueError("numbers with decimals would be quoted")
        if mark is not None:
            text = f"\n{text}\n".replace(f"\n{mark}", f"\nnan{mark}").replace(f"{mark}\n", f"{mark}nan\n")
            text = text.replace(mark * 2, f"{mark}nan{mark}").replace(mark * 2, f"{mark}nan{mark}")[1:-1]
        values: Floats = np.loadtxt(text.split("\n"), delimiter=mark, usecols=columns, comments=None, ndmin=2)
        if len(values) != len(self):
            raise ValueError("blank lines were skipped")
        return values


class TextSource(Source):
    """A text file, plain or gzipped. `head` holds the lines of `sample`."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path, self.size = path, path.stat().st_size
        start = read_head(path)
        encoding = detect_encoding(start)
        given = codecs.lookup(options.encoding or encoding).name
        if given not in ("utf-16", "utf-32", "utf-8-sig") or not encoding.startswith(given[:5]):
            encoding = given
        text = start.decode(encoding, errors="replace")
        ending = re.search(r"\r\n|\n|\r", text)
        self.form = TextFormat(",", encoding, text.startswith("\ufeff"), ending[0] if ending else "\n")
        self.head, _, cut = next(self._pieces(), ([], 0, False))
        del self.head[SAMPLE_ROWS:]
        separator = options.separator and SEPARATOR_NAMES.get(options.separator, options.separator)
        self.form = detect_format(self.head, self.form, separator)
        self.sample = [list(self.form.cells(line)) for line in self.head]
        if cut and len(self.sample) > 2 and len(self.sample[-1]) < len(self.sample[-2]):
            self.sample[-1] = self.sample[-1][:-1]
        if self.form.spaced:
            self._regroup_spaced_names()

    def _regroup_spaced_names(self) -> None:
        """Names may hold single spaces where two or more part the columns, and a unit may stand apart from its name."""
        width = max(len(row) for row in self.sample[len(self.sample) // 2 :])
        for index, line in enumerate(self.head[:200]):
            if len(self.sample[index]) > width and not is_numberlike(str(self.sample[index][-1])):
                bare = line.strip().lstrip("#%").strip()
                splits = (re.split(r"\s{2,}|\t", bare), re.split(r"\s+(?![(\[])", bare))
                self.sample[index] = next(([*names] for names in splits if len(names) == width), self.sample[index])

    def _pieces(self) -> Iterator[tuple[list[str], int, bool]]:
        """Some rows, the bytes read so far, and whether the last row lacks a line end."""
        encoding = self.form.encoding
        with self.path.open("rb") as raw:
            packed = raw.peek(2).startswith(GZIP_MAGIC)
            binary = gzip.GzipFile(fileobj=raw) if packed else raw
            with io.TextIOWrapper(binary, encoding, error_handler(encoding)) as file:
                try:
                    file.read(self.form.bom)
                    while text := file.read(BLOCK_LETTERS):
                        text += self._rest_of_row(file, text)
                        lines = text.removesuffix("\n").split("\n")
                        yield _join_quoted_lines(lines) if '"' in text else lines, raw.tell(), text[-1] != "\n"
                except UnicodeError:
                    raise PdcFilterError(
                        f"it is not whole {encoding} text; give --encoding, or copy it again"
                    ) from None
                except (EOFError, zlib.error, gzip.BadGzipFile):
                    raise PdcFilterError("the gzip data is damaged or cut short; copy the file again") from None

    @staticmethod
    def _rest_of_row(file: io.TextIOBase, text: str) -> str:
        rest = file.readline(MAX_LINE_LETTERS)
        if len(rest) + len(text) - text.rfind("\n") >= MAX_LINE_LETTERS:
            raise PdcFilterError(f"a line is over {MAX_LINE_LETTERS:,} letters long; save it with one row per time")
        return rest

    def blocks(self, extent: Extent) -> Iterator[Block]:
        first = 0
        for lines, progress, cut in self._pieces():
            above = max(extent.top - first, 0)
            if lines[above:]:
                yield TextBlock(lines[above:], self.form, extent, first + above, progress, cut)
            first += len(lines)

    def describe(self) -> str:
        return self.form.describe()
