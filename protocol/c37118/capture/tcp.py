"""One direction of a TCP connection, put back in order."""

import heapq
from typing import NamedTuple

_WRAP = 1 << 32
_MAX_DISTANCE = 1 << 26  # beyond any window that a PMU uses, so this far off is another connection on the same ports


class Arrival(NamedTuple):
    """Which packet of the capture something came in, and when."""

    number: int
    time_s: float | None


class Piece(NamedTuple):
    """The next bytes of a stream. With `after_hole`, they do not continue the ones before."""

    arrival: Arrival
    data: bytes
    after_hole: bool = False


class Reassembler:
    """Drops what was sent twice, and holds what came early until the hole before it is filled or skipped."""

    def __init__(self) -> None:
        self.held_bytes = 0
        self._next: int | None = None  # keeps counting when the sequence number wraps
        self._initial: int | None = None
        self._held: list[tuple[int, Arrival, bytes, int]] = []
        self._broken = False

    @property
    def waiting_since_s(self) -> float:
        """When the segment just past the first hole came. Only while `held_bytes` is not 0."""
        return self._held[0][1].time_s or 0.0

    def open(self, initial: int) -> list[Piece]:
        """A SYN. Returns what an earlier connection on these ports left held."""
        if initial == self._initial:
            return []
        self._initial = initial
        return self._restart(initial + 1)

    def add(self, sequence: int, data: bytes, missing: int, arrival: Arrival) -> list[Piece]:
        """`missing` bytes followed `data` on the wire but not into the capture."""
        pieces = []
        if self._next is None or abs(self._distance(sequence)) > _MAX_DISTANCE:
            pieces = self._restart(sequence)
        start = (self._next or 0) + self._distance(sequence)
        heapq.heappush(self._held, (start, arrival, data, missing))
        self.held_bytes += len(data) + 1  # so that a segment cut to nothing counts too
        return pieces + self._drain(arrival)

    def acknowledge(self, sequence: int) -> list[Piece]:
        """The receiver has everything before `sequence`, so holes there are the capture's and will not be filled."""
        pieces, end = [], (self._next or 0) + self._distance(sequence)
        while self._held and self._held[0][0] < end:
            pieces += self.skip_hole()
        return pieces

    def skip_hole(self) -> list[Piece]:
        self._next, self._broken = self._held[0][0], True
        return self._drain(None)

    def flush(self) -> list[Piece]:
        pieces = []
        while self._held:
            pieces += self.skip_hole()
        return pieces

    def _restart(self, sequence: int) -> list[Piece]:
        pieces = self.flush()
        self._broken, self._next = self._next is not None, sequence
        return pieces

    def _distance(self, sequence: int) -> int:
        return (sequence - (self._next or 0) + _WRAP // 2) % _WRAP - _WRAP // 2

    def _drain(self, filled: Arrival | None) -> list[Piece]:
        """Held bytes reach the application when their hole is `filled`; past a hole of the capture's, as they came."""
        pieces, position = [], self._next or 0
        while self._held and self._held[0][0] <= position:
            start, arrival, data, missing = heapq.heappop(self._held)
            self.held_bytes -= len(data) + 1
            if start + len(data) > position:
                pieces.append(Piece(filled or arrival, data[position - start :], self._broken))
                self._broken = False
            if start + len(data) + missing > position:
                position, self._broken = start + len(data) + missing, missing > 0
        self._next = position
        return pieces
