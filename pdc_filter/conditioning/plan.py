"""What the engine is asked to do: its sources, its outputs and how it estimates. Defaults live here."""

import math
from dataclasses import dataclass
from typing import Literal

from c37118 import PmuConfig

TCP_WAIT_MS = 1000.0  # outlasts a retransmission
UDP_WAIT_MS = 100.0  # outlasts reordering
DEFAULT_WAITS = {  # in words, by whether the link keeps order
    True: f"{TCP_WAIT_MS:g} ms after another source on TCP",
    False: f"{UDP_WAIT_MS:g} ms on UDP",
}
MAX_DELAY_MS = 10_000.0  # with no wait set; an upstream PDC may lag by 3 s or more
LEAST_MAX_DELAY_MS = 1000.0  # with a wait set; any ordinary route is quicker
MAX_GAP_S = 2.0
START_UP_WAIT_S = 5.0  # how long a concentrated output waits for its sources' configurations
FULL_SCALE_V = 800_000.0  # of a float that becomes an integer: above a 765 kV grid, even line to line
FULL_SCALE_A = 20_000.0  # above any load current, though not every fault
FILTER_DELAY_FRAMES = 5  # half of the anti-alias filter's window, in frames of its output
MOST_FILTERED_SLOTS = 120  # to each frame of the output; the window is kept in memory


@dataclass(frozen=True)
class RepairPlan:
    """How estimates are made.

    Attributes:
        max_gap_s: how long after its last measurement a channel is filled, whatever the bound.
        max_tve: stop filling where the 95% bound passes this many percent.
        max_outage_s: how long a lost PMU is stood in for, from the live ones, while its bound is within `max_tve`.
        groups: PMU IDCODEs that are modelled together; the rest are grouped automatically.
        causal: an estimate never uses a later slot, even one that has arrived.
    """

    method: str = "osvt"
    max_gap_s: float = MAX_GAP_S
    max_tve: float | None = None
    replace_suspect: bool = False
    groups: tuple[tuple[int, ...], ...] = ()
    rows: int | None = None
    window: int | None = None
    single_channel: bool = False
    causal: bool = False
    max_outage_s: float = 0.0

    @property
    def reach_s(self) -> float:
        """How long after its last measurement a channel can have an estimate at all."""
        return max(self.max_gap_s, self.max_outage_s)


@dataclass(frozen=True)
class LinkPlan:
    """One path by which a source's frames arrive. `ordered` is true where data comes over TCP."""

    name: str
    ordered: bool = True


@dataclass(frozen=True)
class PmuCorrection:
    """What the user wants put right in one PMU of a source. `corrections.resolving` says how the names are read.

    Attributes:
        idcode, block: which PMU: its IDCODE as it arrives, its place in the stream from 1, or both.
        retype: patterns, each with "voltage" or "current".
        scale, rotate_deg: patterns, each with its factor or angle. The last that fits a phasor counts.
        phases, pairs: three-phase sets, and pairs of a voltage and a current, where the names do not say.
    """

    idcode: int | None = None
    block: int | None = None
    new_idcode: int | None = None
    station: str | None = None
    rename: tuple[tuple[str, str], ...] = ()
    retype: tuple[tuple[str, str], ...] = ()
    swap: tuple[tuple[str, ...], ...] = ()
    scale: tuple[tuple[str, float], ...] = ()
    rotate_deg: tuple[tuple[str, float], ...] = ()
    angles_in_degrees: bool = False
    phases: tuple[tuple[str, ...], ...] = ()
    pairs: tuple[tuple[str, ...], ...] = ()

    @property
    def subject(self) -> str:
        parts = [f"block {self.block}"] * (self.block is not None) + [f"IDCODE {self.idcode}"] * (
            self.idcode is not None
        )
        return ", ".join(parts)


@dataclass(frozen=True)
class SourceCorrections:
    """One source's tables, for a recording. Its `links` are each an address and a stream IDCODE, if it has any."""

    name: str
    links: tuple[tuple[str, int | None], ...]
    tables: tuple[PmuCorrection, ...]


@dataclass(frozen=True)
class SourcePlan:
    """One stream. Links after the first are its redundant twins; link names are unique in a plan.

    Attributes:
        pass_codes: values of STAT bits 15-14 whose blocks pass as they came.
        timed: arrival times mean something. Without them, the stream's own timestamps are the clock.
        recorded: it comes from a file, where the start of every forward hole is filled.
        idcode: the stream IDCODE in its first link's address, if that has one.
    """

    name: str
    links: tuple[LinkPlan, ...]
    pass_codes: frozenset[int] = frozenset()
    timed: bool = True
    recorded: bool = False
    idcode: int | None = None
    corrections: tuple[PmuCorrection, ...] = ()


@dataclass(frozen=True)
class ConversionPlan:
    """What is done to an output's finished frames. None leaves each block as its source has it.

    Attributes:
        channels: patterns for the phasors, analogs and digital words to carry, as `choice` reads them.
        full_scale: such patterns, each with the largest value that an integer must hold. The last that fits counts.
        bounds: add each block's error bound as an analog.
        anti_alias: reach the output's `rate` through a filter.
        derive: any of "positive", "negative", "zero" and "power".
        mark_corrections: set STAT bit 9 on every block that has a corrected or a derived value.
        cfg3: for what is derived, each block that has a CFG-3: its source, its CFG-2 and that.
    """

    format: Literal["float", "integer"] | None = None
    coordinates: Literal["polar", "rectangular"] | None = None
    channels: tuple[str, ...] | None = None
    full_scale: tuple[tuple[str, float], ...] = ()
    bounds: bool = False
    anti_alias: bool = False
    derive: tuple[str, ...] = ()
    mark_corrections: bool = False
    cfg3: tuple[tuple[str, PmuConfig, PmuConfig], ...] = ()


@dataclass(frozen=True)
class OutputPlan:
    """One stream out. It mirrors its source if it has one, and no `pmus` or `rate`; otherwise it concentrates.

    Attributes:
        idcode: by default, the one in the first source's address.
        pmus: IDCODEs of the blocks to carry; by default all.
        rate: DATA_RATE, which must divide that of each source it carries; `outputs.layouts` has the default.
        wait_ms: how long past its expected arrival a slot is awaited. `outputs.waits` has the default.
        look_ahead: also hold a frame with flagged values, within the wait, until the far side of its gap
            arrives. By default true when `wait_ms` is above the TCP default.
        forward_late: send a measurement even after its substitute has left.
        estimate_code: STAT bits 15-14 of a block with estimates.
        lists_slots: a mirror gives notice of each `Slot` and repairs nothing, for a caller that looks ahead.
        max_delay_ms: the most steady delay, beyond the quickest link's, that it takes on. See `longest_delay_s`.
        takes_records: its sink is a `RecordSink`, which is told what was estimated in each frame.
        is_wide: no consumer takes its frames as C37.118, so they may be of any size.
    """

    name: str
    sources: tuple[str, ...]
    idcode: int | None = None
    pmus: tuple[int, ...] | None = None
    rate: int | None = None
    wait_ms: float | None = None
    look_ahead: bool | None = None
    forward_late: bool = False
    estimate_code: int = 0
    lists_slots: bool = False
    conversion: ConversionPlan | None = None
    max_delay_ms: float | None = None
    takes_records: bool = False
    is_wide: bool = False

    @property
    def mirrors(self) -> bool:
        return len(self.sources) == 1 and self.pmus is None and self.rate is None

    @property
    def filters(self) -> bool:
        """Whether its slots are walked at its sources' rate, and brought down to `rate` afterwards."""
        return self.conversion is not None and self.conversion.anti_alias

    @property
    def longest_delay_s(self) -> float:
        """`max_delay_ms` or its default. A consumer that has asked for a short wait does not want a long delay."""
        if self.max_delay_ms is not None:
            return self.max_delay_ms / 1000
        if self.wait_ms is None:
            return MAX_DELAY_MS / 1000
        return max(self.wait_ms, LEAST_MAX_DELAY_MS) / 1000

    @property
    def longest_hold_s(self) -> float:
        """How long after the quickest link has delivered a slot that slot may still be held for another link."""
        wait_ms = TCP_WAIT_MS if self.wait_ms is None else self.wait_ms
        return self.longest_delay_s + wait_ms / 1000

    @property
    def looks_ahead(self) -> bool:
        return (self.wait_ms or 0) > TCP_WAIT_MS if self.look_ahead is None else self.look_ahead


@dataclass(frozen=True)
class Plan:
    sources: tuple[SourcePlan, ...]
    outputs: tuple[OutputPlan, ...]
    repair: RepairPlan = RepairPlan()


def slots_in(seconds: float, rate: float) -> int:
    """How many whole slots fit, allowing for the rounding of a decimal such as 0.1."""
    return math.floor(seconds * rate + 1e-6)
