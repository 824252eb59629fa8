"""A record's counts and bits as a chunk's values and STAT words, and estimates as counts."""

import numpy as np

from c37118 import DigitalWord, Stat
from pdc_filter.archive.content import Catalog, Chunk, Extra
from pdc_filter.archive.formats.comtrade.header import Header
from pdc_filter.archive.formats.comtrade.read.channels import primary_ratio
from pdc_filter.archive.formats.comtrade.read.pmus import Contents
from pdc_filter.archive.formats.comtrade.samples import Rows, pack_bits, unpack_bits
from pdc_filter.archive.formats.comtrade.schema import PHASE_LETTERS
from pdc_filter.archive.interpret.fields import channels_of
from pdc_filter.archive.interpret.scales import Units
from pdc_filter.archive.labels import unique
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, is_flagged
from pdc_filter.recovery.channels import Floats, Ints, Mask, wrap

_TURN = 2 * np.pi
_PAST_RANGE = 1.01  # rounding may put an angle just outside its range
_HELD_DECIMALS = 6  # of a count that was scaled and scaled back
_COMPONENTS = {letter: component for component, letters in PHASE_LETTERS.items() for letter in letters}


class Columns:
    """The catalog of a record.

    Attributes:
        analogs: (channels,) the analog channel behind each of the catalog's.
    """

    def __init__(self, header: Header, contents: Contents, rate: float, units: Units) -> None:
        self._header = header
        self._contents = contents
        fields, used = contents.fields, contents.measured
        self.analogs = np.array([field.column for field in used])
        self._others = np.setdiff1d(np.arange(len(fields)), self.analogs)
        # A value is count x scale + offset: in SI units if it is measured, and otherwise as the record has it.
        self._scale, self._offset = np.array([(analog.scale, analog.offset) for analog in header.analogs]).T
        factors = np.array([units.scale[field] for field in used])
        gains = factors * [primary_ratio(header.analogs[at]) for at in self.analogs]
        self._scale[self.analogs] *= gains
        self._offset[self.analogs] = self._offset[self.analogs] * gains + [units.offset[field] for field in used]

        channels = channels_of(used, contents.measured_pmus, rate, units.nominal_hz)
        self._real = np.flatnonzero([field.role == "real" for field in used])
        self._imaginary = channels.partner[self._real]
        polar = np.array([field.role == "angle" for field in used])
        low, high, _ = np.array([field.spread for field in used]).T * factors
        self._from_zero = polar & (low >= 0) & (high > _PAST_RANGE * np.pi) & (high <= _PAST_RANGE * _TURN)
        self._unwrapped = polar & (np.maximum(-low, high) > _PAST_RANGE * np.pi) & ~self._from_zero
        self._words = [
            (number, at // 16 + 1, pmu.other_statuses[at : at + 16])
            for number, pmu in enumerate(contents.pmus)
            for at in range(0, len(pmu.other_statuses), 16)
        ]
        analogs = [header.analogs[at] for at in self.analogs]
        self.catalog = Catalog(
            channels,
            [analog.name for analog in analogs],
            unique([pmu.name for pmu in contents.pmus]),
            [pmu.idcode or number for number, pmu in enumerate(contents.pmus, start=1)],
            self._extras(),
            {at: _COMPONENTS[analog.phase[0]] for at, analog in enumerate(analogs) if analog.phase[:1] in _COMPONENTS},
        )

    def _extras(self) -> list[Extra]:
        header, contents = self._header, self._contents

        def bare(pmu: int, name: str) -> str:
            return name.removeprefix(f"{contents.pmus[pmu].name}:")

        def is_covered(pmu: int, stations: list[str]) -> bool:
            """A channel that names no station goes with the first PMU, whether it is that one's or not."""
            is_its_own = len(contents.pmus) == 1 or set(stations) == {contents.pmus[pmu].name}
            return is_its_own and contents.pmus[pmu].stat is not None

        extras = []
        for at in self._others:
            pmu, station = contents.owners[at], contents.fields[at].device or ""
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
        for number, pmu in enumerate(self._contents.pmus):
            chunk.stat[:, number] = 0 if pmu.stat is None else pack_bits(rows.bits[:, pmu.stat : pmu.stat + 16])
            if pmu.mark is not None:
                chunk.stat[rows.bits[:, pmu.mark], number] |= int(Stat.DATA_MODIFIED)
        chunk.stat[~self.catalog.any_per_pmu(np.isfinite(values)) & ~is_flagged(chunk.stat)] |= ABSENT_STAT
        words = [pack_bits(rows.bits[:, word]) for _, _, word in self._words]
        chunk.extras[:] = np.column_stack([scaled[:, self._others], *words])
        if (first := self._contents.time_quality) is not None:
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
