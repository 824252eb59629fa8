"""A COMTRADE record as a recording. Opening one reads it through, to check its times and its units."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import starmap
from pathlib import Path

import numpy as np

from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.comtrade.files import decode_text, find_parts
from pdc_filter.archive.formats.comtrade.header import EPOCH
from pdc_filter.archive.formats.comtrade.read.columns import Columns
from pdc_filter.archive.formats.comtrade.read.header import parse_header
from pdc_filter.archive.formats.comtrade.read.markers import Markers, without_dropouts
from pdc_filter.archive.formats.comtrade.read.pmus import understand
from pdc_filter.archive.formats.comtrade.read.samples import SampleReader
from pdc_filter.archive.formats.comtrade.read.survey import Survey
from pdc_filter.archive.formats.comtrade.read.timing import find_timing
from pdc_filter.archive.formats.comtrade.samples import Rows
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.interpret.checks import check_phasors
from pdc_filter.archive.interpret.description import describe_fields
from pdc_filter.archive.interpret.fields import MEASURED
from pdc_filter.archive.interpret.scales import Said, find_units
from pdc_filter.archive.labels import listing, quoted
from pdc_filter.archive.recording import InputOptions, Progress, RowRecording
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints

_WAVEFORM_SAMPLES_PER_CYCLE = 4  # the fewest that relays record; PMUs report once or twice a cycle
_OFF_GRID_S = 1e-3  # a start that is written in milliseconds is nearer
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
        self.markers = Markers(header, _counts(options.missing))
        first = next(iter(self._reader()), None)
        if first is None:
            raise PdcFilterError("it has no samples; export it again")
        self.contents = contents = understand(header, first.counts, options)
        self.has_time_quality = contents.time_quality is not None
        self._require_phasors(max(header.rates, default=0.0))
        self.timing = find_timing(header, first, options)
        self.timed_by = "its timestamps" if self.timing.stamped else "its sample numbers"
        rate = self.timing.rate
        self._require_phasors(rate)
        self.survey, warnings = self._survey()
        if (unsigned := self.survey.unsigned()).any():
            self.markers.unsigned = unsigned
            self.survey, warnings = self._survey()
        self.warnings += warnings
        self.survey.complete_fields(rate)
        said = Said(options.nominal_hz, options.angle_unit, header.nominal_hz, contents.is_own)
        self._units = find_units(contents.measured, contents.measured_pmus, rate, said)
        if not contents.is_own:
            check_phasors(contents.fields, contents.measured, contents.measured_pmus, self._units)
        self.columns = Columns(header, contents, rate, self._units)

    def _require_phasors(self, rate: float) -> None:
        roles = {field.role for field in self.contents.fields}
        is_fast = rate >= _WAVEFORM_SAMPLES_PER_CYCLE * (self.header.nominal_hz or 50)
        if is_fast and not roles & {"angle", "imaginary"}:
            raise PdcFilterError(
                f"it holds point-on-wave samples ({rate:g} a second) and no phasors; export the synchrophasor record"
            )
        if not self.contents.pmus:
            raise PdcFilterError(
                "no channel is a phasor or a frequency by its unit or name; say which are with --column NAME=ROLE"
            )

    def _reader(self) -> SampleReader:
        return SampleReader(self.parts.data, self.header, self.markers)

    def _survey(self) -> tuple[Survey, list[str]]:
        """And warnings about the length of the record."""
        survey = Survey(self.header, self.contents)
        reader = self._reader()
        for slots, rows in self.timing.slotted(reader):
            survey.add(slots, rows)
            self._progress("scanning", reader.share)
        self._samples = reader.count
        name = self.parts.data[-1].path.name
        # What is stated is the last sample's number, and GSF counts from 0. Other writers state how many there are.
        stated = reader.count if reader.last_number == self.header.samples else self.header.samples
        warnings = []
        if reader.count < stated:
            warnings.append(f"{name} is truncated: it has {reader.count:,} of {stated:,} samples")
        elif reader.cut_short or reader.has_litter:
            warnings.append(f"{name} ends in something that is no sample, which was left out")
        if 0 < stated < reader.count:
            warnings.append(f"{name} has {reader.count:,} samples, not the {stated:,} stated; all were read")
        return survey, warnings

    def _doubts(self) -> Iterator[str]:
        without = [pmu.name for pmu in self.contents.pmus if pmu.stat is None]
        if without and self.contents.spare_words:
            yield (
                f"the STAT channels of {listing(self.contents.spare_words)} name none of its PMUs, so they flag "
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
        """The samples, with NaN for every marker and dropout."""
        reader = self._reader()
        blocks = self.timing.slotted(reader)
        for slots, rows in without_dropouts(blocks, self.header, self.contents, self.timing.rate):
            self._progress("reading", reader.share)
            yield slots, rows

    @property
    def catalog(self) -> Catalog:
        return self.columns.catalog

    def recorded_chunks(self) -> Iterator[Chunk]:
        return starmap(self.columns.chunk, self.slotted_rows())

    def describe(self) -> list[str]:
        header = self.header
        timing = self.timing
        in_parts = f" in {len(self.parts.data)} parts" if self.parts.data[1:] else ""
        start = (EPOCH + timedelta(microseconds=header.start_ns // 1000)).astimezone(header.zone)
        zone_source = "by its time code" if header.time_codes else "as it has no time code (see --time-zone)"
        tagged = "; named by GPA point tags" * any(field.origin == "dialect" for field in self.contents.fields)
        lines = [
            f"Format: COMTRADE {header.revision}, {header.data_type}; {self._samples:,} samples{in_parts}{tagged}",
            f"Time: by the samples' {'timestamps' if timing.stamped else 'numbers'}, "
            f"from {start:%Y-%m-%d %H:%M:%S} in {header.zone}, {zone_source}",
            ", ".join(filter(None, (f"Rate: {timing.rate:g} samples a second", timing.remark))),
        ]
        others = [field for field in self.contents.fields if field.role not in MEASURED]
        lines += describe_fields(self.contents.measured, others, self.catalog.pmu_names, [self._status()], self._units)
        if unsigned := [header.analogs[at].name for at in np.flatnonzero(self.markers.unsigned)]:
            lines.append(f"Counts read with no sign, as a magnitude cannot be negative: {listing(unsigned)}")
        return lines

    def _status(self) -> str:
        without = [pmu.name for pmu in self.contents.pmus if pmu.stat is None]
        if len(without) == len(self.contents.pmus):
            return "no STAT, so only missing values are gaps"
        return "STAT bits 15-14 flag a PMU's sample" + (f"; none for {listing(without)}" if without else "")


def _idcode(device: str) -> int:
    return int(device) if device.isdecimal() and len(device) < 6 and 0 < int(device) < 0xFFFF else 1


def _counts(missing: Sequence[str]) -> list[float]:
    try:
        return [float(text) for text in missing]
    except ValueError:
        raise PdcFilterError("its samples are numbers; give --missing a count, such as 32767") from None
