"""A COMTRADE record as a recording. Opening one reads it through, to check its times and see its ranges."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.comtrade.columns import Columns
from pdc_filter.archive.formats.comtrade.files import decode_text, find_parts
from pdc_filter.archive.formats.comtrade.header import Header, parse_header
from pdc_filter.archive.formats.comtrade.samples import NO_STAMP, Rows, SampleReader
from pdc_filter.archive.formats.comtrade.schema import Role, understand
from pdc_filter.archive.formats.table.grid import as_rate
from pdc_filter.archive.recording import InputOptions, Progress, RowRecording
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints

_WAVEFORM_SAMPLES_PER_CYCLE = 4  # the fewest that relays record; PMUs report once or twice a cycle
_RATE_TOLERANCE = 0.02  # timestamps that step within this of the stated rate agree with it
_LONGEST_STEP_SLOTS = 2**40


class ComtradeRecording(RowRecording):
    """Raises PdcFilterError if the record is malformed, or holds waveforms.

    Attributes:
        stamped: its timestamps, and not its sample numbers, say when each sample was taken.
        whole: (analogs,) the channels whose counts are all whole numbers.
    """

    def __init__(self, path: Path, options: InputOptions, progress: Progress) -> None:
        self._progress, table = progress, options.table
        try:
            self.parts = find_parts(path)
            text, self.encoding = decode_text(self.parts.config, table.encoding)
            self.header = parse_header(text, table.zone(), table.date_order)
            device = self.header.device
            idcode = int(device) if device.isdecimal() and len(device) < 6 and 0 < int(device) < 0xFFFF else 1
            super().__init__(path, "comtrade", options, idcode)
            self.files = self.parts.files
            self.meaning = understand(self.header, table.angle_unit)
            self.has_time_quality = self.meaning.time_quality is not None
            nominal_hz = table.nominal_hz or self.header.nominal_hz or 60.0
            self._find_timing(table.rate, nominal_hz, use_stamps=(table.time_column or "").lower() != "none")
            self.columns = Columns(self.header, self.meaning, self.rate, nominal_hz, self._survey())
        except PdcFilterError as error:
            raise PdcFilterError(f"{path.name}: {error}") from None

    def _find_timing(self, given_rate: float | None, nominal_hz: float, use_stamps: bool) -> None:
        """Timestamps time the record if they agree with its rate, since only they show where rows are absent."""
        header = self.header
        if header.rates:
            self._require_phasors(max(header.rates), nominal_hz)
        if len(set(header.rates)) > 1:
            raise PdcFilterError("its sampling rate changes part-way; export each stretch as a record of its own")
        first = next(iter(SampleReader(self.parts, header)), None)
        if first is None:
            raise PdcFilterError("it has no samples; export it again")
        stamped_rate = _rate_of(first.stamps, header) if use_stamps else None
        rate = given_rate or (header.rates[0] if header.rates else stamped_rate)
        if not rate or not 0 < as_rate(rate) < 1e7:
            raise PdcFilterError("it has neither a sampling rate nor timestamps that advance; give --rate")
        self._require_phasors(rate, nominal_hz)
        self.rate = float(as_rate(rate))
        self.stamped = stamped_rate is not None and (not header.rates or abs(stamped_rate / rate - 1) < _RATE_TOLERANCE)
        lead_ns = round(np.nan_to_num(first.stamps[0]) * header.tick_s * 1e9) if self.stamped else 0
        self.first_slot = round(Fraction(header.start_ns + lead_ns, 10**9) * as_rate(rate))

    def _require_phasors(self, rate: float, nominal_hz: float) -> None:
        roles = {quantity.role for quantity in self.meaning.quantities}
        if rate >= _WAVEFORM_SAMPLES_PER_CYCLE * nominal_hz and not roles & {Role.ANGLE, Role.IMAGINARY}:
            raise PdcFilterError(
                f"it holds point-on-wave samples ({rate:g} a second) and no phasors; export the synchrophasor record"
            )
        if not self.meaning.pmus:
            raise PdcFilterError("no channel is a phasor or a frequency; their units should be V, A, deg, rad or Hz")

    def _survey(self) -> Floats:
        """(2, analogs) each channel's least and greatest count."""
        reader, self._samples = SampleReader(self.parts, self.header), 0
        low = high = np.full(len(self.header.analogs), np.nan)
        self.whole = np.ones(len(self.header.analogs), bool)
        for _, rows in self.slotted(reader):
            self.whole &= ~(rows.counts % 1 > 0).any(0)
            self._progress("scanning", reader.share)
            self._samples += len(rows.counts)
            low, high = np.fmin(low, np.fmin.reduce(rows.counts)), np.fmax(high, np.fmax.reduce(rows.counts))
        if reader.cut_short or self._samples < self.header.samples:
            self.warnings.append(
                f"{self.parts.data.name} is truncated: it has {self._samples:,} of {self.header.samples:,} samples"
            )
        return np.array([low, high])

    def slotted(self, reader: SampleReader) -> Iterator[tuple[Ints, Rows]]:
        """Each step is rounded by itself, so timestamps that drift (33333 us at 30/s) or overflow do no harm."""
        slot, number, stamp = self.first_slot - 1, np.nan, np.nan
        for rows in reader:
            steps = np.diff(rows.numbers, prepend=number)
            steps[~(steps >= 1)] = 1
            if self.stamped:
                ticks = np.diff(rows.stamps, prepend=stamp)
                ticks[ticks < -NO_STAMP // 2] += NO_STAMP + 1
                steps = np.where(np.isnan(ticks), steps, np.rint(ticks * self.header.tick_s * self.rate))
            if (wrong := (steps < 1) | (steps > _LONGEST_STEP_SLOTS)).any():
                raise PdcFilterError(
                    f"the time of sample {rows.numbers[wrong][0]:.0f} does not follow the one before at "
                    f"{self.rate:g} a second; correct --rate, or count the samples with --time-column none"
                )
            slots = slot + np.cumsum(steps.astype(np.int64))
            slot, number, stamp = slots[-1], rows.numbers[-1], rows.stamps[-1]
            yield slots, rows

    @property
    def catalog(self) -> Catalog:
        return self.columns.catalog

    def recorded_chunks(self) -> Iterator[Chunk]:
        reader = SampleReader(self.parts, self.header)
        for slots, rows in self.slotted(reader):
            self._progress("reading", reader.share)
            yield self.columns.chunk(slots, rows)

    def describe(self) -> list[str]:
        header, channels = self.header, self.catalog.channels
        halves = np.count_nonzero(channels.is_magnitude | channels.is_angle)
        paired = np.count_nonzero(channels.partner >= 0)
        with_stat = sum(pmu.stat is not None for pmu in self.meaning.pmus)
        return [
            f"COMTRADE {header.revision}, {header.data_type}: {self._samples:,} samples at {self.rate:g} a second, "
            f"timed by their {'timestamps' if self.stamped else 'numbers'}, in {header.zone}",
            f"PMUs: {channels.pmu_count}, of which with STAT: {with_stat}",
            f"phasors: {paired // 2}; lone magnitudes or angles: {halves - paired}; frequency or ROCOF: "
            f"{len(channels) - halves}; other analog channels: {len(header.analogs) - len(channels)}",
        ]


def _rate_of(stamps: Floats, header: Header) -> float | None:
    """Samples a second by the timestamps, leaving out the holes; a whole number or period if that is within 0.1%."""
    steps = np.diff(stamps)
    steps = steps[steps > 0]
    if 2 * len(steps) < len(stamps) or header.tick_s <= 0:
        return None
    rate = 1 / float(steps[steps < 1.5 * np.quantile(steps, 0.1, method="lower")].mean() * header.tick_s)
    whole = round(rate) if rate > 0.75 else 1 / round(1 / rate)
    return whole if abs(whole / rate - 1) < 1e-3 + 1 / (len(steps) * steps.min() + 100) else rate
