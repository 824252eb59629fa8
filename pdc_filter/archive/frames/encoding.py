"""Arrays to frames, so that a table can be served, captured or conditioned as a PMU's stream is."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from c37118 import AnalogChannel, ConfigFrame, Configuration, FrameType, Layout, PhasorChannel, PmuConfig
from c37118.config_codec import fixed_form_size
from c37118.framing import MAX_FRAME_SIZE
from c37118.many import float_polar_frames
from pdc_filter.archive.content import Catalog, Chunk
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, is_flagged
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Ints, Kind

_NONE = -1
_LAST_SOC = 0xFFFFFFFF
_PART = re.compile(r"(?:[\s:._-]+|(?<=[a-z])(?=[A-Z]))(?i:magnitude|mag|angle|ang)$")
_UNIT = re.compile(r"\s*\[[^\]]*\]$")


@dataclass
class _Block:
    """The catalog's columns that one block carries. A phasor is its magnitude and its angle."""

    pmu: int
    phasors: list[tuple[int, int]] = field(default_factory=list)
    scalars: dict[int, int] = field(default_factory=dict)
    analogs: list[int] = field(default_factory=list)
    digitals: list[int] = field(default_factory=list)


def data_rate_of(rate: float) -> int | None:
    """The DATA_RATE that says this many frames per second, if there is one."""
    data_rate = round(rate) if rate >= 1 else -round(1 / rate)
    return data_rate if math.isclose(data_rate if data_rate > 0 else -1 / data_rate, rate, rel_tol=1e-9) else None


def short_name(catalog: Catalog, channel: int) -> str:
    """A channel's name without its PMU's, its unit or which half of a phasor it is."""
    station = re.escape(catalog.pmu_names[catalog.channels.pmu[channel]])
    return _PART.sub("", _UNIT.sub("", re.sub(rf"^{station}[\s:._/-]+(?=.)", "", catalog.channel_names[channel])))


class FrameEncoder:
    """Encodes chunks as float polar frames. Raises PdcFilterError if one frame cannot hold the channels.

    A lone angle gets a magnitude of 1, a lone magnitude an angle of 0, and a PMU without FREQ or DFREQ the
    absent marker. A PMU with several frequencies takes a block for each.

    Attributes:
        frame: the configuration.
        sources: for each channel of the frames, its column in the catalog, or -1.
    """

    def __init__(self, catalog: Catalog, data_rate: int, idcode: int = 1) -> None:
        self._catalog, self._blocks = catalog, _blocks(catalog)
        config = Configuration(tuple(self._describe_blocks()), data_rate)
        if config.data_frame_size > MAX_FRAME_SIZE:
            raise PdcFilterError(
                f"{len(catalog.channels):,} channels do not fit in one C37.118 frame; split the file by PMU"
            )
        self.frame, self._layout = _config_frame(config, idcode), Layout(config)
        halves = np.array([phasor for block in self._blocks for phasor in block.phasors], np.int64).reshape(-1, 2)
        scalars = [block.scalars.get(kind, _NONE) for kind in (Kind.FREQ, Kind.DFREQ) for block in self._blocks]
        self.sources: Ints = np.r_[halves[:, 0], halves[:, 1], np.array(scalars, np.int64)]

    def _describe_blocks(self) -> list[PmuConfig]:
        catalog, pmus = self._catalog, []
        spare_idcode = max(catalog.idcodes, default=0)
        for number, block in enumerate(self._blocks):
            is_sequel = number > 0 and self._blocks[number - 1].pmu == block.pmu
            spare_idcode += is_sequel
            leads = [magnitude if magnitude != _NONE else angle for magnitude, angle in block.phasors]
            currents = np.isin(catalog.channels.kind[leads], (Kind.I_MAG, Kind.I_ANGLE)).tolist()
            pmu = PmuConfig(
                catalog.pmu_names[block.pmu],
                spare_idcode if is_sequel else catalog.idcodes[block.pmu],
                tuple(PhasorChannel(short_name(catalog, c), i) for c, i in zip(leads, currents, strict=True)),
                tuple(AnalogChannel(catalog.extras[k].name) for k in block.analogs),
                tuple(word for k in block.digitals if (word := catalog.extras[k].word)),
                nominal_hz=50 if catalog.channels.nominal_hz < 55 else 60,
            )
            pmus.append(pmu)
        return pmus

    def encode(self, chunk: Chunk) -> list[bytes]:
        """A data frame for each row. Raises PdcFilterError if a time is outside the years 1970 to 2106."""
        blocks = self._blocks
        empty = ~self._catalog.any_per_pmu(np.isfinite(chunk.values)) & ~is_flagged(chunk.stat)
        return float_polar_frames(
            self._layout,
            self.frame.idcode,
            times=np.c_[self._stamps(chunk.slots), chunk.time_quality],
            stat=np.where(empty, chunk.stat | ABSENT_STAT, chunk.stat)[:, [block.pmu for block in blocks]],
            values=self._frame_values(chunk),
            analogs=chunk.extras[:, [k for block in blocks for k in block.analogs]],
            digitals=np.nan_to_num(chunk.extras[:, [k for block in blocks for k in block.digitals]]),
        )

    def _frame_values(self, chunk: Chunk) -> NDArray[np.float64]:
        values = np.where(self.sources == _NONE, np.nan, chunk.values[:, self.sources])
        magnitudes, angles = values[:, self._layout.magnitudes], values[:, self._layout.angles]
        no_magnitude, no_angle = self.sources[self._layout.magnitudes] < 0, self.sources[self._layout.angles] < 0
        magnitudes[:, no_magnitude] = np.where(np.isfinite(angles[:, no_magnitude]), 1.0, np.nan)
        angles[:, no_angle] = np.where(np.isfinite(magnitudes[:, no_angle]), 0.0, np.nan)
        with np.errstate(invalid="ignore"):
            angles -= 2 * np.pi * np.where(abs(angles) > np.float32(np.pi), np.rint(angles / (2 * np.pi)), 0)
        return values

    def _stamps(self, slots: Ints) -> Ints:
        schedule = self.frame.config.schedule
        stamps = np.array([schedule.stamp(slot) for slot in slots.tolist()], np.int64).reshape(-1, 2)
        if ((stamps[:, 0] < 0) | (stamps[:, 0] > _LAST_SOC)).any():
            raise PdcFilterError("a C37.118 frame can only be dated 1970 to 2106; give the time of zero with --start")
        return stamps


def _blocks(catalog: Catalog) -> list[_Block]:
    channels = catalog.channels
    by_pmu = [[_Block(pmu)] for pmu in range(len(catalog.pmu_names))]
    for channel, (kind, pmu, partner) in enumerate(np.c_[channels.kind, channels.pmu, channels.partner].tolist()):
        blocks = by_pmu[pmu]
        if channels.is_magnitude[channel]:
            blocks[0].phasors.append((channel, partner))
        elif not channels.is_angle[channel]:
            if all(kind in block.scalars for block in blocks):
                blocks.append(_Block(pmu))
            next(block for block in blocks if kind not in block.scalars).scalars[kind] = channel
        elif partner == _NONE:
            blocks[0].phasors.append((_NONE, channel))
    for column, extra in enumerate(catalog.extras):
        block = by_pmu[extra.pmu][0]
        (block.digitals if extra.word else block.analogs).append(column)
    return [block for blocks in by_pmu for block in blocks]


def _config_frame(config: Configuration, idcode: int) -> ConfigFrame:
    """A CFG-2, which every consumer reads; or a CFG-3, which can be cut into fragments, if that is too large."""
    if fixed_form_size(config) <= MAX_FRAME_SIZE:
        return ConfigFrame(idcode=idcode, config=config)
    return ConfigFrame(idcode=idcode, config=config, frame_type=FrameType.CFG3, version=2)
