"""STTP: the codec beside sttpapi's, and a fleet through the real command: `python -m benchmarks.sttp [PART ...]`.

The fleet has 12 phasors to a PMU at 60 frames/s, with 5% of its blocks flagged. A route *holds* if no slot is missing,
exactly the flagged blocks are marked, and the 99th percentile is within a frame period. A delay runs from the last
write of a slot to the end of decoding it at the consumer.
"""

import argparse
import asyncio
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from sttp.transport.tssc.decoder import Decoder as TheirDecoder
from sttp.transport.tssc.encoder import Encoder as TheirEncoder

from benchmarks import live_rig as rig
from benchmarks.codec import microseconds
from benchmarks.fleet import Fleet
from benchmarks.live_rig import RATE
from c37118 import FrameType, Stat, StreamInfo
from pdc_filter.conditioning.frames.record import SlotRecord
from pdc_filter.recovery.native import library
from pdc_filter.service.sttp.instants import slots_of
from pdc_filter.service.sttp.machine_code import bind
from pdc_filter.service.sttp.offer import Offer, blocks_of
from sttpwire.aio.publisher import Publisher
from sttpwire.aio.subscriber import Subscriber, SubscriberHandler
from sttpwire.packets import Decoder, TsscEncoder
from sttpwire.subscriber import Subscribed
from sttpwire.values import CALCULATED_VALUE, Values

BAYS = 4
TARGET = 100
ROUTES = {
    "out": "one C37.118 stream to TSSC",
    "in": "TSSC to C37.118",
    "both": "TSSC to TSSC",
    "fleet": "a connection each to TSSC",
}
_CODEC_PMUS, _CODEC_INSTANTS = 20, 4
_SETTLING_S = 10
_NOTHING = np.zeros(0, np.int64)


class Translator:
    """A grid's frames as the values that a publisher would send."""

    def __init__(self, grid: rig.Grid) -> None:
        self.offer = Offer(grid.frame, blocks_of(grid.frame, StreamInfo.from_frame(grid.frame)))

    def values(self, frame: bytes) -> Values:
        return self.offer.values(SlotRecord(frame, self.offer.stream, _NOTHING, np.zeros(0)))


@np.errstate(over="ignore")  # it adds a step that stands for none
def _their_encode(encoder: TheirEncoder, instants: list[list[tuple[np.number, ...]]]) -> list[bytes]:
    blocks = []
    for rows in instants:
        encoder.set_buffer(buffer := bytearray(1 << 15), 0, len(buffer))
        for row in rows:
            encoder.try_add_measurement(*row)
        blocks.append(bytes(buffer[: encoder.finish_block()]))
    return blocks


def _their_decode(payloads: list[bytes]) -> None:
    decoder = TheirDecoder()
    for payload in payloads:
        decoder.set_buffer(payload[8:])
        while decoder.try_get_measurement()[4]:
            pass


def codec() -> None:
    """Each side starts a stream, and codes the same instants. The result of each encoder must be the other's."""
    grid = rig.Grid(_CODEC_PMUS, bays=BAYS)
    translator, first = Translator(grid), int(time.time()) * RATE
    instants = [translator.values(grid.data(first + k, first)) for k in range(_CODEC_INSTANTS)]
    size = instants[0].size
    theirs = [list(zip(v.signal.astype(np.int32), v.ticks, v.flags, v.value, strict=True)) for v in instants]
    encoder, decoder, their_encoder = TsscEncoder(0, size, bind), Decoder(size, bind=bind), TheirEncoder()
    payloads = [payload for values in instants for payload in encoder.encode(values)]

    def encode() -> None:
        for values in instants:
            encoder.encode(values)

    def decode() -> None:
        for payload in payloads:
            decoder.add(payload)
            decoder.take()

    their_encode, their_decode = partial(_their_encode, their_encoder, theirs), partial(_their_decode, payloads)
    if their_encode() != [payload[8:] for payload in payloads]:
        sys.exit("the two encoders differ")
    rates = [size * len(instants) / us for us in microseconds(encode, their_encode, decode, their_decode)]
    print(f"TSSC, in packets of {_CODEC_PMUS} PMUs; the target is {TARGET} times sttpapi's speed")
    print(f"{'million values/s':18}{'ours':>8}{'sttpapi':>9}{'ratio':>7}")
    for job, ours, other in ("encode", *rates[:2]), ("decode", *rates[2:]):
        print(f"{job:18}{ours:8.1f}{other:9.3f}{ours / other:7.0f}")
    print(f"{len(payloads[-1]) / size:.1f} bytes a value, where the compact format takes 17")


class Consumer(SubscriberHandler):
    """Calls `on_slot` with each whole slot, the time, and (pmus,) which have an estimate."""

    def __init__(self, pmus: int, on_slot: Callable[[int, float, np.ndarray], None]) -> None:
        self.pmus, self.on_slot, self.size = pmus, on_slot, 0
        self.held = Values.empty()

    def subscribed(self, event: Subscribed) -> None:
        self.size = len(event.guids) if len(event.metadata.devices) == self.pmus else 0

    def values(self, values: Values, arrived: float) -> None:
        self.held = Values.join([self.held, values])
        while 0 < self.size <= self.held.size:
            whole, self.held = self.held.only(slice(self.size)), self.held.only(slice(self.size, None))
            marked = (whole.flags & CALCULATED_VALUE).reshape(self.pmus, -1).any(axis=1)
            self.on_slot(int(slots_of(whole.ticks[:1], RATE)[0]), time.perf_counter(), marked)


async def _source(
    stack: AsyncExitStack, route: str, fleet: Fleet
) -> tuple[list[str], Callable[[], bool], Callable[[int], Callable[[], None]]]:
    """Its URLs, whether it is wanted, and what makes a slot ready to be written."""
    if route in ("in", "both"):
        publisher = await stack.enter_async_context(Publisher(f"sttp://{rig.HOST}:0", bind=bind))
        translator = Translator(fleet.grid)
        publisher.set_catalog(translator.offer.catalog)

        def values(slot: int) -> Callable[[], None]:
            made = translator.values(fleet.grid.data(slot, fleet.first_slot))
            return lambda: publisher.publish(made)

        return [f"{publisher.endpoint}/1"], lambda: any(client.streaming for client in publisher.clients), values
    whole = replace(fleet.grid.frame, frame_type=FrameType.CFG3, version=2)  # too large for a CFG-2
    devices = fleet.devices if route == "fleet" else [rig.Device(whole)]
    for device in devices:
        await device.start()
        stack.callback(device.kill)

    def frames(slot: int) -> Callable[[], None]:
        made = fleet.frames(slot) if route == "fleet" else [fleet.grid.data(slot, fleet.first_slot)]

        def write() -> None:
            for device, frame in zip(devices, made, strict=True):
                if device.sending:
                    device.sending.write(frame)

        return write

    return [device.url for device in devices], lambda: all(device.sending for device in devices), frames


async def _holds(route: str, fleet: Fleet, seconds: float) -> bool:
    layout, port, written_at, arrived = fleet.grid.layout, rig.free_port(), {}, {}
    async with AsyncExitStack() as stack:
        urls, is_wanted, prepare = await _source(stack, route, fleet)
        listen = f"{'tcp' if route == 'in' else 'sttp'}://{rig.HOST}:{port}"
        arguments = [word for url in urls for word in ("--source", url)]
        program = await stack.enter_async_context(rig.process([*rig.FILTER, "run", *arguments, "--listen", listen]))
        await rig.until(is_wanted)

        def note(slot: int, now: float, marked: np.ndarray) -> None:
            arrived[slot] = now, marked

        if route == "in":
            reader = rig.Consumer(
                1, lambda raw, now: note(rig.slot_of(raw), now, layout.stat(raw) == Stat.DATA_MODIFIED)
            )
            await reader.connect(port)
            stack.callback(reader.transport.close)
        else:
            consumer = Consumer(len(fleet.devices), note)
            await stack.enter_async_context(Subscriber(listen, consumer, bind=bind))
            await rig.until(lambda: consumer.size)
        fleet.first_slot, cpu_before = 0, 0.0
        async for slot in rig.slots(round((_SETTLING_S + seconds) * RATE)):
            fleet.first_slot = fleet.first_slot or slot
            if slot == fleet.first_slot + _SETTLING_S * RATE:
                cpu_before = rig.cpu_s(program)
            prepare(slot)()
            if cpu_before:
                written_at[slot] = time.perf_counter()
        core_share, rss_mb = (rig.cpu_s(program) - cpu_before) / seconds, rig.rss_mb(program)
        await asyncio.sleep(1.5)
    judged = written_at.keys() & arrived.keys()
    p50, p99 = np.percentile([1000 * (arrived[slot][0] - written_at[slot]) for slot in judged] or [np.inf], [50, 99])
    flagged = {slot: layout.stat(fleet.grid.data(slot, fleet.first_slot)) > 0 for slot in judged}
    if route in ("in", "both"):  # its blocks are in the order of their names
        order = np.argsort([pmu.station for pmu in layout.config.pmus])
        flagged = {slot: blocks[order] for slot, blocks in flagged.items()}
    missing = len(written_at) - len(judged)
    wrong = sum(np.count_nonzero(arrived[slot][1] != flagged[slot]) for slot in judged)
    print(f"{ROUTES[route]:28}{p50:8.1f}{p99:8.1f}{core_share:7.0%}{rss_mb:8.0f}{missing:15}{wrong:14}", flush=True)
    return not missing and not wrong and p99 <= 1000 / RATE


def main() -> None:
    parts = ["codec", *ROUTES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--pmus", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=15, help="length of each run, after it has settled")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    library.load()
    if "codec" in options.parts:
        codec()
    if routes := [part for part in options.parts if part in ROUTES]:
        fleet = Fleet(options.pmus, BAYS)
        print(f"{f'{options.pmus} PMUs':28}  p50 ms  p99 ms   core  RSS MB  slots missing  blocks wrong")
        if failed := [route for route in routes if not asyncio.run(_holds(route, fleet, options.seconds))]:
            sys.exit(f"these do not hold: {', '.join(failed)}")


if __name__ == "__main__":
    main()
