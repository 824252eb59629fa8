"""A record's counts and bits as a chunk's values and STAT words, and estimates as counts."""

import numpy as np

from c37118 import DigitalWord, Stat
from pdc_filter.archive.content import Catalog, Chunk, Extra
from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.channels import Quantity, Role
from pdc_filter.archive.formats.comtrade.read.pmus import Meaning
from pdc_filter.archive.formats.comtrade.read.units import PAST_RANGE, Units
from pdc_filter.archive.formats.comtrade.samples import Rows, pack_bits, unpack_bits
from pdc_filter.archive.formats.comtrade.schema import PHASE_LETTERS
from pdc_filter.archive.formats.table.own_header import unique
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, is_flagged
from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask, wrap

_TURN = 2 * np.pi
_HELD_DECIMALS = 6  # of a count that was scaled and scaled back
_COMPONENTS = {letter: component for component, letters in PHASE_LETTERS.items() for letter in letters}
_KINDS = {
    Role.MAGNITUDE: (Kind.V_MAG, Kind.I_MAG),
    Role.REAL: (Kind.V_MAG, Kind.I_MAG),
    Role.ANGLE: (Kind.V_ANGLE, Kind.I_ANGLE),
    Role.IMAGINARY: (Kind.V_ANGLE, Kind.I_ANGLE),
    Role.FREQUENCY: (Kind.FREQ, Kind.FREQ),
    Role.ROCOF: (Kind.DFREQ, Kind.DFREQ),
}


class Columns:
    """The catalog of a record.

    Attributes:
        analogs: (channels,) the analog channel behind each of the catalog's.
    """

    def __init__(self, header: Header, meaning: Meaning, rate: float, units: Units) -> None:
        self._header = header
        self._meaning = meaning
        self._scale = units.scale
        self._offset = units.offset
        is_other = np.array([quantity.role is Role.OTHER for quantity in meaning.quantities])
        self.analogs = np.flatnonzero(~is_other)
        self._others = np.flatnonzero(is_other)
        used = [meaning.quantities[at] for at in self.analogs]
        channels = self._describe(used, rate, units.nominal_hz)
        self._real = np.flatnonzero([quantity.role is Role.REAL for quantity in used])
        self._imaginary = channels.partner[self._real]
        polar = np.array([quantity.role is Role.ANGLE for quantity in used])
        low, high = units.low[self.analogs], units.high[self.analogs]
        self._from_zero = polar & (low >= 0) & (high > PAST_RANGE * np.pi) & (high <= PAST_RANGE * _TURN)
        self._unwrapped = polar & (np.maximum(-low, high) > PAST_RANGE * np.pi) & ~self._from_zero
        self._words = [
            (number, at // 16 + 1, pmu.other_statuses[at : at + 16])
            for number, pmu in enumerate(meaning.pmus)
            for at in range(0, len(pmu.other_statuses), 16)
        ]
        analogs = [header.analogs[at] for at in self.analogs]
        self.catalog = Catalog(
            channels,
            [analog.name for analog in analogs],
            unique([pmu.name for pmu in meaning.pmus]),
            [pmu.idcode or number for number, pmu in enumerate(meaning.pmus, start=1)],
            self._extras(),
            {at: _COMPONENTS[analog.phase[0]] for at, analog in enumerate(analogs) if analog.phase[:1] in _COMPONENTS},
        )

    def _describe(self, used: list[Quantity], rate: float, nominal_hz: float) -> Channels:
        partner = np.array([quantity.partner for quantity in used], np.int64)
        return Channels(
            kind=np.array([_KINDS[quantity.role][quantity.is_current] for quantity in used], np.int64),
            pmu=np.array([quantity.pmu for quantity in used], np.int64),
            partner=np.where(partner < 0, -1, self.analogs.searchsorted(partner)),
            rate=rate,
            nominal_hz=nominal_hz,
        )

    def _extras(self) -> list[Extra]:
        header, meaning = self._header, self._meaning

        def bare(pmu: int, name: str) -> str:
            return name.removeprefix(f"{meaning.pmus[pmu].name}:")

        def is_covered(pmu: int, stations: list[str]) -> bool:
            """A channel that names no station goes with the first PMU, whether it is that one's or not."""
            is_its_own = len(meaning.pmus) == 1 or set(stations) == {meaning.pmus[pmu].name}
            return is_its_own and meaning.pmus[pmu].stat is not None

        extras = []
        for at in self._others:
            pmu, station = meaning.quantities[at].pmu, meaning.quantities[at].station
            extras.append(Extra(pmu, bare(pmu, header.analogs[at].name), is_covered=is_covered(pmu, [station])))
        for pmu, number, word in self._words:
            names = [*(bare(pmu, header.statuses[at].name) for at in word), *[""] * (16 - len(word))]
            normal = sum(1 << bit for bit, at in enumerate(word) if header.statuses[at].normal == "1")
            stations = [header.statuses[at].name.partition(":")[0].strip() for at in word]
            digital = DigitalWord(tuple(names), normal, (1 << len(word)) - 1)
            extras.append(Extra(pmu, f"DIGITAL{number}", digital, is_covered(pmu, stations)))
        return extras

    def chunk(self, slots: Ints, rows: Rows) -> Chunk:
        chunk = self.catalog.absent(slots)
        scaled = rows.counts * self._scale + self._offset
        values = scaled[:, self.analogs]
        real, imaginary = values[:, self._real], values[:, self._imaginary]
        values[:, self._real], values[:, self._imaginary] = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        turning = self._from_zero | self._unwrapped
        values[:, turning] = wrap(values[:, turning])
        chunk.values[:] = values
        for number, pmu in enumerate(self._meaning.pmus):
            chunk.stat[:, number] = 0 if pmu.stat is None else pack_bits(rows.bits[:, pmu.stat : pmu.stat + 16])
            if pmu.mark is not None:
                chunk.stat[rows.bits[:, pmu.mark], number] |= int(Stat.DATA_MODIFIED)
        chunk.stat[~self.catalog.any_per_pmu(np.isfinite(values)) & ~is_flagged(chunk.stat)] |= ABSENT_STAT
        words = [pack_bits(rows.bits[:, word]) for _, _, word in self._words]
        chunk.extras[:] = np.column_stack([scaled[:, self._others], *words])
        if (first := self._meaning.time_quality) is not None:
            chunk.time_quality[:] = pack_bits(rows.bits[:, first : first + 8])
        return chunk

    def put_extras(self, extras: Floats, touched: Mask, rows: Rows) -> None:
        """Write what a repair held into the blocks that are `touched`, which is (rows, pmus)."""
        others = self._others
        analogs, recorded = extras[:, : len(others)], rows.counts[:, others]
        scale, offset = self._scale[others], self._offset[others]
        changed = touched[:, [extra.pmu for extra in self.catalog.extras[: len(others)]]]
        changed &= analogs != recorded * scale + offset
        counts = (analogs - offset) / np.where(scale == 0, 1.0, scale)
        rows.counts[:, others] = np.where(changed, counts.round(_HELD_DECIMALS), recorded)
        for words, (pmu, _, statuses) in zip(extras[:, len(others) :].T, self._words, strict=True):
            held = np.flatnonzero(touched[:, pmu] & np.isfinite(words))
            bits = unpack_bits(np.nan_to_num(words[:, None]).astype(np.int64))
            rows.bits[held[:, None], statuses] = bits[held, : len(statuses)]

    def counts(self, values: Floats, recorded: Floats) -> Floats:
        """Values (rows, channels) as unrounded counts. Angles keep the convention of the `recorded` counts."""
        scale, offset, values = self._scale[self.analogs], self._offset[self.analogs], values.copy()
        magnitude, angle = values[:, self._real], values[:, self._imaginary]
        values[:, self._real], values[:, self._imaginary] = magnitude * np.cos(angle), magnitude * np.sin(angle)
        values[:, self._from_zero] %= _TURN
        for column in np.flatnonzero(self._unwrapped):
            known = np.flatnonzero(np.isfinite(recorded[:, column]))
            if known.size:
                near = np.interp(np.arange(len(values)), known, recorded[known, column]) * scale[column]
                values[:, column] += _TURN * np.rint((near + offset[column] - values[:, column]) / _TURN)
        counts: Floats = (values - offset) / np.where(scale == 0, 1.0, scale)
        return counts
