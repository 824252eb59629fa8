"""The last five minutes of every PMU, from the engine's counts sampled once a second.

Amounts are seconds of data, so that PMUs at different rates weigh alike. Where several outputs carry a PMU,
the worst of them counts. A source that has fallen silent counts as missing even while no slot passes.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import Detection
from pdc_filter.conditioning.stat_policy import SYNC_LOST
from pdc_filter.conditioning.status import OutputStatus, SourceStatus, StandIn, Status
from pdc_filter.recovery.channels import Floats, Ints, Mask
from pdc_filter.recovery.detection import Cause

WINDOW_S = 300
BIN_S = 10
RECENT_S = 10  # trouble colours a PMU for this long
_BINS = WINDOW_S // BIN_S
_SILENT_S, _SILENT_PERIODS = 3.0, 3  # past the default wait and a retransmission
_MAX_CATCH_UP_S = 4.0  # a longer burst of slots repeats a silence that has been counted
_DUE, _DAMAGED, _MISSING, _SUSPECT, _UNSYNCED = _AMOUNTS = range(5)


class State(IntEnum):
    """Worst last."""

    NOT_CARRIED = 0
    HEALTHY = 1
    REPAIRED = 2
    UNSYNCED = 3
    BY_ARRIVAL = 4
    SUSPECT = 5
    GAPS = 6
    STOOD_IN = 7
    WAITING = 8
    DOWN = 9


_TROUBLES = (State.DOWN, State.GAPS, State.SUSPECT, State.UNSYNCED, State.REPAIRED)


class Pmu(NamedTuple):
    """A source whose configuration is not known stands as one row without a block."""

    source: str
    block: int | None
    idcode: int | None
    station: str


class Second(NamedTuple):
    """One sample over all PMUs: the shares of data that were estimated and left missing, and the detections."""

    time_s: float
    estimated: float
    missing: float
    suspects: int
    events: int


def patience_s(source: SourceStatus) -> float:
    """How long a source may be silent before it counts as down."""
    if source.stream is None:
        return _SILENT_S
    return max(_SILENT_S, _SILENT_PERIODS / source.stream.channels.rate)


def is_delivering(source: SourceStatus) -> bool:
    return source.stream is not None and source.silent_s is not None and source.silent_s <= patience_s(source)


class Health:
    """Every array has one entry per row of `pmus` on its last axis. `rows` has each source's part of them.

    `stand_ins` is by row.
    """

    def __init__(self) -> None:
        self.pmus: list[Pmu] = []
        self.timeline: deque[Second] = deque(maxlen=WINDOW_S)
        self.error_percent: Floats = np.zeros(0)
        self.stand_ins: dict[int, StandIn] = {}
        self._streams: list[tuple[str, Stream | None]] = []
        self.rows: dict[str, slice] = {}
        self._rate: Floats = np.zeros(0)
        self._sizes: Ints = np.zeros(0, np.int64)
        self._down: Mask = np.zeros(0, bool)
        self._waiting: Mask = np.zeros(0, bool)
        self._carried: Mask = np.zeros(0, bool)
        self._by_arrival: Mask = np.zeros(0, bool)
        self._counts: dict[str, Ints] = {}  # by output: slots, estimated and given up, as last sampled
        self._bins: Floats = np.zeros((_BINS, len(_AMOUNTS), 0))
        self._totals: Floats = np.zeros((len(_AMOUNTS), 0))
        self._marks: NDArray[np.uint8] = np.zeros((_BINS, 0), np.uint8)  # each bin as a character of a strip
        self._samples_since: Floats = np.zeros((len(_AMOUNTS), 0))  # since each kind of amount was last above zero
        self._samples = 0

    def sample(
        self, status: Status, detections: Iterable[Detection], newest: Mapping[str, bytes], time_s: float
    ) -> Iterator[None]:
        """Add one second, in short steps. `newest` has the last data frame of each source."""
        sources = list(status.sources.values())
        if (streams := [(source.name, source.stream) for source in sources]) != self._streams:
            yield from self._rearrange(sources)
            self._streams = streams
        silent = np.repeat([not is_delivering(source) for source in sources], self._sizes).astype(bool)
        yield
        amounts = np.zeros((len(_AMOUNTS), len(self.pmus)))
        self._carried, self._by_arrival = np.zeros((2, len(self.pmus)), bool)
        for output in status.outputs.values():
            carried = self._carried_by(output)
            self._carried |= carried
            for name in self.rows.keys() & output.by_arrival:
                self._by_arrival[self.rows[name]] = True
            amounts[:_SUSPECT] = np.maximum(amounts[:_SUSPECT], self._advance(output) * carried)
            yield
        begun = np.repeat([source.silent_s is not None for source in sources], self._sizes).astype(bool)
        amounts[:_SUSPECT, silent & begun & (amounts[_DUE] == 0)] = 1.0
        nothing_came = (amounts[_MISSING] >= amounts[_DUE]) & (amounts[_DUE] > 0)
        self._down = (silent & begun) | nothing_came | (self._down & self._carried & (amounts[_DUE] == 0))
        self._waiting = ~begun
        self.stand_ins = {self.rows[s.name].start + block: k for s in sources for block, k in s.stand_ins.items()}
        yield from self._note_doubts(sources, newest, amounts)
        causes = []
        for detection in detections:
            causes.append(detection.cause)
            if detection.cause != Cause.EVENT:
                amounts[_SUSPECT, self.rows_of(detection.blocks)] = 1
            yield
        self._add(amounts, time_s, len(causes) - causes.count(Cause.EVENT), causes.count(Cause.EVENT))
        yield
        self.error_percent = np.concatenate([np.zeros(0), *map(self._errors, sources)])

    def rows_of(self, blocks: Iterable[tuple[str, int]]) -> list[int]:
        """The rows of these (source, block), as far as they still exist."""
        places = ((self.rows.get(source), block) for source, block in blocks)
        return [rows.start + block for rows, block in places if rows and block < rows.stop - rows.start]

    def names_of(self, blocks: Iterable[tuple[str, int]]) -> list[str]:
        return [self.pmus[row].station or self.pmus[row].source for row in self.rows_of(blocks)]

    def states(self) -> Ints:
        recent = self._samples_since < RECENT_S
        tests = {
            State.WAITING: self._waiting,
            State.DOWN: self._down,
            State.GAPS: recent[_MISSING],
            State.SUSPECT: recent[_SUSPECT],
            State.BY_ARRIVAL: self._by_arrival,
            State.UNSYNCED: recent[_UNSYNCED],
            State.NOT_CARRIED: ~self._carried,
            State.REPAIRED: recent[_DAMAGED],
        }
        states = np.select(list(tests.values()), list(tests), State.HEALTHY)
        states[list(self.stand_ins)] = State.STOOD_IN
        return states

    def availability(self) -> tuple[Floats, Floats]:
        """Percent of data usable before and after the filter: (2, pmus), then (2,) over all. NaN where none was due."""
        totals, overall = self._totals, self._totals.sum(1)
        with np.errstate(invalid="ignore"):
            each, whole = (100 - 100 * part[_DAMAGED:_SUSPECT] / part[_DUE] for part in (totals, overall))
        return each, whole

    def source_losses(self) -> dict[str, float]:
        """Percent of each source's data that did not come usable. Those of which none was due are left out."""
        starts = [rows.start for rows in self.rows.values()]
        if not starts:
            return {}
        due, damaged = np.add.reduceat(self._totals[:_MISSING], starts, axis=1).tolist()
        return {name: 100 * part / whole for name, part, whole in zip(self.rows, damaged, due, strict=True) if whole}

    def strips(self) -> Iterator[str]:
        """Per PMU, the `State` of each bin as a digit, oldest first; a dot where nothing was due."""
        oldest = (self._samples - 1) // BIN_S + 1
        text = np.roll(self._marks, -oldest, 0).T.tobytes().decode()
        return (text[at : at + _BINS] for at in range(0, len(text), _BINS))

    def _note_doubts(self, sources: list[SourceStatus], newest: Mapping[str, bytes], amounts: Floats) -> Iterator[None]:
        """Mark the data that passes as good though it looks wrong, or though its clock is not locked."""
        for source in sources:
            rows, stream, raw = self.rows[source.name], source.stream, newest.get(source.name, b"")
            if len(source.suspect) == rows.stop - rows.start:
                amounts[_SUSPECT, rows] = source.suspect
            if stream and stream.config.pmus and len(raw) == stream.layout.size:
                amounts[_UNSYNCED, rows] = stream.layout.stat(raw) & SYNC_LOST != 0
            yield

    def sources_with_nothing_usable(self) -> list[str]:
        """Those whose carried PMUs are all out, whether or not frames come."""
        states = self.states()
        starts = [rows.start for rows in self.rows.values()]
        if not starts:
            return []
        is_out = (states == State.DOWN) | (states == State.STOOD_IN)
        out, others = np.add.reduceat([is_out, self._carried & ~is_out], starts, axis=1, dtype=np.int64).tolist()
        return [name for name, some, rest in zip(self.rows, out, others, strict=True) if some and not rest]

    def _carried_by(self, output: OutputStatus) -> Mask:
        rows = [
            own.start + block
            for name, tally in output.tallies.items()
            if (own := self.rows.get(name)) and len(tally.pmu_estimated) == own.stop - own.start
            for block in tally.carried
        ]
        carried = np.zeros(len(self.pmus), bool)
        carried[rows] = True
        return carried

    def _advance(self, output: OutputStatus) -> Floats:
        """(3, pmus) seconds due, damaged and missing at this output since the last sample."""
        slots, estimated, given_up = [], [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for name, rows in self.rows.items():
            tally, size = output.tallies.get(name), rows.stop - rows.start
            fits = tally is not None and len(tally.pmu_estimated) == size
            slots.append(tally.pmu_slots if tally and fits else 0)
            estimated.append(tally.pmu_estimated if tally and fits else np.zeros(size, np.int64))
            given_up.append(tally.pmu_given_up if tally and fits else estimated[-1])
        counts = np.array([np.repeat(slots, self._sizes), np.concatenate(estimated), np.concatenate(given_up)])
        grown = counts - self._counts.get(output.name, 0)
        grown = np.where((grown < 0).any(0), counts, grown)  # the counts restart when the PMUs change
        self._counts[output.name] = counts
        grown[_DAMAGED] += grown[_MISSING]
        seconds: Floats = grown / np.maximum(self._rate, grown[_DUE] / _MAX_CATCH_UP_S)
        return seconds

    def _add(self, amounts: Floats, time_s: float, suspects: int, events: int) -> None:
        number, within = divmod(self._samples, BIN_S)
        if not within:
            self._bins[number % _BINS] = 0
        self._bins[number % _BINS] += amounts
        self._marks[number % _BINS], self._totals = _marks(self._bins[number % _BINS]), self._bins.sum(0)
        self._samples += 1
        self._samples_since = np.where(amounts > 0, 0, self._samples_since + 1)
        due, damaged, missing = amounts[:_SUSPECT].sum(1).tolist()
        estimated, missing = (round(part / (due or 1), 6) for part in (damaged - missing, missing))
        self.timeline.append(Second(round(time_s, 1), estimated, missing, suspects, events))

    def _errors(self, source: SourceStatus) -> Floats:
        rows = self.rows[source.name]
        size = rows.stop - rows.start
        return source.recent_error if len(source.recent_error) == size else np.full(size, np.nan)

    def _rearrange(self, sources: list[SourceStatus]) -> Iterator[None]:
        """A PMU that stays keeps its history."""
        pmus: list[Pmu] = []
        rows, rates = {}, []
        for source in sources:
            first, stream = len(pmus), source.stream
            blocks = enumerate(stream.config.pmus if stream else ())
            pmus += [Pmu(source.name, block, pmu.idcode, str(pmu.station)) for block, pmu in blocks]
            if len(pmus) == first:
                pmus.append(Pmu(source.name, None, None, ""))
            rows[source.name] = slice(first, len(pmus))
            rates.append(stream.channels.rate if stream else 1.0)
            yield
        old_rows = {pmu: row for row, pmu in enumerate(self.pmus)}
        old = np.array([old_rows.get(pmu, -1) for pmu in pmus], np.int64)
        self._bins, self._samples_since = _carried(self._bins, old, 0), _carried(self._samples_since, old, np.inf)
        self._marks, self._totals = _carried(self._marks, old, ord(".")).astype(np.uint8), self._bins.sum(0)
        self._counts = {name: _carried(counts, old, 0).astype(np.int64) for name, counts in self._counts.items()}
        self._sizes = np.array([span.stop - span.start for span in rows.values()], np.int64)
        self._rate, self._down = np.repeat(rates, self._sizes), np.zeros(len(pmus), bool)
        self._waiting = np.ones(len(pmus), bool)
        self._carried, self._by_arrival = np.zeros((2, len(pmus)), bool)
        self.stand_ins = {}
        self.pmus, self.rows, self.error_percent = pmus, rows, np.full(len(pmus), np.nan)


def _marks(amounts: Floats) -> Ints:
    due, damaged, missing, suspect, unsynced = amounts
    states = np.select([missing >= due, missing > 0, suspect > 0, unsynced > 0, damaged > 0], _TROUBLES, State.HEALTHY)
    return np.where(due > 0, ord("0") + states, ord("."))


def _carried(array: NDArray[np.number], old_rows: Ints, fill: float) -> Floats:
    """The array in a new order of PMUs, with `fill` where the old row is -1."""
    return np.concatenate([array, np.full((*array.shape[:-1], 1), fill)], -1, dtype=np.float64)[..., old_rows]
