"""Decide which connections carry the same stream.

A *leg* is one IDCODE on one connection. It continues an earlier stream between the same hosts if that
stream sent no data once the leg had begun: a reconnection. If both send at once, there are two consumers.
A TCP leg without data and a UDP leg from the same device are one stream, as in the standard's mixed mode.
Telling these apart needs a look ahead, so frames wait in one queue. It also keeps them in capture order, by making all
wait for those that are behind a hole.
"""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass

from c37118.capture.limits import MAX_STREAMS, MAX_STREAMS_PER_DEVICE, TooManyStreamsError
from c37118.capture.records import CapturedFrame, Endpoint, StreamKey, Transport
from c37118.capture.tcp import Arrival
from c37118.framing import FrameType, type_of

_LOOK_AHEAD_S = 6.0  # some clients wait 3 s between the configuration and the data, and some streams send every 5 s
_LOOK_AHEAD_BYTES = 16 << 20
_BYTES_PER_ENTRY = 200  # what Python spends on each queued frame


@dataclass(eq=False)
class Leg:
    """`first_data`, `last_data` and `last` are packet numbers."""

    idcode: int
    transport: Transport
    source: Endpoint
    destination: Endpoint
    first: Arrival
    first_data: int | None = None
    last_data: int = -1
    last: int = -1
    stream: StreamKey | None = None
    crc_errors: int = 0

    @property
    def device(self) -> tuple[int, str]:
        return self.idcode, self.source.host


class StreamSorter:
    """Names the stream of each frame, and adds each leg's CRC errors to its stream's count."""

    def __init__(self, crc_errors: Counter[StreamKey]) -> None:
        self._crc_errors = crc_errors
        self._queue: list[tuple[int, int, Leg, float | None, bytes]] = []  # a heap, by packet and then by turn
        self._turns = itertools.count()
        self._queued_bytes = 0
        self._undecided_udp: dict[tuple[int, str], dict[Leg, None]] = {}  # by device
        self._carriers: dict[tuple[int, str], dict[StreamKey, Leg]] = {}  # by device: each stream's newest data leg
        self._count = 0

    def add(self, leg: Leg, arrival: Arrival, raw: bytes) -> None:
        if leg.stream is None and leg.transport == "udp":
            self._undecided_udp.setdefault(leg.device, {})[leg] = None
        if type_of(raw) == FrameType.DATA:
            if leg.first_data is None:
                leg.first_data = arrival.number
            leg.last_data = arrival.number
        leg.last = max(leg.last, arrival.number)  # so that a leg's frames keep the order that TCP gave them
        heapq.heappush(self._queue, (leg.last, next(self._turns), leg, arrival.time_s, raw))
        self._queued_bytes += len(raw) + _BYTES_PER_ENTRY

    def count_crc_errors(self, leg: Leg, count: int) -> None:
        if leg.stream is None:
            leg.crc_errors += count
        else:
            self._crc_errors[leg.stream] += count

    def take(self, now_s: float, held_from: float) -> list[CapturedFrame]:
        """The frames that need wait no longer. Those of packet `held_from` are still to come; infinity gives all."""
        frames, queue = [], self._queue
        while queue:
            number, _, leg, time_s, raw = queue[0]
            must_wait = number > held_from or (not leg.stream and abs(now_s - (leg.first.time_s or 0)) < _LOOK_AHEAD_S)
            if must_wait and self._queued_bytes < _LOOK_AHEAD_BYTES:
                break
            stream = leg.stream or self._decide(leg)
            heapq.heappop(queue)
            self._queued_bytes -= len(raw) + _BYTES_PER_ENTRY
            frames.append(CapturedFrame(stream, time_s, raw))
        return frames

    def _decide(self, leg: Leg) -> StreamKey:
        data_channels = self._undecided_udp.get(leg.device, {})
        data_channels.pop(leg, None)
        if data_channels and _only_commanded(leg):
            self._decide(next(iter(data_channels)))  # first, so that the stream is named after the way its data goes
        carriers = self._carriers.setdefault(leg.device, {})
        stream = next((key for key, carrier in carriers.items() if _continues(leg, carrier)), None)
        if stream is None:
            stream = StreamKey(leg.idcode, leg.transport, leg.source, leg.destination)
            self._count += stream not in carriers
            if self._count > MAX_STREAMS or len(carriers) > MAX_STREAMS_PER_DEVICE:
                raise TooManyStreamsError
        if stream not in carriers or not _is_data_channel(carriers[stream], leg):
            carriers[stream] = leg
        leg.stream = stream
        if leg.crc_errors:
            self._crc_errors[stream] += leg.crc_errors
        return stream


def _only_commanded(leg: Leg) -> bool:
    return leg.transport == "tcp" and leg.first_data is None


def _is_data_channel(data: Leg, commands: Leg) -> bool:
    return data.transport == "udp" and _only_commanded(commands)


def _continues(leg: Leg, carrier: Leg) -> bool:
    """Both are of one device."""
    if _is_data_channel(leg, carrier) or _is_data_channel(carrier, leg):
        return True
    if (leg.transport, leg.destination.host) != (carrier.transport, carrier.destination.host):
        return False
    # The end that listens keeps its port; the end that connects takes a new one.
    same_service = leg.source.port == carrier.source.port or leg.destination.port == carrier.destination.port
    return same_service and carrier.last_data < (leg.first.number if leg.first_data is None else leg.first_data)
