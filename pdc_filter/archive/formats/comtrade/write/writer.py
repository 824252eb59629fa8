"""Writing a record. Its configuration comes first and depends on every sample, so they are spooled to disk."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import UTC
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pdc_filter.archive.density import LONGEST_HOLE_S, Ends
from pdc_filter.archive.formats.comtrade.files import NOTES, decode_text, output_files
from pdc_filter.archive.formats.comtrade.header import VARIANTS, Header, spell_header
from pdc_filter.archive.formats.comtrade.samples import (
    LARGEST_COUNT,
    NO_STAMP,
    Rows,
    encode_rows,
    to_fit_a_field,
    unpack_bits,
)
from pdc_filter.archive.formats.table.grid import as_rate
from pdc_filter.archive.staging import staged
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, LASTING_BITS
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Mask

Records = NDArray[Any]

_FREE_BLANK_VALUES = 5_000_000  # and so are all holes, if they would take more than this
_MOST_BLANKS_PER_SAMPLE = 10  # and this
_BLOCK_BYTES = 2 << 20


class Blank(NamedTuple):
    """(statuses,) those that are `raised` in a sample that was absent, and those that are `held` from the last."""

    raised: Mask
    held: Mask

    @classmethod
    def of(cls, statuses: int, stat_words: Iterable[int], marks: Iterable[int] = ()) -> Self:
        """All are held but the `marks`, and the sixteen from each of `stat_words` on, which say "absent"."""
        raised, held = np.zeros(statuses, bool), np.ones(statuses, bool)
        held[list(marks)] = False
        for first in stat_words:
            raised[first : first + 16], held[first : first + 16] = unpack_bits(
                np.array([[ABSENT_STAT], [LASTING_BITS]])
            )
        return cls(raised, held)

    def fill(self, bits: Mask, absent: Mask, before: Mask) -> None:
        """Set the `absent` rows of `bits` in place. `before` is the row ahead of them all."""
        newest = np.maximum.accumulate(np.where(absent, 0, np.arange(1, len(bits) + 1)))
        bits[absent] = np.r_[before[None], bits][newest[absent]] & self.held | self.raised


@dataclass(frozen=True)
class Draft:
    """A record before its samples are known.

    Attributes:
        header: its counts and times are settled in writing.
        variant: the key of `VARIANTS` to convert to, or None to keep the header's type, scales and ranges.
        blank: the status channels of the samples that stand in for absent ones.
        first_slot: the slot that the header's times and the stamps were made for, or None if there are none.
        time_quality: gives the header's line of that name, once the samples are known.
    """

    header: Header
    rate: float
    variant: str | None
    blank: Blank
    first_slot: int | None = None
    encoding: str = "utf-8"
    notes: dict[str, bytes] = field(default_factory=dict)
    time_quality: Callable[[], str] | None = None


def write_record(path: Path, draft: Draft, blocks: Iterable[tuple[Ints, Rows]]) -> list[str]:
    """Write samples in time order, numbering them afresh and stamping those whose stamp is NaN.

    Returns warnings. Raises PdcFilterError if they do not fit the format.
    """
    files = output_files(path, tuple(draft.notes))
    if "cff" in files:  # no earlier revision has it
        draft = replace(draft, header=replace(draft.header, revision=max(draft.header.revision, 2013)))
    with ExitStack() as stack:
        parts = {kind: stack.enter_context(staged(file)) for kind, file in files.items()}  # the .cfg lands last
        folder = next(iter(parts.values())).parent
        spool = _Spool(stack.enter_context(tempfile.TemporaryFile(dir=folder)), draft.header)
        for slots, rows in blocks:
            spool.add(slots, rows)
        if draft.first_slot is None:
            spool.leave_out_wild(draft.rate)
        if "cff" in parts:
            data = stack.enter_context(tempfile.TemporaryFile(dir=folder))
            header = _write_samples(data, draft, spool)
            _combine(parts["cff"], header, draft, data)
        else:
            header = _write_samples(stack.enter_context(parts["dat"].open("wb")), draft, spool)
            texts = {"cfg": spell_header(header).encode(draft.encoding, errors="replace"), **draft.notes}
            for kind, text in texts.items():
                parts[kind].write_bytes(text)
    warnings = []
    if spool.repeats:
        warnings.append(f"frames left out because their timestamp repeats: {spool.repeats:,}")
    if spool.wild:
        warnings.append(f"frames left out because their timestamp is far from all others: {spool.wild:,}")
    if not header.rates and header.multiplier not in (1, draft.header.multiplier):
        warnings.append(
            f"{path.name} has long holes and spans over 71 minutes, so it needs a time multiplier, which programs "
            "built on GSF before June 2024 ignore; for those, write each stretch as a record of its own"
        )
    return warnings


class _Spool:
    """`low`, `high` and `whole` (analogs,) describe each channel's counts."""

    def __init__(self, file: IO[bytes], header: Header) -> None:
        analogs, statuses = len(header.analogs), len(header.statuses)
        self.type = np.dtype(
            [("slot", "i8"), ("stamp", "f8"), ("counts", "f8", (analogs,)), ("bits", "?", (statuses,))]
        )
        self.block = max(_BLOCK_BYTES // self.type.itemsize, 1)
        self.low = self.high = np.full(analogs, np.nan)
        self.whole = np.ones(analogs, bool)
        self.first, self.last, self.repeats = 2**62, -(2**62), 0
        self.count = self.wild = 0
        self._ends = Ends()
        self.first_stamp = np.nan
        self._file, self._ordered = file, True

    def add(self, slots: Ints, rows: Rows) -> None:
        records = np.empty(len(slots), self.type)
        counts = np.where(np.isfinite(rows.counts), rows.counts, np.nan)
        records["slot"], records["stamp"], records["counts"], records["bits"] = slots, rows.stamps, counts, rows.bits
        self._file.write(records.tobytes())
        self.count += len(slots)
        self._ends.add(slots)
        self._ordered &= bool((np.diff(slots, prepend=self.last) > 0).all())
        self.first, self.last = min(self.first, int(slots.min())), max(self.last, int(slots.max()))
        self.low, self.high = np.fmin(self.low, np.fmin.reduce(counts)), np.fmax(self.high, np.fmax.reduce(counts))
        self.whole &= ~(counts % 1 > 0).any(0)
        if np.isnan(self.first_stamp):
            self.first_stamp = next(iter(rows.stamps[np.isfinite(rows.stamps)]), np.nan)

    def leave_out_wild(self, rate: float) -> None:
        """A record has one start and one span, which a wild timestamp would set."""
        if sound := self._ends.sound(rate):
            self.first, self.last = sound
            self._ordered = False

    def _as_written(self) -> Iterator[Records]:
        self._file.seek(0)
        while raw := self._file.read(self.block * self.type.itemsize):
            yield np.frombuffer(raw, self.type)

    def in_order(self) -> Iterator[Records]:
        if self._ordered:
            yield from self._as_written()
            return
        slots = np.concatenate([records["slot"].copy() for records in self._as_written()])
        sound = np.flatnonzero((slots >= self.first) & (slots <= self.last))
        order = sound[np.unique(slots[sound], return_index=True)[1]]
        self.wild, self.repeats = len(slots) - len(sound), len(sound) - len(order)
        for start in range(0, len(order), self.block):
            yield np.frombuffer(b"".join(map(self._record, order[start : start + self.block].tolist())), self.type)

    def blanks(self, longest: float) -> int:
        """How many samples it takes to fill every hole of up to this many."""
        total = 0
        previous = self.first
        for records in self.in_order():
            holes = np.diff(records["slot"], prepend=previous) - 1
            total += int(holes[(holes > 0) & (holes <= longest)].sum())
            previous = records["slot"][-1]
        return total

    def _record(self, index: int) -> bytes:
        self._file.seek(index * self.type.itemsize)
        return self._file.read(self.type.itemsize)


def _write_samples(data: IO[bytes], draft: Draft, spool: _Spool) -> Header:
    """Returns the header that describes them."""
    if spool.first > spool.last:
        raise PdcFilterError("there are no samples to write; check the input with 'pdc-filter inspect'")
    header, gain, shift = _scaled(_timed(draft, spool), draft.variant, spool)
    ticks_per_slot, written = 1 / (draft.rate * header.tick_s), 0
    lead = 0.0 if draft.first_slot is None else round((draft.first_slot - spool.first) * ticks_per_slot)
    known = spool.first, float(np.nan_to_num(spool.first_stamp))  # the newest slot that has a stamp, and the stamp
    for records in _without_holes(spool, draft):
        slots, stamps = np.r_[known[0], records["slot"]], np.r_[known[1], records["stamp"] + lead]
        newest = np.maximum.accumulate(np.where(np.isnan(stamps), 0, np.arange(len(stamps))))
        known = slots[newest[-1]], stamps[newest[-1]]
        stamps = np.rint(stamps[newest] + (slots - slots[newest]) * ticks_per_slot)[1:]
        counts = (records["counts"] - shift) / gain
        if draft.variant and counts_are_whole(header):
            counts = np.rint(counts)
        elif draft.variant == "ascii":
            counts = to_fit_a_field(counts)
        numbers = np.arange(written + 1, written + 1 + len(counts), dtype=np.float64)
        data.write(encode_rows(header, Rows(numbers, stamps, counts, records["bits"])))
        written += len(counts)
    is_even = written == spool.last - spool.first + 1 and (draft.first_slot is None or bool(header.rates))
    if draft.time_quality:
        header = replace(header, time_quality=draft.time_quality())
    return replace(header, samples=written, rates=(draft.rate,) if is_even else ())


def counts_are_whole(header: Header) -> bool:
    return header.data_type.startswith("BINARY") or (header.data_type == "ASCII" and header.revision < 2013)


def _timed(draft: Draft, spool: _Spool) -> Header:
    header, span = draft.header, spool.last - spool.first
    if span >= NO_STAMP:
        raise PdcFilterError("the timestamps span more than a COMTRADE record can; write a capture or a table")
    if draft.first_slot is None:
        start_ns = round(Fraction(spool.first * 10**9) / as_rate(draft.rate))
        header = replace(header, start_ns=start_ns, trigger_ns=start_ns)
    else:
        header = replace(header, start_ns=header.start_ns - round((draft.first_slot - spool.first) * 1e9 / draft.rate))
    if np.isnan(spool.first_stamp):  # stamps count microseconds while those fit in 32 bits, and otherwise slots
        multiplier = 1.0 if span / draft.rate * 1e6 < NO_STAMP else 1e6 / draft.rate
        header = replace(header, multiplier=multiplier, nanoseconds=False)
    return header


def _scaled(header: Header, variant: str | None, spool: _Spool) -> tuple[Header, Floats, Floats]:
    """The header of a variant, and what its counts are in the spooled ones: count x gain + shift."""
    low, high = np.nan_to_num(spool.low), np.nan_to_num(spool.high)
    gain, shift = np.ones(len(low)), np.zeros(len(low))
    if variant is None:
        return replace(header, revision=max(header.revision, 1999)), gain, shift
    header = replace(header, revision=VARIANTS[variant][0], data_type=VARIANTS[variant][1])
    if header.revision < 2013 and header.time_codes:  # it can no longer say its zone
        header = replace(header, zone=UTC)
    largest, reach = LARGEST_COUNT.get(header.data_type, np.inf), np.maximum(-low, high)
    if counts_are_whole(header):
        unfit = ~spool.whole | (reach > largest)
        shift[unfit] = (low + high)[unfit] / 2
        gain[unfit & (high > low)] = ((high - low) / (2 * largest - 2))[unfit & (high > low)]
    else:  # stay under 99999, which some readers take for missing, with a power of two, which rounds nothing
        gain[reach > largest] = 2 ** np.ceil(np.log2(reach[reach > largest] / largest))
    analogs = (
        replace(analog, scale=analog.scale * g, offset=analog.offset + analog.scale * s, low=bottom, high=top)
        for analog, g, s, bottom, top in zip(
            header.analogs, gain, shift, np.floor((low - shift) / gain), np.ceil((high - shift) / gain), strict=True
        )
    )
    return replace(header, analogs=tuple(analogs)), gain, shift


def _longest_blank(spool: _Spool, draft: Draft) -> float:
    """The most samples in a row that stand in for absent ones."""
    longest = LONGEST_HOLE_S * draft.rate
    width = len(draft.header.analogs) + len(draft.header.statuses)
    allowed = _MOST_BLANKS_PER_SAMPLE * spool.count + _FREE_BLANK_VALUES // width
    if spool.last - spool.first > allowed and spool.blanks(longest) > allowed:
        return _MOST_BLANKS_PER_SAMPLE
    return longest


def _without_holes(spool: _Spool, draft: Draft) -> Iterator[Records]:
    longest = _longest_blank(spool, draft)
    previous, last_bits = spool.first - 1, draft.blank.raised
    for records in spool.in_order():
        steps = np.diff(records["slot"], prepend=previous)
        previous = records["slot"][-1]
        ends = np.cumsum(np.where(steps - 1 <= longest, steps, 1)) - 1
        for start in range(0, ends[-1] + 1, spool.block):
            places = np.arange(start, min(start + spool.block, ends[-1] + 1))
            following = ends.searchsorted(places)
            dense, early = records[following], ends[following] - places
            dense["slot"] -= early
            blank = early > 0
            dense["stamp"][blank] = dense["counts"][blank] = np.nan
            draft.blank.fill(dense["bits"], blank, last_bits)
            last_bits = dense["bits"][-1]
            yield dense


def _combine(path: Path, header: Header, draft: Draft, data: IO[bytes]) -> None:
    """GSF finds the samples by counting the text as UTF-8 with two bytes a line end, and knows only "DAT BINARY"."""
    texts = {kind: decode_text(text, draft.encoding)[0] for kind, text in draft.notes.items()}
    texts["cfg"] = spell_header(header)
    form = "ASCII" if header.data_type == "ASCII" else f"BINARY: {data.tell()}"
    with path.open("wb") as file:
        for kind in ("cfg", *NOTES):
            lines = re.sub(r"\r\n|\n|\r", "\r\n", texts.get(kind, "").rstrip())
            file.write(f"--- file type: {kind.upper()} ---\r\n{lines}\r\n".encode())
        file.write(f"--- file type: DAT {form} ---\r\n".encode())
        data.seek(0)
        shutil.copyfileobj(data, file)
