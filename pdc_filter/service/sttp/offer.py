"""An output's slots as STTP values. The rules, and their reasons:

- A value that was not measured has CalculatedValue, and no other does. That flag alone survives the compact format.
  A block that came by C37.118 with STAT bit 9 has estimated channels. It does not say which, so all of them count.
- STAT's faults become the flags that openPDC would give them. In a repaired block, the code is the user's
  `estimate_code`, so only the estimates take it.
- A value that is absent is NaN, with BadData.
- What came by STTP leaves with the value, flags and time that it came with, unless it was replaced or changed on
  purpose. What never came, and has no substitute, is not sent.
"""

from collections.abc import Iterable, Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from c37118 import ConfigFrame, Format, PmuConfig, StreamInfo
from c37118.framing import FrameType, time_of
from pdc_filter.conditioning.conversion.configuration import ConvertedFrame, Recipe
from pdc_filter.conditioning.frames.freq_forms import FreqForms
from pdc_filter.conditioning.frames.record import SlotRecord, Substitutes
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import BY_ARRIVAL, MODIFIED, is_flagged
from pdc_filter.conditioning.wiring import as_sent, wiring_of
from pdc_filter.service.sttp.columns import FIRST_PHASOR, QUALITY_SHIFT, Columns
from pdc_filter.service.sttp.devices import SubscribedPmu
from pdc_filter.service.sttp.flag_notes import NOT_SENT, flags_in, note_for
from pdc_filter.service.sttp.intake import UNUSABLE, Intake
from pdc_filter.service.sttp.naming import Block, metadata_of
from pdc_filter.service.sttp.originals import Original, Originals
from sttpwire.catalog import Catalog
from sttpwire.values import (
    BAD_DATA,
    BAD_TIME,
    CALCULATED_VALUE,
    SYSTEM_ERROR,
    TICKS_PER_S,
    UNIX_EPOCH_TICKS,
    Flags,
    Ints,
    Mask,
    Values,
)

_FAULT_SHIFT = 13
_FLAGS_OF_FAULTS = np.array(  # by STAT bits 15-13
    [BAD_DATA * (bits >> 2) | SYSTEM_ERROR * (bits >> 1 & 1) | BAD_TIME * (bits & 1) for bits in range(8)], np.uint32
)
_REPEATED_BITS = {14: 16, 12: 17, 13: 18, 15: 19, 9: 21}  # where GPA's status signal has these bits of STAT again
_WORDS = np.arange(1 << 16)
_STATUS_OF_STAT = (_WORDS | sum((_WORDS >> bit & 1) << place for bit, place in _REPEATED_BITS.items())).astype("f4")


class Offer:
    """For one configuration of one output. Raises FrameError as `Stream` does."""

    def __init__(self, frame: ConfigFrame, blocks: Iterable[Block]) -> None:
        self.stream = stream = Stream(frame)
        self.columns = columns = Columns(stream.layout)
        self._freq_forms = FreqForms(frame.config)
        self.blocks = blocks = list(blocks)
        metadata, is_published = metadata_of(blocks, stream.schedule.rate)
        self.catalog = Catalog(metadata)
        self._order = columns.by_block[is_published]  # each signal's column
        self._ranks = np.flatnonzero(is_published)  # its place among all, in that order
        self._signals = np.arange(len(self._order))
        self._pmu_of = columns.pmu_of[self._order]
        self._is_status = (self._order >= columns.statuses.start) & (self._order < columns.statuses.stop)
        marks_its_own = np.array([block.origin is not None for block in blocks]) | _sets_bit_9(frame)
        is_channel = np.zeros(columns.size, bool)
        is_channel[columns.channels] = True
        self._takes_bit_9 = is_channel[self._order] & ~marks_its_own[self._pmu_of]
        self._has_origins = any(block.origin for block in blocks)
        if self._has_origins:
            known = {signal.SignalID for b in blocks if b.origin for signal in b.origin.signals if signal}
            self._is_subscribed = np.array([signal.SignalID in known for signal in metadata.signals], bool)
            self._is_untouched = self._is_subscribed & ~_changed(frame, columns, stream)[self._order]
        self._places: WeakKeyDictionary[Intake, Ints] = WeakKeyDictionary()

    @np.errstate(all="ignore")  # a device may send any number
    def values(self, record: SlotRecord, originals: Sequence[Originals] | None = None) -> Values:
        """`originals` are those of the output's STTP links. Where twins differ, the first counts."""
        soc, fracsec, time_quality = time_of(record.raw)
        time_base = self.stream.schedule.time_base
        ticks = UNIX_EPOCH_TICKS + soc * TICKS_PER_S + (fracsec * TICKS_PER_S + time_base // 2) // time_base
        is_substitute = self._substitutes(record)
        repaired = record.estimated
        value = self._numbers(record, repaired, time_quality).take(self._order)
        values = Values(self._signals, np.full(len(value), ticks), self._flags(record, repaired, is_substitute), value)
        values.flags[np.isnan(value)] |= BAD_DATA
        if originals is None or not self._has_origins:
            return values
        found = [original for kept in originals if (original := kept.at(soc, fracsec / time_base))]
        return self._restored(values, found, record, is_substitute | (self._is_status & repaired.take(self._pmu_of)))

    def note(self, record: SlotRecord, values: Values) -> bytes | None:
        """What the archive should keep of these values, if their frame alone would not give their flags back."""
        is_whole = values.size == len(self._order)
        if is_whole and not (np.count_nonzero(values.flags) or np.count_nonzero(record.samples.stat & MODIFIED)):
            return None
        flags = np.full(self.columns.size, NOT_SENT, np.uint32)
        flags[self._ranks.take(values.signal)] = values.flags
        return note_for(record.raw, flags)

    def archived_values(self, frame: bytes, note: bytes | None) -> Values:
        """Without its note, every value of a block with STAT bit 9 counts as an estimate, as any may be one."""
        stream = self.stream
        marked = stream.layout.stat(frame) & MODIFIED != 0
        channels = marked.take(stream.layout.pmu_of)
        substitutes = Substitutes(channels, marked.take(stream.pmu_of_analog), marked) if marked.any() else None
        values = self.values(SlotRecord(frame, stream, np.flatnonzero(channels), np.zeros(0), substitutes))
        if note is None or (flags := flags_in(note, frame, self.columns.size)) is None:
            return values
        values = values._replace(flags=flags.take(self._ranks))
        return values.only(values.flags != NOT_SENT)

    def _numbers(self, record: SlotRecord, repaired: Mask, time_quality: int) -> np.ndarray:
        columns, layout = self.columns, self.stream.layout
        stat, channels, deviation = record.samples
        vector = np.empty(columns.size, np.float32)
        vector[columns.channels] = channels
        vector[layout.angles] = np.degrees(channels[layout.angles])
        frequency = channels[layout.frequencies].copy()
        self._freq_forms.settle_zeros(frequency, deviation.copy(), repaired | ~is_flagged(stat))
        vector[layout.frequencies] = frequency
        if len(layout.analog_words):
            vector[columns.analogs] = layout.analogs([record.raw])[0]
        if len(layout.digital_words):
            vector[columns.digitals] = layout.digitals([record.raw])[0]
        vector[columns.statuses] = _STATUS_OF_STAT.take(stat)
        vector[columns.qualities] = time_quality << QUALITY_SHIFT
        return vector

    def _substitutes(self, record: SlotRecord) -> Mask:
        """(signals,)"""
        columns = self.columns
        vector = np.zeros(columns.size, bool)
        if (substitutes := record.substitutes) is None:
            return vector[: len(self._order)]
        vector[columns.channels] = substitutes.channels
        vector[columns.analogs] = substitutes.analogs
        vector[columns.digitals] = substitutes.held.take(columns.pmu_of[columns.digitals])
        return vector.take(self._order)

    def _flags(self, record: SlotRecord, repaired: Mask, is_substitute: Mask) -> Flags:
        by_block = _FLAGS_OF_FAULTS.take(record.samples.stat >> _FAULT_SHIFT)
        flags = by_block.take(self._pmu_of)
        if record.substitutes is not None:
            flags[repaired.take(self._pmu_of) & ~is_substitute] &= BAD_TIME
            flags[is_substitute] |= CALCULATED_VALUE
        if np.count_nonzero(came_marked := (record.samples.stat & MODIFIED != 0) & ~repaired):
            flags[came_marked.take(self._pmu_of) & self._takes_bit_9] |= CALCULATED_VALUE
        return flags

    def _restored(self, values: Values, found: list[Original], record: SlotRecord, is_replaced: Mask) -> Values:
        stat = record.samples.stat
        is_absent = np.isnan(values.value)
        is_restamped = (stat & BY_ARRIVAL != 0).take(self._pmu_of)
        is_sound = ~is_absent & ~is_flagged(stat).take(self._pmu_of)
        pending = self._is_subscribed & ~is_replaced & ~is_restamped
        never_came = self._is_subscribed & is_absent
        for original in found:
            places = self._places_in(original.intake)
            came = original.came.take(places) & (places >= 0)
            flags = original.flags.take(places, mode="clip")
            never_came = (never_came | (pending & (places >= 0))) & ~came
            came &= pending & ~(is_sound & (flags & UNUSABLE != 0) & (len(found) > 1))  # then it is the twin's
            untouched = came & self._is_untouched
            np.copyto(values.value, original.value.take(places), where=untouched)
            np.copyto(values.ticks, original.ticks.take(places, mode="clip"), where=untouched)
            np.copyto(values.flags, np.where(untouched, flags, flags | values.flags), where=came)
            pending &= ~came
        return values.only(~never_came) if np.count_nonzero(never_came) else values

    def _places_in(self, intake: Intake) -> Ints:
        """(signals,) each one's column there, or -1."""
        if intake not in self._places:
            signals = self.catalog.metadata.signals
            self._places[intake] = np.array([intake.column_of.get(signal.SignalID, -1) for signal in signals])
        return self._places[intake]


def blocks_of(frame: ConfigFrame, info: StreamInfo) -> Iterator[Block]:
    """`info` adds what only CFG-3 says."""
    pmus, described = frame.config.pmus, info.config_as(FrameType.CFG3).pmus
    converted = frame if isinstance(frame, ConvertedFrame) else None
    for number, (pmu, before) in enumerate(
        zip(pmus, (converted.original if converted else frame).config.pmus, strict=True)
    ):
        full = described[number] if number < len(described) and _shape(described[number]) == _shape(pmu) else pmu
        if isinstance(sent := as_sent(before), SubscribedPmu):
            yield Block(pmu, full, sent.origin, _sources(pmu, before, converted.recipes[number] if converted else None))
        else:
            yield Block(pmu, full)


def _shape(pmu: PmuConfig) -> tuple[int, int, int]:
    return len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)


def _sources(pmu: PmuConfig, before: PmuConfig, recipe: Recipe | None) -> list[int | None]:
    """For each signal of a block, its place among those that the block had before its conversion."""
    phasors, analogs, digitals = _shape(before)
    first_analog = FIRST_PHASOR + 2 * phasors
    if recipe is None:
        return list(range(first_analog + analogs + digitals))
    sources: list[int | None] = list(range(FIRST_PHASOR))
    sources += [FIRST_PHASOR + 2 * k + half if k < phasors else None for k in recipe.phasors for half in (0, 1)]
    sources += [first_analog + k if k < analogs else None for k in recipe.analogs]
    sources += [None] * (len(pmu.analogs) - len(recipe.analogs))  # the bound
    return sources + [first_analog + analogs + k for k in recipe.digitals]


def _sets_bit_9(frame: ConfigFrame) -> Mask:
    """(PMUs,) those whose measurements the output itself marks, as corrected or filtered."""
    if not isinstance(frame, ConvertedFrame):
        return np.zeros(len(frame.config.pmus), bool)
    return np.array([recipe.is_marked or frame.factor > 1 for recipe in frame.recipes], bool)


def _changed(frame: ConfigFrame, columns: Columns, stream: Stream) -> Mask:
    """(columns,) those that a correction, a filter or the integer format changes on purpose."""
    converted = frame if isinstance(frame, ConvertedFrame) else None
    phasors: list[bool] = []
    for number, before in enumerate((converted.original if converted else frame).config.pmus):
        wiring = wiring_of(before)
        corrected = {
            k for k, made in enumerate(wiring.phasors if wiring else ()) if made.is_adjusted or made.origin != k
        }
        kept = converted.recipes[number].phasors if converted else range(len(before.phasors))
        phasors += [k in corrected for k in kept]
    changed = np.zeros(columns.size, bool)
    changed[stream.layout.magnitudes] = changed[stream.layout.angles] = phasors
    if converted:
        changed[columns.statuses] = [recipe.is_marked for recipe in converted.recipes]
        changed |= converted.factor > 1 or any(Format.FLOAT_PHASORS not in pmu.format for pmu in frame.config.pmus)
    return changed
