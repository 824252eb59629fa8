"""Reading text tables."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from pdc_filter.archive.formats.table.cells import Cell, is_numberlike
from pdc_filter.archive.formats.table.options import SEPARATOR_NAMES, TableOptions
from pdc_filter.archive.formats.table.read.blocks import (
    FREE_CELLS,
    SAMPLE_ROWS,
    Block,
    Extent,
    Source,
    require_modest_packing,
    require_modest_padding,
)
from pdc_filter.archive.formats.table.read.spans import Spans, encoded
from pdc_filter.archive.formats.table.read.text_format import (
    GZIP_MAGIC,
    TextFormat,
    detect_encoding,
    detect_format,
    read_head,
)
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

BLOCK_LETTERS = 1 << 21
MAX_LINE_LETTERS = 1 << 20  # the widest table allowed, at 64 letters a cell
_LINES_IN_A_CELL = 20  # a quote that stays open for longer is a stray one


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


def _without_idle_quotes(text: str, form: TextFormat) -> str:
    """The text without its quotes if they protect nothing, and otherwise as it is."""
    if form.quote not in text or form.spaced:
        return text
    pieces = text.split(form.quote)
    inside = "".join(pieces[1::2])
    ends = (form.separator, "\n")
    at_cell_ends = all(piece[:1] in ends and piece[-1] in ends for piece in set(pieces[2:-1:2]))
    return "".join(pieces) if at_cell_ends and not any(end in inside for end in ends) else text


class TextBlock(Block):
    """Lines, each with its line end.

    Attributes:
        blanks: the blank lines that follow a row, by the row's place.
        cut: the last line is the end of the file, and had no line end.
    """

    def __init__(self, text: str, places: Ints, form: TextFormat, extent: Extent) -> None:
        self.text = text
        self.form = form
        self.extent = extent
        self.blanks: dict[int, str] = {}
        self.cut = False
        self._bare = _without_idle_quotes(text, form)
        self.places = places
        if '"' in self._bare:
            self.lines = _join_quoted_lines(self.lines)
            self.places = places[np.cumsum([0, *(line.count("\n") + 1 for line in self.lines[:-1])])]

    @cached_property
    def lines(self) -> list[str]:
        """One for each row, without its line end."""
        return self.text.split("\n")[:-1]

    @cached_property
    def _even_spans(self) -> Spans | None:
        form = self.form
        if form.quote in self._bare or form.whole_stamps or not form.separator.isascii():
            return None
        return Spans.split(encoded(self._bare), ord(form.separator), len(self), self.extent.width)

    @property
    def regular(self) -> bool:
        """Whether a plain split gives every line the table's width."""
        return self._even_spans is not None

    @cached_property
    def spans(self) -> Spans:
        if self._even_spans is not None:
            return self._even_spans
        return Spans.of([cell for row in range(len(self)) for cell in self._fitted(row)], self.extent.width)

    def _fitted(self, row: int) -> list[str]:
        line, form, width = self.lines[row], self.form, self.extent.width
        plain = not form.spaced and form.quote not in line
        cells = line.split(form.separator) if plain else form.cells(line)
        if len(cells) < self.extent.needed and self.cut and row == len(self) - 1:
            cells = cells[:-1]  # the file may end in the middle of this number
        elif len(cells) > width or (1 < len(cells) < self.extent.needed and form.may_have_shifted(line)):
            doubtful = cells[width:] or cells[:1]
            if line.lstrip(" \"'")[:1].isdigit() and any(re.match(r"\s*[-+]?\d", cell) for cell in set(doubtful)):
                raise PdcFilterError(
                    f"row {self.places[row] + 1} has {len(cells)} cells where the table has {width}, so its values "
                    "cannot be told apart; correct or delete it, or give --separator"
                )
        return cells[:width] + [""] * (width - len(cells))

    def may_hold_formulas(self) -> bool:
        """A quick test that is never wrongly False."""
        if any(sign in self.text for sign in "=@(!"):
            return True
        letters = np.frombuffer(encoded(self.text), np.uint8)
        after_signs = letters[np.flatnonzero((letters == ord("-")) | (letters == ord("+"))) + 1]
        return bool((after_signs >= ord("A")).any())

    def rows(self) -> list[list[Cell]]:
        cells = [self.form.cells(line) for line in self.lines]
        return [[*row, *[""] * (self.extent.width - len(row))] for row in cells]


class TextSource(Source):
    """A text file, plain or gzipped. `head` holds the lines of `sample`."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        self.path = path
        start = read_head(path)
        encoding = detect_encoding(start)
        given = codecs.lookup(options.encoding or encoding).name
        if given not in ("utf-16", "utf-32", "utf-8-sig") or not encoding.startswith(given[:5]):
            encoding = given
        text = start.decode(encoding, errors="replace")
        ending = re.search(r"\r\n|\n|\r", text)
        self.form = TextFormat(",", encoding, text.startswith("\ufeff"), ending[0] if ending else "\n")
        text, _ = next(self._pieces(0), ("", 0.0))
        self.head = _join_quoted_lines(text.removesuffix("\n").split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS])
        cut = not text.endswith("\n") and len(self.head) < SAMPLE_ROWS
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

    def _pieces(self, skipped_lines: int) -> Iterator[tuple[str, float]]:
        """Some whole lines, and the share of the file that has been read."""
        encoding = self.form.encoding
        size = self.path.stat().st_size
        with self.path.open("rb") as raw:
            packed = raw.peek(2).startswith(GZIP_MAGIC)
            binary = gzip.GzipFile(fileobj=raw) if packed else raw
            with io.TextIOWrapper(binary, encoding, error_handler(encoding)) as file:
                try:
                    file.read(self.form.bom)
                    for _ in range(skipped_lines):
                        file.readline()
                    while text := file.read(BLOCK_LETTERS):
                        text += self._rest_of_row(file, text)
                        require_modest_packing(binary.tell(), size)
                        yield text, raw.tell() / size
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

    def _runs(self, text: str, extent: Extent) -> list[str]:
        """Lines that hold something and blank lines, in turn, starting with the former. Any may be ""."""
        separator = self.form.separator
        filling = f' \t`"{separator}'
        if extent.counted and not self.form.spaced:
            filling = " \t`".replace(separator, "")
        runs, start = [], 0
        for found in re.finditer(rf"\n([{re.escape(filling)}\n]*\n)", f"\n{text}"):
            lines = text[start : found.start()]
            if lines.count('"') % 2 and found[1].count("\n") < _LINES_IN_A_CELL and len(lines) < MAX_LINE_LETTERS >> 4:
                continue  # within a quoted cell
            runs += [lines, found[1]]
            start = found.end() - 1
        return [*runs, text[start:], ""]

    def _blocks_of(self, runs: list[str], counts: Ints, first: int, extent: Extent) -> list[TextBlock]:
        """`counts` has the lines of each run, and `first` is the place of the first line."""
        places = first + np.flatnonzero(np.repeat(np.arange(len(runs)) % 2 == 0, counts))
        text = "".join(runs[::2])
        most = FREE_CELLS // extent.width
        if len(places) <= most:
            return [TextBlock(text, places, self.form, extent)] if text else []
        lines = [f"{line}\n" for line in text.split("\n")]
        cuts = (slice(start, min(start + most, len(places))) for start in range(0, len(places), most))
        return [TextBlock("".join(lines[cut]), places[cut], self.form, extent) for cut in cuts]

    def blocks(self, extent: Extent) -> Iterator[Block]:
        first = sum(line.count("\n") + 1 for line in self.head[: extent.top])
        cells = letters = 0
        held: list[TextBlock] = []  # until it is known how many blank lines follow the last
        for text, progress in self._pieces(first):
            runs = self._runs(text if text.endswith("\n") else f"{text}\n", extent)
            counts = np.array([run.count("\n") for run in runs])
            cells += int(counts[::2].sum()) * extent.width
            letters += sum(map(len, runs[::2]))
            require_modest_padding(cells, letters // 8)
            held += self._blocks_of(runs, counts, first, extent)
            _attach_blanks(held, runs[1::2], (first + np.cumsum(counts)[::2]).tolist())
            first += int(counts.sum())
            for block in held:
                block.progress = progress
            if held:
                held[-1].cut = bool(runs[-2]) and not text.endswith("\n")
            while len(held) > 1:
                yield held.pop(0)
        yield from held

    def describe(self) -> str:
        return self.form.describe()


def _attach_blanks(blocks: list[TextBlock], blanks: list[str], places: list[int]) -> None:
    """Give each run of blank lines, which starts at one of `places`, to the row above it."""
    for lines, place in zip(blanks, places, strict=True):
        block = next((block for block in reversed(blocks) if block.places[0] < place), None)
        if lines and block is not None:
            above = int(block.places[block.places.searchsorted(place) - 1])
            block.blanks[above] = block.blanks.get(above, "") + lines
