"""Writing a new record, in the schema for phasor data."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from c37118.cfg3 import component_in_name
from c37118.config import Component
from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.archive.formats.comtrade.header import Analog, Header, Status
from pdc_filter.archive.formats.comtrade.samples import Rows, unpack_bits
from pdc_filter.archive.formats.comtrade.schema import PHASE_LETTERS, STAT_NAMES, TIME_QUALITY_NAMES
from pdc_filter.archive.formats.comtrade.write.clock import RecordClock
from pdc_filter.archive.formats.comtrade.write.writer import Blank, Draft, write_record
from pdc_filter.archive.frames.encoding import short_name
from pdc_filter.archive.labels import printable, unique
from pdc_filter.recovery.channels import Ints, Kind, Mask

_PART_AND_UNIT = {
    Kind.V_MAG: ("m", "V"),
    Kind.I_MAG: ("m", "A"),
    Kind.V_ANGLE: ("a", "rad"),
    Kind.I_ANGLE: ("a", "rad"),
    Kind.FREQ: ("F", "Hz"),
    Kind.DFREQ: ("df", "Hz/s"),
}


def write_comtrade(
    path: Path, catalog: Catalog, idcode: int, chunks: Iterable[Chunk], variant: str | None
) -> list[str]:
    """Write a .cfg and its .dat, or a .cff; as FLOAT32 unless `variant` names another. Returns warnings."""
    channels = catalog.channels
    clock = RecordClock(channels.rate)
    stations = unique([printable(n).replace(":", " ").replace(",", " ").strip() or "PMU" for n in catalog.pmu_names])
    is_word = np.array([extra.word is not None for extra in catalog.extras], bool)
    analogs = [_analog(catalog, stations, channel) for channel in range(len(channels))]
    analogs += [Analog(f"{stations[extra.pmu]}:{printable(extra.name)}") for extra in catalog.extras]
    order = _analog_order(catalog, is_word)
    header = Header(
        station=stations[0] if len(stations) == 1 else f"{stations[0]} and {len(stations) - 1} more",
        device=str(idcode),
        revision=2013,
        analogs=tuple(analogs[column] for column in order),
        statuses=tuple(_statuses(catalog, stations)),
        nominal_hz=channels.nominal_hz,
    )

    def rows(chunk: Chunk) -> tuple[Ints, Rows]:
        words = np.c_[chunk.time_quality, chunk.stat, np.nan_to_num(chunk.extras[:, is_word])].astype(np.int64)
        unknown = np.full(len(chunk), np.nan)
        counts = np.c_[chunk.values, chunk.extras][:, order]
        return clock.elapsed_slots(chunk), Rows(unknown, unknown, counts, unpack_bits(words))

    blank = Blank.of(len(header.statuses), (at for at, status in enumerate(header.statuses) if status.phase == "S0"))
    draft = Draft(header, channels.rate, variant or "float32", blank, time_quality=lambda: clock.line)
    return write_record(path, draft, map(rows, filter(None, chunks)))


def _analog(catalog: Catalog, stations: list[str], channel: int) -> Analog:
    """Its name has one colon, or GSF would not find the station in it."""
    channels = catalog.channels
    phase, unit = _PART_AND_UNIT[Kind(channels.kind[channel])]
    lead = channel
    if channels.is_angle[channel] and channels.partner[channel] >= 0:
        lead = int(channels.partner[channel])
    name = printable(short_name(catalog, lead))
    if channels.is_magnitude[lead] or channels.is_angle[lead]:
        phase = _phase_letter(catalog, lead, name) + phase
    return Analog(f"{stations[channels.pmu[channel]]}:{name.replace(':', '_')}", phase, unit=unit)


def _phase_letter(catalog: Catalog, channel: int, name: str) -> str:
    """Neither CFG-3 nor the schema can say "unknown": both say positive sequence, so a plain name overrules that."""
    component: int | None = catalog.components.get(channel, Component.POSITIVE_SEQUENCE)
    if component == Component.POSITIVE_SEQUENCE:
        component = component_in_name(name, catalog.channels.kind[channel] in (Kind.I_MAG, Kind.I_ANGLE))
    return "P" if component is None else PHASE_LETTERS.get(component, "P")[0]


def _analog_order(catalog: Catalog, is_word: Mask) -> Ints:
    """PMU by PMU: each magnitude then its angle, the frequencies, the analogs. Extras are numbered after channels."""
    channels, own = catalog.channels, np.arange(len(catalog.channels))
    lead = np.where(channels.is_angle & (channels.partner >= 0), channels.partner, own)
    extras = np.flatnonzero(~is_word)
    pmu = np.r_[channels.pmu, [catalog.extras[k].pmu for k in extras.tolist()]]
    columns: Ints = np.r_[own, len(own) + extras]
    return columns[np.lexsort((np.r_[channels.is_angle, 0 * extras], np.r_[lead, len(own) + extras], pmu))]


def _statuses(catalog: Catalog, stations: list[str]) -> list[Status]:
    statuses = [Status(name, f"T{bit}") for bit, name in enumerate(TIME_QUALITY_NAMES)]
    for station, idcode in zip(stations, catalog.idcodes, strict=True):
        statuses += [
            Status(f"{station}:{name}", f"S{bit:X}", f"IDCODE {idcode}") for bit, name in enumerate(STAT_NAMES)
        ]
    for pmu, _, word, _ in catalog.extras:
        if word:
            statuses += [
                Status(f"{stations[pmu]}:{printable(name)}", f"B{bit:X}", normal=str(word.normal_mask >> bit & 1))
                for bit, name in enumerate(word.names)
            ]
    return statuses
