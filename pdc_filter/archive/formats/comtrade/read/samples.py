"""Reading the samples of a record, a block at a time.

Nothing in a .dat says that it belongs to its .cfg, or where it ends, and any bytes make numbers. So:

- A binary file must count: its sample numbers or its timestamps rise evenly when it is cut as the .cfg says.
- One filler byte, repeated to the end of a file, is padding from a transfer or a disk.
- Past the number of samples that the .cfg states, only those that go on counting are samples.
"""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from pdc_filter.archive.formats.comtrade.files import Span
from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.markers import Markers
from pdc_filter.archive.formats.comtrade.samples import NO_STAMP, Rows, sample_size, sample_type
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

_BLOCK_BYTES = 1 << 20
_FEWEST_BLOCK_ROWS = 16  # enough to see a rate in, however wide a sample is
_FILLERS = b"\x00\x1a\xff "
_FIELD_BYTES = 64  # twice what the standard allows a number
_BLANK_FIELD = re.compile(rb",[ \t]++(?=,)")
_FILLED_LINE = re.compile(rb"(?m)^[ \t,]*+[^\n]+")
_LINE_ENDS = bytes.maketrans(b"\r\x00\x1a", b"\n\n\n")
_MISMATCH = "check that the two belong together"


class SampleReader:
    """Iterate for blocks of rows. Raises PdcFilterError if the samples do not fit the configuration.

    Attributes:
        share: how much has been read.
        count: how many samples have been.
        last_number: the sample number of the newest.
        cut_short: the file ended within a sample.
        has_litter: something other than padding followed the last sample.
    """

    def __init__(self, spans: list[Span], header: Header, markers: Markers) -> None:
        self._spans = spans
        self._header = header
        self._markers = markers
        self._size = sum(span.size for span in spans)
        self.share = 0.0
        self.count = 0
        self.last_number = np.nan
        self.cut_short = False
        self.has_litter = False

    def __iter__(self) -> Iterator[Rows]:
        for rows in self._text() if self._header.data_type == "ASCII" else self._binary():
            own = self._own_rows(rows.numbers)
            self.count += own
            if own:
                self.last_number = rows.numbers[own - 1]
                self._markers.blank(rows.counts[:own])
                yield rows.head(own)
            if own < len(rows.numbers):
                self.has_litter = True
                return

    def _own_rows(self, numbers: Floats) -> int:
        """How many of a block's rows are samples."""
        is_past = self.count + np.arange(len(numbers)) >= (self._header.samples or np.inf)
        steps = np.diff(numbers, prepend=self.last_number)
        litter = np.flatnonzero(is_past & ~((steps >= 1) & (steps <= self._size)))
        return int(litter[0]) if len(litter) else len(numbers)

    def _blocks(self, span: Span, size: int) -> Iterator[bytes]:
        with span.path.open("rb") as file:
            file.seek(span.offset)
            for start in range(0, span.size, size):
                block = file.read(min(size, span.size - start))
                self.share += len(block) / self._size
                yield block

    def _binary(self) -> Iterator[Rows]:
        layout = sample_type(self._header)
        block_size = max(_BLOCK_BYTES, _FEWEST_BLOCK_ROWS * layout.itemsize)
        rest = b""
        for span in self._unpadded(layout.itemsize):
            for block in self._blocks(span, block_size):
                data = rest + block
                samples = np.frombuffer(data, layout, len(data) // layout.itemsize)
                rest = data[samples.nbytes :]
                if not self.count:
                    _require_fit(data, self._header)
                if not len(samples):
                    continue
                with np.errstate(invalid="ignore"):  # widening a signalling NaN is no error
                    counts = samples["counts"].astype(float)
                stamps = np.where(samples["stamp"] == NO_STAMP, np.nan, samples["stamp"])
                bits = np.unpackbits(samples["bits"], axis=1, count=len(self._header.statuses), bitorder="little")
                yield Rows(samples["number"].astype(float), stamps, counts, bits.astype(bool))
        self.cut_short |= bool(rest.strip(b"\r\n\x1a")) and self.count != self._header.samples

    def _unpadded(self, sample_bytes: int) -> Iterator[Span]:
        """The spans without their padding. A sample may itself end in bytes that look like it."""
        before = 0
        for span in self._spans:
            is_last = span is self._spans[-1]
            filled = span.size - _padding(span, _FILLERS if is_last else b"\x1a")
            size = filled + -(before + filled) % sample_bytes
            is_short = is_last and before + size < self._header.samples * sample_bytes
            if is_short and filled < size < span.size:  # the padding may have completed a sample that was cut
                size -= sample_bytes
                self.cut_short = True
            size = max(min(size, span.size), 0)
            yield span._replace(size=size)
            before += size

    def _text(self) -> Iterator[Rows]:
        analogs = len(self._header.analogs)
        for lines in self._lines():
            numbers = self._numbers(lines)
            if len(numbers):
                yield Rows(numbers[:, 0], numbers[:, 1], numbers[:, 2 : 2 + analogs], numbers[:, 2 + analogs :] > 0)
            if len(numbers) < len(lines):
                self.has_litter = True
                return

    @property
    def _width(self) -> int:
        return 2 + len(self._header.analogs) + len(self._header.statuses)

    def _lines(self) -> Iterator[list[bytes]]:
        """Blocks of lines that are not blank."""
        lines: list[bytes] = []
        rest = b""
        for whole, following in self._texts():
            rest = following
            lines += _FILLED_LINE.findall(re.sub(rb"\n\n+", b"\n", whole))
            if len(lines) >= _FEWEST_BLOCK_ROWS:
                yield lines
                lines = []
        if rest.strip(b" \t,"):
            self.cut_short = self._may_be_cut(rest, self.count + len(lines) + 1)
            lines += [rest] * (not self.cut_short)
        if lines:
            yield lines

    def _may_be_cut(self, line: bytes, place: int) -> bool:
        """The last line has no line break. If more were stated, a number at its end may have lost digits."""
        is_stated_last = (
            place >= self._header.samples or line.partition(b",")[0].strip() == b"%d" % self._header.samples
        )
        return line.count(b",") + 1 < self._width or not (is_stated_last or self._header.statuses)

    def _texts(self) -> Iterator[tuple[bytes, bytes]]:
        """Whole lines, and what follows them so far. A part may end within a line, or at its end without a break."""
        rest = b""
        for span in self._spans:
            for number, block in enumerate(_as_ascii(self._blocks(span, _BLOCK_BYTES))):
                text = block.translate(_LINE_ENDS)
                if not number and text.partition(b"\n")[0].count(b",") + rest.count(b",") >= 2 * (self._width - 1):
                    rest += b"\n"
                whole, _, rest = (rest + text).rpartition(b"\n")
                if len(rest) > _BLOCK_BYTES + _FIELD_BYTES * self._width:
                    raise self._not_a_sample(rest)
                yield whole, rest

    def _numbers(self, lines: list[bytes]) -> Floats:
        """(rows, width). They stop at a line that is no sample, if all those that the .cfg states came before it."""
        try:
            return _parsed(lines, self._width)
        except ValueError:
            rows = [np.zeros((0, self._width))]
        for number, line in enumerate(lines, start=self.count):
            try:
                rows.append(_parsed([line], self._width))
            except ValueError:
                if 0 < self._header.samples <= number:
                    break
                raise self._not_a_sample(line) from None
        return np.concatenate(rows)

    def _not_a_sample(self, line: bytes) -> PdcFilterError:
        return PdcFilterError(
            f"the sample that starts {line[:30].decode('latin-1')!r} is not {self._width} numbers, as the "
            f"configuration says; {_MISMATCH}"
        )


def _as_ascii(blocks: Iterator[bytes]) -> Iterable[bytes]:
    """Without the byte-order mark, and the wide letters, that an editor may have saved it with."""
    first = next(blocks, b"")
    if first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return (text.encode() for text in codecs.iterdecode(itertools.chain([first], blocks), "utf-16", "replace"))
    return itertools.chain([first.removeprefix(codecs.BOM_UTF8)], blocks)


def _parsed(lines: list[bytes], width: int) -> Floats:
    """Raises ValueError unless each line has `width` fields. Some writers end a line with more commas."""
    trimmed = []
    for line in lines:
        spare = line.count(b",") + 1 - width
        filled = line.rstrip(b" \t,") if spare > 0 else line
        if spare < 0 or filled.count(b",") >= width:
            raise ValueError(line)
        trimmed.append(filled + b"," * (width - 1 - filled.count(b",")))
    try:
        numbers: Floats = np.loadtxt(trimmed, delimiter=",", comments=None, ndmin=2, encoding="latin-1")
    except ValueError:
        spelled = [_with_nans(line) for line in trimmed]
        numbers = np.loadtxt(spelled, delimiter=",", comments=None, ndmin=2, encoding="latin-1")
    numbers[np.isinf(numbers)] = np.nan
    return numbers


def _with_nans(line: bytes) -> bytes:
    """In place of its empty fields."""
    between_commas = _BLANK_FIELD.sub(b",", b"," + line + b",")
    return between_commas.replace(b",,", b",nan,").replace(b",,", b",nan,")[1:-1]


def _padding(span: Span, fillers: bytes) -> int:
    """How many bytes at the end of a span are one and the same filler."""
    filler = b""
    with span.path.open("rb") as file:
        for end in range(span.size, 0, -_BLOCK_BYTES):
            start = max(end - _BLOCK_BYTES, 0)
            file.seek(span.offset + start)
            block = file.read(end - start)
            filler = filler or block[-1:]
            if filler not in fillers:
                return 0
            if kept := len(block.rstrip(filler)):
                return span.size - start - kept
    return span.size


def _require_fit(data: bytes, header: Header) -> None:
    """`data` is the start of a binary file."""
    layout = sample_type(header)
    size = sample_size(data, header.samples)
    if size not in (None, layout.itemsize):
        raise PdcFilterError(
            f"each of its samples has {size} bytes, but its channels and the type {header.data_type} make "
            f"{layout.itemsize}; {_MISMATCH}"
        )
    samples = np.frombuffer(data, layout, min(len(data) // layout.itemsize, header.samples or len(data)))
    if size is None and not (_counts(samples["number"], samples["stamp"]) and data[:200].strip(b"0123456789,.- \r\n")):
        raise PdcFilterError(f"its sample numbers and timestamps do not count up, as {header.data_type}; {_MISMATCH}")


def _counts(numbers: Floats, stamps: Floats) -> bool:
    """Whether either rises evenly, or the writer filled in neither."""
    number_steps, stamp_steps = (np.diff(column.astype(np.int64)) for column in (numbers, stamps))
    if len(numbers) < 3 or not (number_steps.any() or stamp_steps.any()):
        return True
    usual = np.median(stamp_steps)
    stamps_are_even = usual > 0 and np.mean(abs(stamp_steps - usual) <= usual / 4) > 0.5
    return bool(np.mean(number_steps == 1) > 0.2 or (stamps_are_even and 0 <= np.median(number_steps) < 1000))
