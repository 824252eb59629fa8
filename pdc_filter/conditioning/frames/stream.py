"""The mapping between one configuration's frames and sample vectors."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self
from weakref import WeakValueDictionary

import numpy as np

from c37118 import ConfigFrame, Format, Layout, PmuConfig, Schedule
from c37118.blocks import Blocks
from c37118.framing import time_of, time_quality_of
from c37118.quick_check import QuickCheck
from pdc_filter.conditioning import stat_policy
from pdc_filter.conditioning.stat_policy import ABSENT_STAT, OVERFLOWS_PASS, SYNC_LOST, Words
from pdc_filter.conditioning.wiring import makings, may_overflow
from pdc_filter.recovery.channels import Channels, Floats, Ints, Mask
from pdc_filter.recovery.three_phase import Label
from pdc_filter.recovery.three_phase.components import PHASES

CLOCK_CODE = 0x0F  # of the time-quality byte; lower is better, and all ones is a fault
_SYNC_LOST = np.array(SYNC_LOST, np.uint16)  # numpy takes an array sooner than it converts a number

_quick_checks: WeakValueDictionary[Hashable, QuickCheck] = WeakValueDictionary()  # shared, they stay in the cache

# What is wanted, flagged and unsynced, as in `Reading`, and the absent values of usable blocks.
_Faults = tuple[Mask | None, Mask | None, Mask | None, Mask | None]


@dataclass(slots=True)
class Reading:
    """One data frame, decoded. A mask is None when it would be all false.

    Attributes:
        stat: (pmus,) as received.
        values: (channels,) NaN wherever the value is not to be trusted.
        wanted: (channels,) the values to replace.
        flagged: (pmus,) blocks whose STAT asks for all their values to be replaced.
        unsynced: (channels,) the channels of blocks that have lost time sync.
        incomplete: a usable block has absent values.
        suspect: (channels,) the wanted values that only detection objects to.
    """

    raw: bytes
    stat: Words
    values: Floats
    wanted: Mask | None
    flagged: Mask | None
    unsynced: Mask | None
    incomplete: bool
    suspect: Mask | None = None

    @property
    def is_whole(self) -> bool:
        """Whether every value is to be trusted."""
        return self.wanted is None and not np.count_nonzero(stat_policy.is_flagged(self.stat))

    def distrusting(self, suspect: Mask) -> Self:
        """This reading, with the suspect channels to be replaced too."""
        wanted = suspect if self.wanted is None else suspect | self.wanted
        return replace(self, values=np.where(suspect, np.nan, self.values), wanted=wanted, suspect=suspect)


class Stream:
    """A configuration, compiled. It never changes. Raises FrameError if its data frames cannot exist.

    Args:
        pass_codes: values of STAT bits 15-14 whose blocks pass as they came; or, by PMU, `passed` of other streams.

    Attributes:
        channels: the columns of its sample vectors, in the order of `c37118.Samples.values`.
        schedule: its slots; a DATA_RATE or TIME_BASE of zero counts as one.
        passed: (pmus,) the codes that pass, as `stat_policy.is_replaced` takes them.
    """

    def __init__(self, frame: ConfigFrame, pass_codes: frozenset[int] | Words = frozenset()) -> None:
        self.frame = frame
        self.config = frame.config
        self.layout = Layout(frame.config)
        self.schedule = Schedule(self.config.time_base or 1, self.config.data_rate or 1)
        pmus = self.config.pmus
        channels = Channels.of_pmus(
            ["".join("VI"[phasor.is_current] for phasor in pmu.phasors) for pmu in pmus],
            rate=self.schedule.rate,
            nominal_hz=pmus[0].nominal_hz if pmus else 60,
        )
        self.channels = replace(channels, labels=[label for pmu in pmus for label in labels_of(pmu)])
        if isinstance(pass_codes, frozenset):
            codes = stat_policy.passed_codes(pass_codes)
            pass_codes = np.array([codes | OVERFLOWS_PASS * may_overflow(pmu) for pmu in pmus], np.uint16)
        self.passed = pass_codes
        self._passes_codes = bool(pass_codes.any())

    @cached_property
    def names(self) -> list[str]:
        """A name per channel; the halves of a phasor share one."""
        phasors = [phasor.name for pmu in self.config.pmus for phasor in pmu.phasors]
        return 2 * phasors + ["FREQ"] * len(self.config.pmus) + ["DFREQ"] * len(self.config.pmus)

    @cached_property
    def identities(self) -> list[Hashable]:
        """What makes a channel the same channel in another configuration.

        One whose correction changes is a new channel, so that no model or detector sees the step.
        """
        phasors = [made for pmu in self.config.pmus for made in makings(pmu)]
        corrections = 2 * phasors + [None] * 2 * len(self.config.pmus)
        seen: Counter[Hashable] = Counter()
        identities: list[Hashable] = []
        for name, kind, pmu in zip(self.names, self.channels.kind.tolist(), self.channels.pmu.tolist(), strict=True):
            key = self.config.pmus[pmu].idcode, name, kind
            seen[key] += 1
            identities.append((key, seen[key], corrections[len(identities)]))
        return identities

    @cached_property
    def encoding(self) -> Hashable:
        """Equal for two streams if the same blocks decode to the same values in both, at the same rate."""
        blocks = []
        for pmu in self.config.pmus:
            scaled = Format.FLOAT_PHASORS not in pmu.format
            phasors = [(p.is_current, scaled and repr((p.scale, p.angle_offset_rad))) for p in pmu.phasors]
            blocks.append((pmu.format, pmu.nominal_hz, *phasors, len(pmu.analogs), len(pmu.digitals)))
        return self.config.data_rate, *blocks

    @cached_property
    def signature(self) -> int:
        """Equal for two streams if their blocks can stand for each other: the encoding and the channels agree."""
        return hash((self.encoding, *self.identities))

    @cached_property
    def quick_check(self) -> QuickCheck:
        shared = _quick_checks.get(self.encoding)
        if shared is None:
            shared = _quick_checks[self.encoding] = QuickCheck(self.config)
        return shared

    @cached_property
    def blank(self) -> bytes:
        """A frame in which every block is absent."""
        analogs = np.full(sum(len(pmu.analogs) for pmu in self.config.pmus), np.nan)
        values = np.full(len(self.channels), np.nan)
        return self.layout.encode(self.frame.idcode, 0, 0, ABSENT_STAT, values, analogs=analogs)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self.layout)

    @cached_property
    def other_half(self) -> Ints:
        """(channels,) the other half of each phasor. FREQ and DFREQ are their own."""
        partner = self.channels.partner
        return np.where(partner < 0, np.arange(len(partner)), partner)

    @cached_property
    def pmu_of_analog(self) -> Ints:
        """(analogs,) the block that each is in."""
        return np.repeat(np.arange(len(self.config.pmus)), [len(pmu.analogs) for pmu in self.config.pmus])

    def slot_of(self, raw: bytes) -> int:
        return self.schedule.slot(*time_of(raw)[:2])

    def blocks_with(self, columns: Ints | Mask) -> Mask:
        """(pmus,) which blocks these channels are in."""
        blocks = np.zeros(len(self.passed), bool)
        blocks[self.channels.pmu[columns]] = True
        return blocks

    def is_synced(self, raw: bytes) -> bool:
        """Whether a frame's clock claims to be locked."""
        return not (time_quality_of(raw) & CLOCK_CODE == CLOCK_CODE or self.quick_check.has_lost_sync(raw))

    def read(self, raw: bytes) -> Reading:
        """Decode a data frame, and decide which of its values need replacing."""
        stat, values, _ = self.layout.decode(raw)
        wanted, flagged, unsynced, absent = self._judge(stat, values)
        return Reading(raw, stat, values, wanted, flagged, unsynced, absent is not None)

    def read_all(self, frames: Sequence[bytes]) -> list[Reading]:
        """The same as `read` on each, in one pass."""
        if len(frames) == 1:
            return [self.read(frames[0])]
        stat, values, _ = self.layout.decode_many(frames)
        wanted, flagged, unsynced, absent = (_rows(mask, len(frames)) for mask in self._judge(stat, values))
        incomplete = [row is not None for row in absent]
        return list(map(Reading, frames, stat, values, wanted, flagged, unsynced, incomplete))

    def read_many(self, frames: Sequence[bytes]) -> tuple[Words, Floats]:
        """STAT (frames, pmus) and values (frames, channels), NaN wherever they are not to be trusted."""
        stat, values, _ = self.layout.decode_many(frames)
        self._judge(stat, values)
        return stat, values

    def _judge(self, stat: Words, values: Floats) -> _Faults:
        """Find what is wrong in one frame or in rows of them, and put NaN in the values that are not to be trusted.

        Blocks with a code that is passed are neither replaced nor learnt from.
        """
        pmu = self.channels.pmu
        wanted = unsynced = absent = None
        expected = values.size  # how many should be finite
        if np.count_nonzero(sync_bits := stat & _SYNC_LOST):
            unsynced = (sync_bits != 0).take(pmu, -1)
        if (flagged := _unless_empty(stat_policy.is_flagged(stat))) is not None:
            wanted = flagged.take(pmu, -1)
            np.putmask(values, wanted, np.nan)
            expected -= int(np.count_nonzero(wanted))
        finite = np.isfinite(values)
        if np.count_nonzero(finite) < expected:
            absent = ~(finite & finite.take(self.other_half, -1))
            np.putmask(values, absent, np.nan)
            if wanted is not None:
                absent &= ~wanted
        if flagged is not None and self._passes_codes:
            flagged = _unless_empty(stat_policy.is_replaced(stat, self.passed))
            wanted = None if flagged is None else flagged.take(pmu, -1)
        if absent is not None:
            wanted = absent if wanted is None else wanted | absent
        return wanted, flagged, unsynced, absent


def labels_of(pmu: PmuConfig, cfg3: PmuConfig | None = None) -> list[Label]:
    """A CFG-2's phasors all read as positive sequence, so types count only where one is a phase."""
    full = (cfg3 or pmu).phasors
    has_types = any(phasor.component in PHASES for phasor in full)
    return [Label(str(phasor.name), phasor.is_current, phasor.component if has_types else None) for phasor in full]


def _unless_empty(mask: Mask) -> Mask | None:
    return mask if np.count_nonzero(mask) else None


def _rows(mask: Mask | None, count: int) -> list[Mask | None]:
    """The rows of a mask, with None for those that are all false."""
    if mask is None:
        return [None] * count
    any_set: list[bool] = np.logical_or.reduce(mask, axis=1).tolist()
    return [row if is_set else None for row, is_set in zip(mask, any_set, strict=True)]
