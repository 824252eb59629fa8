"""Find frames in the TCP and UDP traffic of a capture, by content, on any port."""

import ipaddress
import math
from collections import Counter, OrderedDict

from c37118 import foreign
from c37118.capture.limits import FRAME_START, Effort
from c37118.capture.packets import ACK, RESET, SYN, TCP, Route, Segment
from c37118.capture.records import CapturedFrame, Endpoint, StreamKey
from c37118.capture.streams import Leg, StreamSorter
from c37118.capture.tcp import Arrival, Piece, Reassembler
from c37118.errors import UnsupportedProtocolError
from c37118.framing import PREFIX_SIZE, SYNC, FrameType, idcode_of, type_of
from c37118.parser import StreamParser

_MAX_FLOWS = 2048  # of each kind: known to carry frames, and not known to
_SEARCH_BYTES = 256 << 10  # four of the largest frames; after this a flow is tried only where a packet starts with SYNC
_MAX_SAMPLES_JUDGED = 100  # the test for IEEE 1344 takes milliseconds
_MAX_HELD_BYTES = 32 << 20  # behind all holes together; several times the largest window that systems allow
_SWEEP_EVERY_S = 1.0
_KIND = slice(1, 6)  # a frame's type, size and IDCODE
_STAMP = slice(6, 14)  # its SOC and FRACSEC, which sort as times do


class _Flow:
    """One direction of a connection."""

    def __init__(self, route: Route) -> None:
        self.route = route
        self.tcp = Reassembler()
        self.parser = StreamParser()
        self.legs: dict[int, Leg] = {}
        self.newest: Leg | None = None
        self.confirmed = self.promising = False
        self.candidate: tuple[Arrival, bytes] | None = None
        self.arrival = Arrival(0, None)
        self.sample = b""
        self.searched = self.crc_errors_seen = 0
        self.newest_stamps: dict[bytes, bytes] = {}  # by `_KIND`

    def is_new_connection(self, sequence: int, data: bytes) -> bool:
        """Old sequence numbers on a frame that is newer than all so far: no retransmission looks like that."""
        if len(data) < PREFIX_SIZE or data[0] != SYNC or not self.tcp.has_passed(sequence, int.from_bytes(data[2:4])):
            return False
        return data[_STAMP] > self.newest_stamps.get(data[_KIND], data[_STAMP])

    def is_worth_searching(self, data: bytes) -> bool:
        """Most traffic is something else, and must cost little."""
        self.sample += data[: foreign.SAMPLE_SIZE - len(self.sample)]
        self.searched += len(data)
        if self.searched > _SEARCH_BYTES:
            return bool(FRAME_START.match(data))
        if not self.promising and (match := FRAME_START.search(data)):
            self.promising = True
            # A parser that has counted no frame keeps testing for other protocols, which takes milliseconds.
            self.parser.frames += match.start() > 0
        return self.promising

    def leg(self, idcode: int, arrival: Arrival) -> Leg:
        if idcode not in self.legs:
            protocol, source, source_port, destination, port = self.route
            ends = _endpoint(source, source_port), _endpoint(destination, port)
            self.legs[idcode] = Leg(idcode, "tcp" if protocol == TCP else "udp", *ends, first=arrival)
        self.newest = self.legs[idcode]
        return self.newest


class FrameFinder:
    """Segments in, frames out.

    Attributes:
        holes: how often a stream's TCP bytes broke off, through loss by the capture.
        commands: command frames met, which belong to no stream.
        refusals: a line for each unsupported protocol met.
    """

    def __init__(self, crc_errors: Counter[StreamKey], effort: Effort) -> None:
        self._effort = effort
        self.holes = self.commands = 0
        self.refusals: set[str] = set()
        self._sorter = StreamSorter(crc_errors)
        self._confirmed: OrderedDict[Route, _Flow] = OrderedDict()
        self._unknown: OrderedDict[Route, _Flow] = OrderedDict()
        self._waiting: dict[Route, _Flow] = {}
        self._held_bytes = 0
        self._held_from: float = math.inf  # the first packet whose frames are behind a hole
        self._swept = Arrival(0, None)

    def add(self, segment: Segment, arrival: Arrival) -> list[CapturedFrame]:
        if self._waiting:
            self._note_acknowledgement(segment)
            self._sweep(arrival)
        if segment.route[0] == TCP:
            self._add_tcp(segment, arrival)
        elif segment.payload:
            self._parse(self._flow(segment.route), [Piece(arrival, segment.payload)])
        return self._sorter.take(arrival.time_s or 0.0, self._held_from)

    def finish(self) -> list[CapturedFrame]:
        for flow in [*self._confirmed.values(), *self._unknown.values()]:
            self._close(flow)
        if not self._confirmed:
            longest = sorted(self._unknown.values(), key=lambda flow: -flow.searched)[:_MAX_SAMPLES_JUDGED]
            if any(foreign.is_ieee_1344(flow.sample) for flow in longest):
                self.refusals.add(foreign.IEEE_1344)
        return self._sorter.take(math.inf, math.inf)

    def _flow(self, route: Route) -> _Flow:
        """The least recently used flow makes room, so a port scan cannot push out a stream."""
        for flows in (self._confirmed, self._unknown):
            if route in flows:
                flows.move_to_end(route)
                return flows[route]
        for flows in (self._confirmed, self._unknown):
            if len(flows) >= _MAX_FLOWS:
                oldest = next(iter(flows.values()))
                self._close(oldest)
                self._confirmed.pop(oldest.route, None)
                self._unknown.pop(oldest.route, None)
        flow = self._unknown[route] = _Flow(route)
        return flow

    def _add_tcp(self, segment: Segment, arrival: Arrival) -> None:
        if segment.flags & SYN:
            flow = self._flow(segment.route)
            self._release(flow, flow.tcp.open(segment.sequence, arrival.time_s or 0.0))
        if (segment.payload or segment.missing) and not segment.flags & RESET:
            flow = self._flow(segment.route)
            sequence = segment.sequence + bool(segment.flags & SYN)
            if not segment.missing and flow.tcp.pass_next(sequence, len(segment.payload)):
                self._parse(flow, [Piece(arrival, segment.payload)])
                return
            if flow.is_new_connection(sequence, segment.payload):
                self._release(flow, flow.tcp.restart(sequence))
            held_before = flow.tcp.held_bytes
            self._release(flow, flow.tcp.add(sequence, segment.payload, segment.missing, arrival))
            self._held_bytes += flow.tcp.held_bytes - held_before

    def _note_acknowledgement(self, segment: Segment) -> None:
        protocol, source, source_port, destination, port = segment.route
        peer = self._waiting.get((protocol, destination, port, source, source_port))
        if peer and segment.flags & ACK:
            peer.tcp.acknowledge(segment.acknowledged)

    def _sweep(self, now: Arrival) -> None:
        """Skip the holes that are overdue. It looks at every waiting flow, so at most once in that many packets."""
        now_s = now.time_s or 0.0
        is_due = abs(now_s - (self._swept.time_s or 0.0)) >= _SWEEP_EVERY_S or self._held_bytes > _MAX_HELD_BYTES
        if not is_due or now.number - self._swept.number < len(self._waiting):
            return
        for flow in list(self._waiting.values()):
            while flow.tcp.is_overdue(now_s):
                self._release(flow, flow.tcp.skip_hole())
        self._make_room()
        self._swept = now
        streams = [flow for flow in self._waiting.values() if flow.confirmed]
        self._held_from = min((flow.tcp.waiting_since.number for flow in streams), default=math.inf)

    def _make_room(self) -> None:
        """Other traffic gives up its holes first, and then the streams that have waited longest."""
        self._held_bytes = sum(flow.tcp.held_bytes for flow in self._waiting.values())
        for flow in sorted(self._waiting.values(), key=lambda flow: (flow.confirmed, flow.tcp.waiting_since.number)):
            if self._held_bytes <= _MAX_HELD_BYTES // 2:
                return
            self._held_bytes -= flow.tcp.held_bytes
            self._release(flow, flow.tcp.flush())

    def _release(self, flow: _Flow, pieces: list[Piece]) -> None:
        self._parse(flow, pieces)
        if flow.tcp.held_bytes:
            self._waiting[flow.route] = flow
            if flow.confirmed:
                self._held_from = min(self._held_from, flow.tcp.waiting_since.number)
        elif self._waiting.pop(flow.route, None) and not self._waiting:
            self._held_from = math.inf

    def _close(self, flow: _Flow) -> None:
        self._release(flow, flow.tcp.flush())
        self._feed(flow, Piece(flow.arrival, b""))

    def _parse(self, flow: _Flow, pieces: list[Piece]) -> None:
        for piece in pieces:
            if piece.after_hole or not piece.data:
                self.holes += flow.confirmed and piece.after_hole
                self._feed(flow, Piece(flow.arrival, b""))
            if not piece.data:
                continue
            flow.arrival = piece.arrival
            if flow.confirmed or flow.is_worth_searching(piece.data):
                self._feed(flow, piece)

    def _feed(self, flow: _Flow, piece: Piece) -> None:
        """An empty piece ends a run of bytes."""
        try:
            frames = self._effort.parse(flow.parser, piece.data)
        except UnsupportedProtocolError as error:
            if str(error) == foreign.IEEE_1344 or piece.data[:1] == b"\xaa":  # elsewhere in a packet it may be chance
                self.refusals.add(str(error))
            flow.parser = StreamParser()
            return
        for raw in frames:
            if flow.confirmed or self._confirm(flow, raw, piece):
                self._pass_on(flow, piece.arrival, raw)
        if flow.newest and flow.parser.crc_errors > flow.crc_errors_seen:
            self._sorter.count_crc_errors(flow.newest, flow.parser.crc_errors - flow.crc_errors_seen)
            flow.crc_errors_seen = flow.parser.crc_errors

    def _confirm(self, flow: _Flow, raw: bytes, piece: Piece) -> bool:
        """Other traffic passes a 16-bit CRC now and then, but not at a packet's edge, or twice with one IDCODE."""
        repeated = flow.candidate is not None and idcode_of(flow.candidate[1]) == idcode_of(raw)
        at_edge = piece.data.startswith(raw) or (bool(piece.data) and raw[-8:] == piece.data[-8:])
        if not (repeated or at_edge):
            flow.candidate = piece.arrival, raw
            return False
        if flow.candidate and repeated:
            self._pass_on(flow, *flow.candidate)
        flow.confirmed, flow.candidate, flow.sample = True, None, b""
        self._confirmed[flow.route] = self._unknown.pop(flow.route)
        return True

    def _pass_on(self, flow: _Flow, arrival: Arrival, raw: bytes) -> None:
        if type_of(raw) == FrameType.COMMAND:
            self.commands += 1
        else:
            if raw[_STAMP] > flow.newest_stamps.get(raw[_KIND], b""):
                flow.newest_stamps[raw[_KIND]] = raw[_STAMP]
            self._sorter.add(flow.leg(idcode_of(raw), arrival), arrival, raw)


def _endpoint(address: bytes, port: int) -> Endpoint:
    return Endpoint(str(ipaddress.ip_address(address)), port)
