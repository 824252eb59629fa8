"""What a command did with each stream, and the words for it."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from pdc_filter.archive.content import Catalog
from pdc_filter.conditioning.notices import Detection, Late, Notice, Remark, Stray
from pdc_filter.recovery.channels import Floats, Ints, Mask

_GAPS_LISTED = 10
_REMARKS_LISTED = 10
_NOT_OPEN = np.iinfo(np.int64).min


class EmptyGap(NamedTuple):
    """A stretch in which some PMUs lack values even after repair. `start_s` is Unix time."""

    length_s: float
    start_s: float
    stations: tuple[str, ...]


@dataclass
class Outcome:
    """One stream's counts.

    Attributes:
        frames: the data frames or rows that were read.
        lost, rebuilt: slots that the input lacks, and those of them that the output has.
        estimated, unfilled: blocks that needed repair, and got estimates or still lack values.
        left_out: frames that are not in the output, by cause.
        detections: episodes of suspect data and grid events, by cause.
        gap_count, longest_gaps: the gaps that were left empty, where they are followed.
    """

    name: str
    frames: int = 0
    lost: int = 0
    rebuilt: int = 0
    estimated: int = 0
    unfilled: int = 0
    left_out: Counter[str] = field(default_factory=Counter)
    detections: Counter[str] = field(default_factory=Counter)
    remarks: Counter[str] = field(default_factory=Counter)
    gap_count: int = 0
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

    def note_duplicates(self, count: int) -> None:
        self.left_out += Counter({"it repeats another": count})

    def lines(self) -> Iterator[str]:
        yield f"{self.name}: {self.frames:,} frames read, {self.lost:,} lost, {self.rebuilt:,} rebuilt"
        yield f"  blocks: {self.estimated:,} with estimates, {self.unfilled:,} left without"
        yield from (f"  frames left out: {count:,} ({cause})" for cause, count in self.left_out.most_common())
        if self.detections:
            yield "  detected: " + ", ".join(f"{cause} {count:,}" for cause, count in self.detections.most_common())
        yield from (f"  {text}" + f" ({count:,} times)" * (count > 1) for text, count in self.remarks.items())
        if self.gap_count:
            yield f"  gaps left empty: {self.gap_count:,}" + "; the longest are" * (self.gap_count > _GAPS_LISTED)
        for length_s, start_s, stations in sorted(self.longest_gaps, key=lambda gap: gap.start_s):
            others = f" and {len(stations) - 1} more" if stations[1:] else ""
            start = datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=round(start_s * 1000))
            yield f"    {f'{start:%Y-%m-%d %H:%M:%S.%f}'[:-3]} UTC, {length_s:,.3f} s: {stations[0]}{others}"


class Tallier:
    """Counts repaired arrays into an outcome. A channel that has never had a value is not missed.

    `previous` is the slot before the first that belongs to this stream, if a neighbouring file shows it.
    """

    def __init__(self, outcome: Outcome, catalog: Catalog, previous: int | None = None) -> None:
        self._outcome, self._catalog, self._previous = outcome, catalog, previous
        self._seen = np.zeros(len(catalog.channels), bool)
        self._opened = np.full(len(catalog.pmu_names), _NOT_OPEN)  # the slot at which each PMU's open gap began
        self._zero_s = 0.0  # the time of slot 0, by the newest frames

    def add(self, slots: Ints, times_s: Floats, received: Mask, estimated: Mask, missing: Mask) -> None:
        """`slots`, `times_s` and `received` are (rows,), and the other masks (rows, channels). Slots increase."""
        outcome, per_pmu = self._outcome, self._catalog.any_per_pmu
        skipped = np.diff(slots, prepend=slots[0] - 1 if self._previous is None else self._previous) - 1
        self._previous, self._zero_s = int(slots[-1]), times_s[-1] - slots[-1] / self._catalog.channels.rate
        self._seen |= ~missing.all(axis=0)
        lacking = per_pmu(missing & self._seen) | ~per_pmu(~missing)
        outcome.lost += int(skipped.sum()) + int(np.count_nonzero(~received))
        outcome.rebuilt += int(np.count_nonzero(~received & estimated.any(axis=1)))
        outcome.estimated += int(np.count_nonzero(per_pmu(estimated)))
        outcome.unfilled += int(np.count_nonzero(lacking)) + int(skipped.sum()) * lacking.shape[1]
        holes = np.flatnonzero(skipped)  # each becomes one row, however long it is
        self._follow(np.insert(slots, holes, (slots - skipped)[holes]), np.insert(lacking, holes, True, axis=0))

    def finish(self) -> None:
        if self._previous is not None:
            self._follow(np.array([self._previous + 1]), np.zeros((1, len(self._opened)), bool))

    def _follow(self, slots: Ints, lacking: Mask) -> None:
        changes = np.diff(lacking, axis=0, prepend=(self._opened != _NOT_OPEN)[None])
        for row in np.flatnonzero(changes.any(axis=1)):
            closing = changes[row] & ~lacking[row]
            for start in np.unique(self._opened[closing]).tolist():
                self._record(start, int(slots[row]), np.flatnonzero(closing & (self._opened == start)).tolist())
            self._opened[changes[row]] = np.where(closing, _NOT_OPEN, slots[row])[changes[row]]

    def _record(self, start: int, stop: int, pmus: Sequence[int]) -> None:
        rate, outcome = self._catalog.channels.rate, self._outcome
        stations = tuple(self._catalog.pmu_names[pmu] for pmu in pmus)
        gap = EmptyGap((stop - start) / rate, float(self._zero_s + start / rate), stations)
        outcome.gap_count += 1
        outcome.longest_gaps = heapq.nlargest(_GAPS_LISTED, [*outcome.longest_gaps, gap])


@dataclass
class Summary:
    """What was done for one output."""

    outcomes: list[Outcome] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def new_outcome(self, name: str) -> Outcome:
        self.outcomes.append(Outcome(name))
        return self.outcomes[-1]
