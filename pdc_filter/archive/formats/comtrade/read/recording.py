"""A COMTRADE record as a recording. Opening one reads it through, to check its times and its units."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.comtrade.files import decode_text, find_parts
from pdc_filter.archive.formats.comtrade.header import EPOCH
from pdc_filter.archive.formats.comtrade.read.channels import Role
from pdc_filter.archive.formats.comtrade.read.columns import Columns
from pdc_filter.archive.formats.comtrade.read.header import parse_header
from pdc_filter.archive.formats.comtrade.read.markers import Markers
from pdc_filter.archive.formats.comtrade.read.pmus import understand
from pdc_filter.archive.formats.comtrade.read.samples import SampleReader
from pdc_filter.archive.formats.comtrade.read.timing import find_timing
from pdc_filter.archive.formats.comtrade.read.units import Survey, find_units
from pdc_filter.archive.formats.comtrade.samples import Rows
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.formats.table.cells import quoted
from pdc_filter.archive.recording import InputOptions, Progress, RowRecording
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

_WAVEFORM_SAMPLES_PER_CYCLE = 4  # the fewest that relays record; PMUs report once or twice a cycle
_OFF_GRID_S = 1e-3  # a start that is written in milliseconds is nearer
_MOST_LISTED = 4
_LEAP_SECONDS = {"1": "later", "2": "earlier"}  # by the configuration's last field: one was added, or left out


class ComtradeRecording(RowRecording):
    """Raises PdcFilterError if the record is malformed, holds waveforms, or cannot be read without a guess."""

    def __init__(self, path: Path, options: InputOptions, progress: Progress) -> None:
        self._progress = progress
        assumptions: list[str] = []
        try:
            self.parts = find_parts(path)
            text, self.encoding = decode_text(self.parts.config, options.table.encoding)
            self.header = parse_header(text, options.table, assumptions)
            super().__init__(path, "comtrade", options, _idcode(self.header.device))
            self.files = self.parts.files
            self._understand(options.table)
        except PdcFilterError as error:
            raise PdcFilterError(f"{path.name}: {error}") from None
        self.warnings += [f"{path.name}: {line}" for line in (*assumptions, *self._doubts())]

    def _understand(self, options: TableOptions) -> None:
        header = self.header
        self.meaning = understand(header, options)
        self.has_time_quality = self.meaning.time_quality is not None
        self._markers = Markers(header, _counts(options.missing))
        self._require_phasors(max(header.rates, default=0.0))
        first = next(iter(self._reader()), None)
        if first is None:
            raise PdcFilterError("it has no samples; export it again")
        self.timing = find_timing(header, first, options)
        self.timed_by = "its timestamps" if self.timing.stamped else "its sample numbers"
        self._require_phasors(self.timing.rate)
        self.survey = self._survey()
        self._units = find_units(header, self.meaning, self.survey, self.timing.rate, options)
        self.columns = Columns(header, self.meaning, self.timing.rate, self._units)

    def _require_phasors(self, rate: float) -> None:
        roles = {quantity.role for quantity in self.meaning.quantities}
        is_fast = rate >= _WAVEFORM_SAMPLES_PER_CYCLE * (self.header.nominal_hz or 50)
        if is_fast and not roles & {Role.ANGLE, Role.IMAGINARY}:
            raise PdcFilterError(
                f"it holds point-on-wave samples ({rate:g} a second) and no phasors; export the synchrophasor record"
            )
        if not self.meaning.pmus:
            raise PdcFilterError(
                "no channel is a phasor or a frequency by its unit or name; say which are with --column NAME=ROLE"
            )

    def _reader(self) -> SampleReader:
        return SampleReader(self.parts.data, self.header, self._markers)

    def _survey(self) -> Survey:
        survey = Survey(self.header, self.meaning)
        reader = self._reader()
        for slots, rows in self.timing.slotted(reader):
            survey.add(slots, rows)
            self._progress("scanning", reader.share)
        self._samples = reader.count
        name = self.parts.data[-1].path.name
        # What is stated is the last sample's number, and GSF counts from 0. Other writers state how many there are.
        stated = reader.count if reader.last_number == self.header.samples else self.header.samples
        if reader.count < stated:
            self.warnings.append(f"{name} is truncated: it has {reader.count:,} of {stated:,} samples")
        elif reader.cut_short or reader.has_litter:
            self.warnings.append(f"{name} ends in something that is no sample, which was left out")
        if 0 < stated < reader.count:
            self.warnings.append(f"{name} has {reader.count:,} samples, not the {stated:,} stated; all were read")
        return survey

    def _doubts(self) -> Iterator[str]:
        without = [pmu.name for pmu in self.meaning.pmus if pmu.stat is None]
        if without and self.meaning.spare_words:
            yield (
                f"the STAT channels of {_listing(self.meaning.spare_words)} name none of its PMUs, so they flag "
                f"nothing; name them as {quoted(without[0] + ':TRG1')} and so on"
            )
        if abs(self.timing.past_slot_s) > _OFF_GRID_S:
            yield (
                f"its samples lie {1000 * self.timing.past_slot_s:+.3g} ms from the reporting instants, to which any "
                "other format moves them"
            )
        if direction := _LEAP_SECONDS.get(self.header.time_quality.rpartition(",")[2].strip()):
            yield f"it counts through a leap second, so the samples after that are dated a second {direction} than UTC"

    def slotted_rows(self) -> Iterator[tuple[Ints, Rows]]:
        return self.timing.slotted(self._reader())

    @property
    def catalog(self) -> Catalog:
        return self.columns.catalog

    def recorded_chunks(self) -> Iterator[Chunk]:
        reader = self._reader()
        for slots, rows in self.timing.slotted(reader):
            self._progress("reading", reader.share)
            yield self.columns.chunk(slots, rows)

    def describe(self) -> list[str]:
        header = self.header
        timing = self.timing
        in_parts = f" in {len(self.parts.data)} parts" if self.parts.data[1:] else ""
        start = (EPOCH + timedelta(microseconds=header.start_ns // 1000)).astimezone(header.zone)
        zone_source = "by its time code" if header.time_codes else "as it has no time code (see --time-zone)"
        lines = [
            f"Format: COMTRADE {header.revision}, {header.data_type}; {self._samples:,} samples{in_parts}",
            f"Time: by the samples' {'timestamps' if timing.stamped else 'numbers'}, "
            f"from {start:%Y-%m-%d %H:%M:%S} in {header.zone}, {zone_source}",
            ", ".join(filter(None, (f"Rate: {timing.rate:g} samples a second", timing.remark))),
            f"PMUs: {len(self.meaning.pmus)} ({_listing(self.catalog.pmu_names)})",
            f"Channels: {self._channels()}",
            f"Status: {self._status()}",
            f"Units: {'; '.join(self._units.notes)}",
        ]
        others = [a.name for a, q in zip(header.analogs, self.meaning.quantities, strict=True) if q.role is Role.OTHER]
        if others:
            lines.append(f"Kept as they are, never estimated (see --column): {_listing(others)}")
        return lines

    def _channels(self) -> str:
        kinds: Counter[str] = Counter()
        for quantity in self.meaning.quantities:
            if quantity.role in (Role.FREQUENCY, Role.ROCOF):
                kinds["ROCOF" if quantity.role is Role.ROCOF else "frequency"] += 1
            elif quantity.role is not Role.OTHER and quantity.partner < 0:
                kinds[f"lone {quantity.role.value}"] += 1
            elif quantity.role in (Role.MAGNITUDE, Role.REAL):
                kinds["current phasor" if quantity.is_current else "voltage phasor"] += 1
        is_tagged = any(quantity.is_tagged for quantity in self.meaning.quantities)
        return ", ".join(f"{count} x {kind}" for kind, count in kinds.items()) + "; named by GPA point tags" * is_tagged

    def _status(self) -> str:
        without = [pmu.name for pmu in self.meaning.pmus if pmu.stat is None]
        if len(without) == len(self.meaning.pmus):
            return "no STAT, so only missing values are gaps"
        return "STAT bits 15-14 flag a PMU's sample" + (f"; none for {_listing(without)}" if without else "")


def _idcode(device: str) -> int:
    return int(device) if device.isdecimal() and len(device) < 6 and 0 < int(device) < 0xFFFF else 1


def _counts(missing: Sequence[str]) -> list[float]:
    try:
        return [float(text) for text in missing]
    except ValueError:
        raise PdcFilterError("its samples are numbers; give --missing a count, such as 32767") from None


def _listing(names: Sequence[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + (f" and {more:,} more" if more > 0 else "")
