"""One direction of a TCP connection, put back in order.

A hole is either the network's, and a retransmission will fill it, or the capture's, and nothing will. Only the
receiver's acknowledgement tells them apart, so without one a hole is waited for as long as TCP itself keeps trying.
"""

import heapq
from typing import NamedTuple

_WRAP = 1 << 32
_MAX_DISTANCE = 1 << 26  # beyond any window that a PMU uses, so this far off is another connection on the same ports
_RETRANSMISSION_WAIT_S = 930.0  # when Linux gives a connection up
_REORDERING_WAIT_S = 1.0  # a mirror port may deliver a segment after its acknowledgement, and a SYN twice
_BYTES_PER_SEGMENT = 250  # what Python spends on holding one


class Arrival(NamedTuple):
    """Which packet of the capture something came in, and when."""

    number: int
    time_s: float | None


class Piece(NamedTuple):
    """The next bytes of a stream, or none where a connection ends. `after_hole`, they do not continue the last."""

    arrival: Arrival
    data: bytes
    after_hole: bool = False


class Reassembler:
    """Drops what was sent twice, and holds what came early until the hole before it is filled or skipped."""

    def __init__(self) -> None:
        self.held_bytes = 0
        self._next: int | None = None  # keeps counting when the sequence number wraps
        self._initial: int | None = None
        self._opened_s = 0.0
        self._acknowledged = 0
        self._held: list[tuple[int, Arrival, bytes, int]] = []
        self._broken = False

    @property
    def waiting_since(self) -> Arrival:
        """When the segment just past the first hole came. Only while `held_bytes` is not 0."""
        return self._held[0][1]

    def is_overdue(self, now_s: float) -> bool:
        """Whether there is a hole that is no longer worth waiting for."""
        if not self._held:
            return False
        wait_s = _REORDERING_WAIT_S if self._held[0][0] <= self._acknowledged else _RETRANSMISSION_WAIT_S
        return abs(now_s - (self.waiting_since.time_s or 0.0)) > wait_s

    def pass_next(self, sequence: int, size: int) -> bool:
        """If these are simply the next bytes, as nearly all are, count them as given out; `add` is for the rest."""
        if self._next is None or self._next % _WRAP != sequence or self._held or self._broken:
            return False
        self._next += size
        return True

    def has_passed(self, sequence: int, size: int) -> bool:
        """Whether these bytes lie wholly behind the newest that were given out."""
        return self._next is not None and self._distance(sequence) + size <= 0

    def open(self, initial: int, now_s: float) -> list[Piece]:
        """A SYN. Returns what an earlier connection on these ports left held. A small device reuses its `initial`."""
        if initial == self._initial and abs(now_s - self._opened_s) < _REORDERING_WAIT_S:
            return []
        self._initial, self._opened_s = initial, now_s
        return self.restart(initial + 1)

    def restart(self, sequence: int) -> list[Piece]:
        """Another connection begins here. Returns what the last one left held."""
        pieces = self.flush()
        self._next = self._acknowledged = sequence
        self._broken = False
        return [*pieces, Piece(Arrival(0, None), b"")]

    def add(self, sequence: int, data: bytes, missing: int, arrival: Arrival) -> list[Piece]:
        """`missing` bytes followed `data` on the wire but not into the capture."""
        pieces = []
        if self._next is None or abs(self._distance(sequence)) > _MAX_DISTANCE:
            pieces = self.restart(sequence)
        start = (self._next or 0) + self._distance(sequence)
        heapq.heappush(self._held, (start, arrival, data, missing))
        self.held_bytes += len(data) + _BYTES_PER_SEGMENT
        was_received = start < self._acknowledged  # in time, so it held nothing up; only the capture had it late
        return pieces + self._drain(None if was_received else arrival)

    def acknowledge(self, sequence: int) -> None:
        """The receiver has everything before `sequence`, so holes there are the capture's."""
        self._acknowledged = max(self._acknowledged, (self._next or 0) + self._distance(sequence))

    def skip_hole(self) -> list[Piece]:
        self._next, self._broken = self._held[0][0], True
        return self._drain(None)

    def flush(self) -> list[Piece]:
        pieces = []
        while self._held:
            pieces += self.skip_hole()
        return pieces

    def _distance(self, sequence: int) -> int:
        return (sequence - (self._next or 0) + _WRAP // 2) % _WRAP - _WRAP // 2

    def _drain(self, filled: Arrival | None) -> list[Piece]:
        """Held bytes reach the application when their hole is `filled`; past a hole of the capture's, as they came."""
        pieces, position = [], self._next or 0
        while self._held and self._held[0][0] <= position:
            start, arrival, data, missing = heapq.heappop(self._held)
            self.held_bytes -= len(data) + _BYTES_PER_SEGMENT
            if start + len(data) > position:
                pieces.append(Piece(filled or arrival, data[position - start :], self._broken))
                self._broken = False
            if start + len(data) + missing > position:
                position, self._broken = start + len(data) + missing, missing > 0
        self._next = position
        return pieces
