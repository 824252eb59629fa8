"""An engine on a fake clock, and simulated devices to feed it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from c37118 import ConfigFrame, Configuration, Layout, PhasorChannel, PmuConfig
from c37118.config import FLOAT_POLAR
from c37118.framing import time_of
from pdc_filter.conditioning import Engine
from pdc_filter.conditioning.notices import singly
from pdc_filter.conditioning.plan import LinkPlan, OutputPlan, Plan, RepairPlan, SourcePlan

START = 1_700_000_000
MODIFIED, INVALID, BY_ARRIVAL = 0x0200, 0x8000, 0x1000


class Device:
    """PMUs on a gently swinging grid. Tick 0 is stamped START, and no two channels have the same values."""

    def __init__(self, blocks=("VI", "VI"), *, rate=30, idcode=7, time_base=1_000_000, form=FLOAT_POLAR, **pmu_fields):
        pmus = tuple(
            PmuConfig(
                f"PMU {100 * idcode + k}",
                100 * idcode + k,
                tuple(PhasorChannel(f"{c}{i}", c == "I", 0.05 if c == "I" else 10.0) for i, c in enumerate(block)),
                format=form,
                **pmu_fields,
            )
            for k, block in enumerate(blocks)
        )
        self.idcode = idcode
        self.use(Configuration(pmus, rate, time_base))

    def use(self, config):
        self.config, self.layout, self.schedule = config, Layout(config), config.schedule
        self.rate = self.schedule.rate
        self.frame = ConfigFrame(idcode=self.idcode, soc=START, config=config)
        phasors = [(k, i, p) for k, pmu in enumerate(config.pmus) for i, p in enumerate(pmu.phasors)]
        self._size = np.array([(400 if p.is_current else 130e3) * (1 + 0.1 * k + 0.02 * i) for k, i, p in phasors])
        self._angle = np.array([0.1 * self.idcode + 0.5 * k + 0.13 * i for k, i, _ in phasors])
        self._nominal = np.array([pmu.nominal_hz for pmu in config.pmus])

    def change(self, **fields):
        self.use(replace(self.config, **fields))

    def truth(self, tick):
        t = tick / self.rate
        noise = 2e-5 * np.random.default_rng([self.idcode, tick % 2**32]).standard_normal((2, len(self._size)))
        angle = self._angle + 2 * np.pi * 0.02 * t + 0.002 * np.sin(2 * t) + noise[1]
        magnitude = self._size * (1 + 0.001 * np.sin(1.3 * t) + noise[0])
        frequency = self._nominal + 0.02 + 0.004 * np.cos(2 * t) / (2 * np.pi)
        return np.r_[magnitude, (angle + np.pi) % (2 * np.pi) - np.pi, frequency, np.full(len(frequency), 0.01)]

    def data(self, tick, stat=0, *, shift=0, stamp=None, values=None, **fields):
        """The frame of this tick, stamped `shift` slots late. Flagged blocks carry plausible zeros."""
        stat = np.broadcast_to(stat, len(self.config.pmus))
        if values is None:
            values = np.where((stat & 0xC000 != 0)[self.layout.pmu_of], 0.0, self.truth(tick))
        soc, fracsec = stamp or self.schedule.stamp(self.schedule.slot(START, 0) + tick + shift)
        return self.layout.encode(self.idcode, soc, fracsec, stat, values, **fields)

    def tick_of(self, raw):
        return tick_of(self.config, raw)

    def worst_tve(self, raw, tick=None):
        """In percent, over all phasors."""
        got, truth = self.layout.decode(raw).values, self.truth(self.tick_of(raw) if tick is None else tick)
        magnitudes, angles = self.layout.magnitudes, self.layout.angles
        ratio = got[magnitudes] / truth[magnitudes] * np.exp(1j * (got[angles] - truth[angles]))
        return 100 * abs(ratio - 1).max()


def tick_of(config, raw):
    return config.schedule.slot(*time_of(raw)[:2]) - config.schedule.slot(START, 0)


def schedule(link, seconds, how, lost=()):
    """(time, link, frame) for a span of seconds."""
    device, fields = (how[0], dict(how[1])) if isinstance(how, tuple) else (how, {})
    delay, ticks = fields.pop("delay", 0), range(*(round(s * device.rate) for s in seconds))
    return [(tick / device.rate + delay, link, device.data(tick, **fields)) for tick in ticks if tick not in lost]


def bodies(tick, *devices):
    return b"".join(device.data(tick)[14:-2] for device in devices)


def source(name="a", *twins, ordered=True, **fields):
    return SourcePlan(name, tuple(LinkPlan(link, ordered) for link in (name, *twins)), **fields)


def output(name="out", sources=("a",), **fields):
    return OutputPlan(name, tuple(sources), **fields)


class Rig:
    """Drives an engine as the service does, and records what comes out. The default method is the cheapest."""

    def __init__(self, sources=None, outputs=None, method="hold", utc=None, **repair):
        self.now = 0.0
        self.events = defaultdict(list)  # by output: (time, ConfigFrame or bytes)
        self.notices = []
        self.plan = Plan(tuple(sources or [source()]), tuple(outputs or [output()]), RepairPlan(method, **repair))
        self.engine = Engine(self.plan, self, self.now, utc)

    def send_config(self, name, frame):
        self.events[name].append((self.now, frame))

    def send_data(self, name, frame):
        self.events[name].append((self.now, frame))

    def notify(self, notice):
        self.notices += singly([notice])

    def connect(self, device, link="a"):
        self.engine.link_up(link, self.now)
        self.engine.configure(link, device.frame, self.now)
        return self

    def advance(self, to):
        while self.engine.deadline <= to:
            self.now = max(self.now, self.engine.deadline)
            self.engine.tick(self.now)
            assert self.engine.deadline > self.now, "the timer would spin"
            self.engine.housekeep(self.now)
        self.now = max(self.now, to)

    def receive(self, raw, at, link="a"):
        self.advance(at)
        self.engine.receive(link, raw, self.now)
        self.engine.housekeep(self.now)

    def play(self, device, ticks, link="a", delay=0.0, **fields):
        """Send these ticks, each on time. Returns the frames."""
        frames = [device.data(tick, **fields) for tick in ticks]
        for tick, raw in zip(ticks, frames, strict=True):
            self.receive(raw, tick / device.rate + delay, link)
        return frames

    def together(self, seconds, **by_link):
        """Each link's device sends on time. A value is a device, or one with a delay and `Device.data` arguments."""
        self.deliver(arrival for link, how in by_link.items() for arrival in schedule(link, seconds, how))

    def deliver(self, arrivals):
        for at, link, raw in sorted(arrivals, key=lambda arrival: arrival[0]):
            self.receive(raw, at, link)

    def replan(self, **fields):
        self.plan = replace(self.plan, **fields)
        self.engine.replan(self.plan, self.now)

    def sent(self, name="out"):
        return [item for _, item in self.events[name] if isinstance(item, bytes)]

    def configs(self, name="out"):
        return [item for _, item in self.events[name] if not isinstance(item, bytes)]

    def timed(self, name="out"):
        """(tick, time sent, frame, configuration) for each data frame."""
        rows, config = [], None
        for at, item in self.events[name]:
            if isinstance(item, bytes):
                rows.append((tick_of(config, item), at, item, config))
            else:
                config = item.config
        return rows

    def by_tick(self, name="out"):
        return {tick: raw for tick, _, raw, _ in self.timed(name)}

    def sent_at(self, name="out"):
        return {tick: at for tick, at, _, _ in self.timed(name)}

    def ticks(self, name="out"):
        return [row[0] for row in self.timed(name)]

    def stat(self, tick, name="out"):
        raw, config = next(row[2:] for row in self.timed(name) if row[0] == tick)
        return Layout(config).stat(raw).tolist()

    def of(self, kind):
        return [notice for notice in self.notices if isinstance(notice, kind)]

    def tally(self, name="out", source="a"):
        return self.engine.status(self.now).outputs[name].tallies[source]

    def counts(self, source="a"):
        return self.engine.status(self.now).sources[source].counts
