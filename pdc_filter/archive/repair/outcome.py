"""What a command did with each stream, and the words for it."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.archive.content import Catalog, Completeness
from pdc_filter.conditioning.notices import Detection, Late, Notice, Remark, Stray
from pdc_filter.recovery.channels import Floats, Ints, Mask

GAPS_KEPT = 1000  # for a report
_GAPS_LISTED = 10
_REMARKS_LISTED = 10


class Reason(IntEnum):
    """Why a block was left without values."""

    NONE = 0
    TOO_LONG = 1
    PAST_LIMIT = 2
    NEVER_MEASURED = 3
    PASSED = 4
    NOTHING_HELD = 5
    UNVOUCHED = 6

    @property
    def words(self) -> str:
        return _REASON_WORDS[self]


_REASON_WORDS = {
    Reason.TOO_LONG: "longer than --max-gap",
    Reason.PAST_LIMIT: "past --max-gap or --max-tve, or before the first measurement",
    Reason.UNVOUCHED: "longer than --max-outage, or past --max-tve",
    Reason.NEVER_MEASURED: "no measurement to estimate from",
    Reason.PASSED: "passed as it came, by --pass-code",
    Reason.NOTHING_HELD: "no earlier usable block to hold analogs and digitals from",
}


def reasons_for(passed: Mask, refused: Mask) -> NDArray[np.int8]:
    """The `Reason` of each block that was `passed`, or whose estimates the STAT policy `refused`."""
    reasons = refused * np.int8(Reason.NOTHING_HELD)
    reasons[passed] = Reason.PASSED
    return reasons


class EmptyGap(NamedTuple):
    """A stretch in which some PMUs lack values even after repair. `start_s` is Unix time."""

    length_s: float
    start_s: float
    stations: tuple[str, ...]
    reason: Reason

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
        left_out: frames that are not in the output, by cause.
        detections: episodes of suspect data and grid events, by cause.
        empty_gaps, empty_blocks: by reason, the gaps that were left empty, PMU by PMU, and the blocks in them.
        longest_gaps: the longest of those, as a heap. `condition` follows gaps only in rows.
    """

    name: str
    frames: int = 0
    lost: int = 0
    rebuilt: int = 0
    partly_rebuilt: int = 0
    estimated: int = 0
    unfilled: int = 0
    partly_filled: int = 0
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
        yield from (f"  frames left out: {count:,} ({cause})" for cause, count in self.left_out.most_common())
        if self.detections:
            yield "  detected: " + ", ".join(f"{cause} {count:,}" for cause, count in self.detections.most_common())
        yield from (f"  {text}" + f" ({count:,} times)" * (count > 1) for text, count in self.remarks.items())
        for reason, count in self.empty_gaps.most_common():
            yield f"  gaps left empty, PMU by PMU: {count:,} ({reason.words})"
        listed = heapq.nlargest(_GAPS_LISTED, self.longest_gaps)
        for gap in sorted(listed, key=lambda gap: gap.start_s):
            yield f"    {gap.start}, {gap.length_s:,.3f} s: {gap.who}"
        if unlisted := self.empty_gaps.total() - sum(len(gap.stations) for gap in listed):
            yield f"    and {unlisted:,} that are no longer than these"


class Tallier:
    """Counts repaired arrays into an outcome.

    Args:
        previous: the slot before the first that belongs to this stream, if a neighbouring file shows it.
        usual_reason: that of a gap for which nothing else accounts.
    """

    def __init__(
        self, outcome: Outcome, catalog: Catalog, previous: int | None = None, usual_reason: Reason = Reason.TOO_LONG
    ) -> None:
        self._outcome = outcome
        self._catalog = catalog
        self._previous = previous
        self._usual_reason = usual_reason
        self._completeness = Completeness(catalog)
        self._has_measured = np.zeros(len(catalog.pmu_names), bool)
        self._reasons = np.zeros(len(catalog.pmu_names), np.int8)  # of each PMU's open gap
        self._opened = np.zeros(len(catalog.pmu_names), np.int64)  # the slot at which that began
        self._zero_s = 0.0  # the time of slot 0, by the newest frames

    def add(
        self, slots: Ints, times_s: Floats, received: Mask, estimated: Mask, missing: Mask, why: NDArray[np.int8]
    ) -> None:
        """`slots`, `times_s` and `received` are (rows,), and the other masks (rows, channels). Slots increase.

        `why` is (rows, pmus): from `reasons_for`.
        """
        outcome = self._outcome
        skipped = np.diff(slots, prepend=slots[0] - 1 if self._previous is None else self._previous) - 1
        self._previous = int(slots[-1])
        self._zero_s = times_s[-1] - slots[-1] / self._catalog.channels.rate
        self._has_measured[self._catalog.channels.pmu[~missing.all(axis=0)]] = True
        lacking, touched = self._completeness.lacking(missing), self._catalog.any_per_pmu(estimated)

        is_made = ~received & touched.any(axis=1)
        is_partial = (lacking & self._has_measured).any(axis=1)
        outcome.lost += int(skipped.sum()) + int(np.count_nonzero(~received))
        outcome.rebuilt += int(np.count_nonzero(is_made & ~is_partial))
        outcome.partly_rebuilt += int(np.count_nonzero(is_made & is_partial))
        outcome.estimated += int(np.count_nonzero(touched & ~lacking))
        outcome.partly_filled += int(np.count_nonzero(touched & lacking))
        outcome.unfilled += int(np.count_nonzero(lacking)) + int(skipped.sum()) * lacking.shape[1]

        reasons = lacking * np.int8(self._usual_reason)
        np.copyto(reasons, why, where=lacking & (why != Reason.NONE))
        holes = np.flatnonzero(skipped)  # each becomes one row, however long it is
        starts = np.insert(slots, holes, (slots - skipped)[holes])
        self._follow(starts, np.insert(reasons, holes, self._usual_reason, axis=0))

    def finish(self) -> None:
        if self._previous is not None:
            self._reasons[~self._has_measured & (self._reasons == self._usual_reason)] = Reason.NEVER_MEASURED
            self._follow(np.array([self._previous + 1]), np.zeros((1, len(self._opened)), np.int8))

    def _follow(self, slots: Ints, reasons: NDArray[np.int8]) -> None:
        changes = np.diff(reasons, axis=0, prepend=self._reasons[None]) != 0
        for row in np.flatnonzero(changes.any(axis=1)):
            alike: dict[tuple[int, int], list[int]] = {}
            for pmu in np.flatnonzero(changes[row] & (self._reasons != Reason.NONE)).tolist():
                alike.setdefault((int(self._opened[pmu]), int(self._reasons[pmu])), []).append(pmu)
            for (start, reason), pmus in alike.items():
                self._record(start, int(slots[row]), pmus, Reason(reason))
            self._opened[changes[row]] = slots[row]
            self._reasons[:] = reasons[row]

    def _record(self, start: int, stop: int, pmus: Sequence[int], reason: Reason) -> None:
        rate, outcome = self._catalog.channels.rate, self._outcome
        stations = tuple(self._catalog.pmu_names[pmu] for pmu in pmus)
        gap = EmptyGap((stop - start) / rate, float(self._zero_s + start / rate), stations, reason)
        outcome.empty_gaps[reason] += len(pmus)
        outcome.empty_blocks[reason] += len(pmus) * (stop - start)
        heapq.heappush(outcome.longest_gaps, gap)
        if len(outcome.longest_gaps) > GAPS_KEPT:
            heapq.heappop(outcome.longest_gaps)


@dataclass
class Summary:
    """What was done for one output."""

    outcomes: list[Outcome] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def new_outcome(self, name: str) -> Outcome:
        self.outcomes.append(Outcome(name))
        return self.outcomes[-1]
