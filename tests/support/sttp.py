"""A small fleet in STTP's terms, and peers for it."""

import uuid
from collections import defaultdict

import numpy as np

from pdc_filter.service.sttp.machine_code import bind
from sttpwire.aio.subscriber import Subscriber, SubscriberHandler
from sttpwire.metadata import Device, Metadata, Phasor, Signal
from sttpwire.subscription import Subscription
from sttpwire.values import TICKS_PER_S, UNIX_EPOCH_TICKS, Values
from tests.support.loopback import until
from tests.support.rig import START

_KINDS = {"SF": "FLAG", "FQ": "FREQ", "DF": "DFDT", "PM1": "VPHM", "PA1": "VPHA", "PM2": "IPHM", "PA2": "IPHA"}
_KINDS |= {"AV1": "ALOG", "DV1": "DIGI"}
_LEVELS = {"SF": 0, "FQ": 60.02, "DF": 0.01, "PM1": 130e3, "PA1": 100, "PM2": 400, "PA2": 250, "AV1": 7.5, "DV1": 5}


def guid(name):
    return str(uuid.uuid5(uuid.NAMESPACE_OID, name))


def fleet(*names, rate=30):
    """Each device has a voltage, a current, an analog and a digital word. A signal's tag is like ELM:PM1."""
    devices = [
        Device(guid(name), Acronym=name, Name=name.title(), AccessID=str(k), FramesPerSecond=str(rate))
        for k, name in enumerate(names, 1)
    ]
    rows = [(name, suffix, kind) for name in names for suffix, kind in _KINDS.items()]
    signals = [
        Signal(name, f"PPA:{k}", guid(name + end), f"{name}:{end}", f"{name}-{end}", kind, end[2:] * (end[0] == "P"))
        for k, (name, end, kind) in enumerate(rows, 1)
    ]
    phasors = [Phasor("", name, f"{kind}A", kind, "A", "", str(k)) for name in names for k, kind in enumerate("VI", 1)]
    return Metadata(devices, signals, phasors)


def ticks(tick, rate=30):
    """Rounded to a millisecond, as some devices do."""
    return UNIX_EPOCH_TICKS + START * TICKS_PER_S + round(1000 * tick / rate) * 10_000


def instant(metadata, tick, rate=30, without=(), flags=None, values=None):
    """Every signal at one tick. The others are by tag, and `without` may name a device."""
    tags = [signal.PointTag for signal in metadata.signals]
    noise = np.random.default_rng(tick % 2**32).standard_normal(len(tags))
    levels = [_LEVELS[tag.partition(":")[2]] for tag in tags]
    numbers = [x if x == int(x) < 10 else x * (1 + 1e-5 * n) for x, n in zip(levels, noise, strict=True)]
    whole = Values(
        np.arange(len(tags)),
        np.full(len(tags), ticks(tick, rate)),
        np.array([(flags or {}).get(tag, 0) for tag in tags], np.uint32),
        np.array([(values or {}).get(tag, x) for tag, x in zip(tags, numbers, strict=True)], np.float32),
    )
    return whole.only(np.array([tag not in without and tag.partition(":")[0] not in without for tag in tags], bool))


def rows(values):
    """Comparable, with each number as its bits."""
    return list(zip(*(part.tolist() for part in (*values[:3], values.value.view(np.uint32))), strict=True))


class Consumer(SubscriberHandler):
    """`got` has, by tick and then by tag, each value's number, flags and time."""

    def __init__(self, rate=30):
        self.rate, self.metadata, self.guids, self.is_complete = rate, None, None, False
        self.got, self.links, self.problems = defaultdict(dict), [], []

    def connected(self):
        self.links.append("up")

    def disconnected(self, reason):
        self.links.append(reason)

    def problem(self, message):
        self.problems.append(message)

    def past_complete(self):
        self.is_complete = True

    def subscribed(self, event):
        self.metadata, self.guids = event.metadata, event.guids
        self._tags = {signal.SignalID: signal.PointTag for signal in event.metadata.signals}

    def values(self, values, arrived):
        for index, time, flags, value in zip(*(part.tolist() for part in values), strict=True):
            tick = round((time - ticks(0)) * self.rate / TICKS_PER_S)
            self.got[tick][self._tags.get(self.guids[index], self.guids[index])] = value, flags, time

    def flagged(self, tick):
        return {tag: flags for tag, (_, flags, _) in self.got[tick].items() if flags}

    async def through(self, tick):
        await until(lambda: tick in self.got)
        return self.got


async def subscribe(stack, url, rate=30, subscribed=True, tls=None, **asked):
    """A consumer, which the stack closes."""
    consumer = Consumer(rate)
    subscription = Subscription(**asked) if asked else None
    await stack.enter_async_context(Subscriber(str(url), consumer, subscription=subscription, tls=tls, bind=bind))
    if subscribed:
        await until(lambda: consumer.guids is not None)
    return consumer
