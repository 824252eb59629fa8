"""What a command did with each stream, and the words for it."""

import heapq
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import Enum
from typing import NamedTuple

from pdc_filter.conditioning.notices import Detection, Late, Notice, Remark, Stray

GAPS_KEPT = 1000  # for a report
_GAPS_LISTED = 10
_REMARKS_LISTED = 10


class Reason(Enum):
    """Why a gap was left empty. The value is the words for it."""

    PASSED = "passed as it came, by --pass-code"
    NEVER_MEASURED = "no measurement to estimate from"
    TOO_EARLY = "before the PMU's first usable block"
    NOTHING_HELD = "no earlier usable block to hold analogs and digitals from"
    NO_ESTIMATE = "no recent measurement to estimate from"
    PAST_MAX_GAP = "longer than --max-gap"
    PAST_MAX_OUTAGE = "longer than --max-outage"
    UNVOUCHED = "no estimate stayed within --max-tve"


class EmptyGap(NamedTuple):
    """A stretch in which some PMUs lack values even after repair. `start_s` is Unix time."""

    length_s: float
    start_s: float
    stations: tuple[str, ...]
    reason: str

    @property
    def start(self) -> str:
        start = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=round(self.start_s * 1000))
        return f"{start:%Y-%m-%d %H:%M:%S.%f}"[:-3] + " UTC"

    @property
    def who(self) -> str:
        return self.stations[0] + f" and {len(self.stations) - 1} more" * (len(self.stations) > 1)


@dataclass
class Outcome:
    """One stream's counts.

    Attributes:
        frames: the data frames or rows that were read.
        lost, rebuilt: slots that the input lacks, and those of them that the output has in full.
        partly_rebuilt: those that it has with some values still empty.
        estimated, unfilled: blocks that needed repair, and were made whole or still lack values.
        partly_filled: those of `unfilled` that got some estimates.
        denoised: blocks that needed no repair, and whose values were replaced all the same.
        left_out: frames that are not in the output, by cause.
        detections: episodes of suspect data and grid events, by cause.
        empty_gaps, empty_blocks: by reason, the gaps that were left empty, PMU by PMU, and the blocks in them.
        longest_gaps: the longest of those, as a heap.
    """

    name: str
    frames: int = 0
    lost: int = 0
    rebuilt: int = 0
    partly_rebuilt: int = 0
    estimated: int = 0
    unfilled: int = 0
    partly_filled: int = 0
    denoised: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    detections: Counter[str] = field(default_factory=Counter)
    remarks: Counter[str] = field(default_factory=Counter)
    empty_gaps: Counter[Reason] = field(default_factory=Counter)
    empty_blocks: Counter[Reason] = field(default_factory=Counter)
    longest_gaps: list[EmptyGap] = field(default_factory=list)

    def note(self, notice: Notice) -> None:
        if isinstance(notice, Stray):
            self.left_out[notice.cause] += 1
        elif isinstance(notice, Late) and not notice.forwarded:
            self.left_out["it came after its slot had left"] += 1
        elif isinstance(notice, Detection):
            self.detections[notice.cause] += 1
        elif isinstance(notice, Remark):
            is_listed = notice.message in self.remarks or len(self.remarks) < _REMARKS_LISTED
            self.remarks[notice.message if is_listed else "further remarks"] += 1

    def note_wild(self) -> None:
        self.frames += 1
        self.left_out["its timestamp is far from those that follow"] += 1

    def note_duplicates(self, count: int) -> None:
        self.left_out += Counter({"it repeats another": count})

    def lines(self) -> Iterator[str]:
        frames = f"{self.name}: {self.frames:,} frames read, {self.lost:,} lost, {self.rebuilt:,} rebuilt"
        yield frames + f", {self.partly_rebuilt:,} rebuilt only in part" * bool(self.partly_rebuilt)
        blocks = f"  blocks: {self.estimated:,} with estimates, {self.unfilled:,} left without"
        yield blocks + f" ({self.partly_filled:,} of them filled in part)" * bool(self.partly_filled)
        yield from [f"  blocks that were only denoised: {self.denoised:,}"] * bool(self.denoised)
        yield from (f"  frames left out: {count:,} ({cause})" for cause, count in self.left_out.most_common())
        if self.detections:
            yield "  detected: " + ", ".join(f"{cause} {count:,}" for cause, count in self.detections.most_common())
        yield from (f"  {text}" + f" ({count:,} times)" * (count > 1) for text, count in self.remarks.items())
        for reason, count in self.empty_gaps.most_common():
            yield f"  gaps left empty, PMU by PMU: {count:,} ({reason.value})"
        listed = heapq.nlargest(_GAPS_LISTED, self.longest_gaps)
        for gap in sorted(listed, key=lambda gap: gap.start_s):
            yield f"    {gap.start}, {gap.length_s:,.3f} s: {gap.who}"
        if unlisted := self.empty_gaps.total() - sum(len(gap.stations) for gap in listed):
            yield f"    and {unlisted:,} that are no longer than these"


@dataclass
class Summary:
    """What was done for one output."""

    outcomes: list[Outcome] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def new_outcome(self, name: str) -> Outcome:
        self.outcomes.append(Outcome(name))
        return self.outcomes[-1]
