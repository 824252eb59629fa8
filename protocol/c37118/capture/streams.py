"""Decide which connections carry the same stream.

A *leg* is one IDCODE on one connection. It continues an earlier stream between the same hosts if that
stream sent no data once the leg had begun: a reconnection. If both send at once, there are two consumers.
A TCP leg without data and a UDP leg from the same device are one stream, as in the standard's mixed mode.
Telling these apart needs a look ahead, so frames wait in one queue, which also keeps them in capture order.
"""

from collections import Counter, deque
from dataclasses import dataclass

from c37118.capture.records import CapturedFrame, CaptureError, Endpoint, StreamKey, Transport
from c37118.capture.tcp import Arrival
from c37118.framing import FrameType, type_of

_LOOK_AHEAD_S = 6.0  # some clients wait 3 s between the configuration and the data, and some streams send every 5 s
_LOOK_AHEAD_BYTES = 16 << 20
_BYTES_PER_ENTRY = 200  # what Python spends on each queued frame
MAX_STREAMS = 10_000


@dataclass(eq=False)
class Leg:
    """`first_data` and `last_data` are packet numbers."""

    idcode: int
    transport: Transport
    source: Endpoint
    destination: Endpoint
    first: Arrival
    first_data: int | None = None
    last_data: int = -1
    stream: StreamKey | None = None
    crc_errors: int = 0


class StreamSorter:
    """Names the stream of each frame, and adds each leg's CRC errors to its stream's count."""

    def __init__(self, crc_errors: Counter[StreamKey]) -> None:
        self._crc_errors = crc_errors
        self._queue: deque[tuple[Leg, float | None, bytes]] = deque()
        self._queued_bytes = 0
        self._undecided: dict[Leg, None] = {}
        self._carriers: dict[tuple[int, str], dict[StreamKey, Leg]] = {}  # by device: each stream's newest data leg
        self._count = 0

    def add(self, leg: Leg, arrival: Arrival, raw: bytes) -> None:
        if leg.stream is None:
            self._undecided[leg] = None
        if type_of(raw) == FrameType.DATA:
            if leg.first_data is None:
                leg.first_data = arrival.number
            leg.last_data = arrival.number
        self._queue.append((leg, arrival.time_s, raw))
        self._queued_bytes += len(raw) + _BYTES_PER_ENTRY

    def count_crc_errors(self, leg: Leg, count: int) -> None:
        if leg.stream is None:
            leg.crc_errors += count
        else:
            self._crc_errors[leg.stream] += count

    def take(self, now_s: float) -> list[CapturedFrame]:
        """The frames that need wait no longer; all of them if `now_s` is infinite."""
        frames, queue = [], self._queue
        while queue:
            leg, time_s, raw = queue[0]
            stream = leg.stream
            if stream is None:
                if abs(now_s - (leg.first.time_s or 0.0)) < _LOOK_AHEAD_S and self._queued_bytes < _LOOK_AHEAD_BYTES:
                    break
                stream = self._decide(leg)
            queue.popleft()
            self._queued_bytes -= len(raw) + _BYTES_PER_ENTRY
            frames.append(CapturedFrame(stream, time_s, raw))
        return frames

    def _decide(self, leg: Leg) -> StreamKey:
        del self._undecided[leg]
        if _only_commanded(leg):
            for other in [other for other in self._undecided if _is_data_channel(other, leg)][:1]:
                self._decide(other)  # first, so that the stream is named after the way that its data goes
        carriers = self._carriers.setdefault((leg.idcode, leg.source.host), {})
        stream = next((key for key, carrier in carriers.items() if _continues(leg, carrier)), None)
        if stream is None:
            stream = StreamKey(leg.idcode, leg.transport, leg.source, leg.destination)
            self._count += stream not in carriers
            if self._count > MAX_STREAMS:
                raise CaptureError(f"the capture has over {MAX_STREAMS} streams; filter it by address first")
        if stream not in carriers or not _is_data_channel(carriers[stream], leg):
            carriers[stream] = leg
        leg.stream = stream
        if leg.crc_errors:
            self._crc_errors[stream] += leg.crc_errors
        return stream


def _only_commanded(leg: Leg) -> bool:
    return leg.transport == "tcp" and leg.first_data is None


def _is_data_channel(data: Leg, commands: Leg) -> bool:
    same_device = (data.idcode, data.source.host) == (commands.idcode, commands.source.host)
    return same_device and data.transport == "udp" and _only_commanded(commands)


def _continues(leg: Leg, carrier: Leg) -> bool:
    if _is_data_channel(leg, carrier) or _is_data_channel(carrier, leg):
        return True
    if (leg.transport, leg.destination.host) != (carrier.transport, carrier.destination.host):
        return False
    # The end that listens keeps its port; the end that connects takes a new one.
    same_service = leg.source.port == carrier.source.port or leg.destination.port == carrier.destination.port
    return same_service and carrier.last_data < (leg.first.number if leg.first_data is None else leg.first_data)
