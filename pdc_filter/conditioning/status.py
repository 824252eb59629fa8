"""The engine's counts. They only grow, except that arrays per PMU restart when the PMUs change."""

from dataclasses import astuple, dataclass, field
from typing import NamedTuple

import numpy as np

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Gap
from pdc_filter.recovery.channels import Floats, Ints, Mask


def _no_counts() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(slots=True)
class SourceCounts:
    """`flagged` counts blocks; `epochs` counts leap seconds and clock jumps; the rest count frames."""

    frames: int = 0
    flagged: int = 0
    duplicates: int = 0
    strays: int = 0
    epochs: int = 0

    def __add__(self, other: "SourceCounts") -> "SourceCounts":
        return SourceCounts(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


@dataclass(slots=True)
class Tally:
    """What one output did with one source. Each block of each slot is passed, estimated or given up.

    Attributes:
        slots: slots that have been due, sent or not.
        lost: slots for which no frame had come.
        rebuilt: lost slots that were sent with estimates.
        late: frames that came after their slot had been dealt with.
        passed: blocks that needed no repair.
        estimated, given_up: blocks that needed repair and got estimates, or got none.
        pmu_slots: slots that the two arrays cover.
        pmu_estimated, pmu_given_up: (pmus,) the same by block of the source.
        carried: the blocks of the source that the output carries.
    """

    slots: int = 0
    lost: int = 0
    rebuilt: int = 0
    late: int = 0
    estimated: int = 0
    given_up: int = 0
    passed: int = 0
    pmu_slots: int = 0
    pmu_estimated: Ints = field(default_factory=_no_counts)
    pmu_given_up: Ints = field(default_factory=_no_counts)
    carried: tuple[int, ...] = ()


@dataclass(slots=True)
class Accounts:
    """All that has been counted under one output's name, whatever reloads have done to that output.

    Attributes:
        frames: data frames sent.
        tallies: by source name, with the sources that it no longer has.
    """

    frames: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)


class StandIn(NamedTuple):
    """A PMU is being estimated from others. Its `witnesses` pair source names with block numbers."""

    bound_tve: float
    witnesses: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class SourceStatus:
    """`stream` is None until the configuration is known.

    Attributes:
        silent_s: time since the last frame, or None before the first.
        newest_time_s: Unix time of the newest frame, by its own timestamp.
        rank: retained rank of the model that this source shares with others at its rate.
        recent_error: (pmus,) recent one-step prediction error in percent TVE, NaN if unknown.
        suspect: (pmus,) which have sent suspect values in the last second, that were not replaced.
        stand_ins: by block number.
    """

    name: str
    stream: Stream | None
    counts: SourceCounts
    silent_s: float | None
    newest_time_s: float | None
    rank: int
    recent_error: Floats
    suspect: Mask = field(default_factory=lambda: np.zeros(0, bool))
    stand_ins: dict[int, StandIn] = field(default_factory=dict)


class Delay(NamedTuple):
    """How far a source is behind the quickest of an output."""

    source: str
    seconds: float


@dataclass(frozen=True)
class OutputStatus:
    """`tallies` is by source name.

    Attributes:
        problem: why the output sends nothing, if it cannot.
        delay: the source that it steadily waits for longest, if that is notable.
        too_late: the sources whose measurements all come too late for it.
        left_out: the sources whose configurations do not fit it.
        by_arrival: the sources whose blocks it places by arrival.
    """

    name: str
    frames: int
    tallies: dict[str, Tally]
    problem: str | None
    delay: Delay | None = None
    too_late: tuple[Delay, ...] = ()
    left_out: tuple[str, ...] = ()
    by_arrival: tuple[str, ...] = ()


@dataclass(frozen=True)
class Status:
    """`sources` and `outputs` are those of the present plan.

    Attributes:
        estimator_failures: the times that a simpler estimate stood in.
        open_gaps: those that have not ended yet.
        accounts: by name, of every output that any plan has had.
        former_sources: by name, the counts of the sources that plans have removed.
    """

    sources: dict[str, SourceStatus]
    outputs: dict[str, OutputStatus]
    estimator_failures: int
    open_gaps: tuple[Gap, ...] = ()
    accounts: dict[str, Accounts] = field(default_factory=dict)
    former_sources: dict[str, SourceCounts] = field(default_factory=dict)
