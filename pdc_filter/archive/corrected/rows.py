"""A table or a COMTRADE record, corrected column by column."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from c37118 import AnalogChannel, PhasorChannel, PmuConfig
from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.corrected.matching import described, tables_for_rows, unused_tables, wirings_for
from pdc_filter.archive.frames.encoding import short_name
from pdc_filter.archive.recording import InputOptions, RowRecording
from pdc_filter.conditioning.corrections.configuration import corrected_pmu
from pdc_filter.conditioning.plan import SourceCorrections
from pdc_filter.conditioning.wiring import Wiring
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Kind, wrap

_NONE = -1


class CorrectedRows(RowRecording):
    """It is written in the standard layout of its format, since every row of the file's own would change."""

    def __init__(self, rows: RowRecording, sources: Sequence[SourceCorrections]) -> None:
        super().__init__(rows.path, rows.format, InputOptions(), rows.key.idcode)
        self._rows = rows
        self.files = rows.files
        self.has_time_quality = rows.has_time_quality
        self.timed_by = rows.timed_by
        self._rate_is_given = rows._rate_is_given
        catalog = rows.catalog
        halves = _halves(catalog)
        pmus = [_as_block(catalog, pmu, own) for pmu, own in enumerate(halves)]
        tables = tables_for_rows(rows.path.name, pmus, sources)
        idcodes = ", ".join(map(str, catalog.idcodes[:12]))
        self._own_warnings = unused_tables(rows.path.name, sources, tables, idcodes)
        extras = {extra.name for extra in catalog.extras}
        if lacking := [name for name in rows.unfilled_columns if name not in extras]:
            self._own_warnings.append(f"a corrected file has only numbers, so it lacks {', '.join(lacking[:12])}")
        # The reader has settled the unit of the angles.
        wirings = wirings_for(rows.path.name, [replace(table, angles_in_degrees=False) for table in tables], pmus)
        self._pmus = [corrected_pmu(pmu, wiring) if wiring else pmu for pmu, wiring in zip(pmus, wirings, strict=True)]
        self._origins = np.arange(len(catalog.channels))
        self._gains = np.ones(len(catalog.channels))
        self._turns_rad = np.zeros(len(catalog.channels))
        self._kinds = catalog.channels.kind.copy()
        self._names = list(catalog.channel_names)
        for pmu, (wiring, own) in enumerate(zip(wirings, halves, strict=True)):
            if wiring:
                self._follow(wiring, own, self._pmus[pmu])
        self.warnings = rows.warnings + self._own_warnings

    @cached_property
    def catalog(self) -> Catalog:
        old = self._rows.catalog
        analog_names = [iter(analog.name for analog in pmu.analogs) for pmu in self._pmus]
        return replace(
            old,
            channels=replace(old.channels, kind=self._kinds),
            channel_names=self._names,
            pmu_names=[pmu.station for pmu in self._pmus],
            idcodes=[pmu.idcode for pmu in self._pmus],
            extras=[
                extra if extra.word else extra._replace(name=next(analog_names[extra.pmu])) for extra in old.extras
            ],
        )

    def describe(self) -> list[str]:
        return self._rows.describe() + described(self._pmus)

    def recorded_chunks(self) -> Iterator[Chunk]:
        yield from map(self._corrected, self._rows.recorded_chunks())
        self.warnings[:] = self._rows.warnings + self._own_warnings  # some are found only by reading

    def leap_rows(self) -> Iterator[Chunk]:
        return map(self._corrected, self._rows.leap_rows())

    def _corrected(self, chunk: Chunk) -> Chunk:
        turned, origins = np.flatnonzero(self._turns_rad), self._origins
        values = chunk.values[:, origins] * self._gains
        values[:, turned] = wrap(values[:, turned] + self._turns_rad[turned])
        return replace(chunk, values=values, estimated=chunk.estimated[:, origins], bounds=chunk.bounds[:, origins])

    def _follow(self, wiring: Wiring, halves: Sequence[tuple[int, int]], pmu: PmuConfig) -> None:
        catalog = self._rows.catalog
        for made, phasor, (magnitude, angle) in zip(wiring.phasors, pmu.phasors, halves, strict=True):
            origins = halves[made.origin]
            if (magnitude == _NONE, angle == _NONE) != (origins[0] == _NONE, origins[1] == _NONE):
                raise PdcFilterError(
                    f"{self.path.name}: {phasor.name} cannot be swapped, as one of the two lacks a half"
                )
            if magnitude != _NONE:
                self._origins[magnitude] = origins[0]
                self._gains[magnitude] = abs(made.gain)
                self._kinds[magnitude] = Kind.V_MAG + made.is_current
            if angle != _NONE:
                self._origins[angle] = origins[1]
                self._turns_rad[angle] = made.turn_rad
                self._kinds[angle] = Kind.V_ANGLE + made.is_current
        for channel in np.flatnonzero(catalog.channels.pmu == self._pmus.index(pmu)).tolist():
            self._names[channel] = short_name(catalog, channel)
        for phasor, columns in zip(pmu.phasors, halves, strict=True):
            for column in columns:
                if column != _NONE:
                    self._names[column] = phasor.name


def _halves(catalog: Catalog) -> list[list[tuple[int, int]]]:
    """For each PMU, the columns of each phasor's magnitude and angle."""
    channels = catalog.channels
    halves: list[list[tuple[int, int]]] = [[] for _ in catalog.pmu_names]
    for column, (pmu, partner) in enumerate(zip(channels.pmu.tolist(), channels.partner.tolist(), strict=True)):
        if channels.is_magnitude[column]:
            halves[pmu].append((column, partner))
        elif channels.is_angle[column] and partner == _NONE:
            halves[pmu].append((_NONE, column))
    return halves


def _as_block(catalog: Catalog, pmu: int, halves: Sequence[tuple[int, int]]) -> PmuConfig:
    columns = [angle if magnitude == _NONE else magnitude for magnitude, angle in halves]
    phasors = (
        PhasorChannel(short_name(catalog, column), catalog.channels.kind[column] in (Kind.I_MAG, Kind.I_ANGLE))
        for column in columns
    )
    analogs = (AnalogChannel(extra.name) for extra in catalog.extras if extra.pmu == pmu and not extra.word)
    return PmuConfig(catalog.pmu_names[pmu], catalog.idcodes[pmu], tuple(phasors), tuple(analogs))
