"""Plays scripts through an engine on a fake clock, with pauses of the filter, and lists the blocks that went by."""

import itertools
from collections import defaultdict
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from c37118 import ConfigFrame
from c37118.framing import time_of
from pdc_filter.conditioning.inputs import in_step
from pdc_filter.service.backlog import Backlog, Track
from tests.support.rig import START, Rig, source
from tests.support.simulation.faults import DOWN, UP, in_order


class Block(NamedTuple):
    pmu: int
    stat: int
    values: bytes
    extras: bytes  # analogs and digitals


def blocks_of(raw, config):
    ends = itertools.accumulate((pmu.block_size for pmu in config.pmus), initial=14)
    blocks = []
    for pmu, (start, stop) in zip(config.pmus, itertools.pairwise(ends), strict=True):
        extras = stop - 2 * len(pmu.digitals) - (4 if pmu.format & 4 else 2) * len(pmu.analogs)
        blocks.append(
            Block(pmu.idcode, int.from_bytes(raw[start : start + 2]), raw[start + 2 : extras], raw[extras:stop])
        )
    return blocks


def encoded(step):
    """Its analogs and digitals tell the tick, and are zero in a flagged block."""
    pmus, usable = step.device.config.pmus, np.logical_not(step.fields.get("stat", 0))
    sound = np.broadcast_to(usable, len(pmus)) * (1 + step.tick % 1000)
    analogs = np.repeat(sound, [len(pmu.analogs) for pmu in pmus]).astype(float)
    digitals = np.repeat(sound, [len(pmu.digitals) for pmu in pmus])
    return step.device.data(step.tick, analogs=analogs, digitals=digitals, **step.fields)


class Run:
    """`pause` is when the filter stops, and when it goes on. If `live`, the devices' true time is the host's.

    Attributes:
        came: by source, (step, frame) for each data frame that a wire would have delivered.
    """

    @mock.patch.object(in_step, "LEAST_BATCH", 1)  # so that a few sources take the way that hundreds would
    def __init__(self, devices, scripts, outputs, pause=None, live=False, **repair):
        utc = (lambda now: START + now) if live else None
        self.rig = rig = Rig([source(name) for name in devices], outputs, utc=utc, **repair)
        self.came = defaultdict(list)
        self._tracks = {name: Track(device.config.time_base) for name, device in devices.items()}
        self._configs = {name: device.config for name, device in devices.items()}
        for name, device in devices.items():
            rig.connect(device, name)
        steps = [(step, name) for name, script in scripts.items() for step in in_order(script)]
        stopped_s, resumed_s = pause or (np.inf, np.inf)
        backlog = Backlog(stopped_s)
        for step, name in sorted(steps, key=lambda pair: pair[0].at):
            if step.at >= resumed_s and backlog:
                backlog = self._catch_up(backlog)
            self._take(step, name, backlog if stopped_s <= step.at < resumed_s else None, resumed_s)
        self._catch_up(backlog)

    @property
    def frames(self):
        return sum(map(len, self.came.values()))

    def finish(self):
        self.rig.advance(self.rig.now + 3)
        self.rig.engine.finish(self.rig.now)
        return self

    def left(self, output):
        """(block, timestamp, time sent, frame) for each block that an output sent."""
        return [
            (block, time_of(raw)[:2], at, raw)
            for _, at, raw, config in self.rig.timed(output)
            for block in blocks_of(raw, config)
        ]

    def _take(self, step, name, backlog, resumed_s):
        track = self._tracks[name]
        if step.event is None:
            if step.device.config != self._configs[name]:  # a device sends its configuration on every connection
                self._take(type(step)(step.at, event=step.device.frame), name, backlog, resumed_s)
            raw = encoded(step)
            self.came[name].append((step, raw))
            action = partial(self.rig.receive, raw, link=name)
            if backlog:
                return backlog.add_frame(track, raw, resumed_s, action)
            track.frame, track.at = raw, step.at
        else:
            if isinstance(step.event, ConfigFrame):
                self._configs[name] = step.event.config
            action = partial(self._tell, name, step.event)
            if backlog:
                return backlog.add(track, action)
        return action(step.at)

    def _tell(self, name, event, at):
        self.rig.advance(at)
        engine = self.rig.engine
        if event in (UP, DOWN):
            (engine.link_up if event == UP else engine.link_down)(name, self.rig.now)
        else:
            engine.configure(name, event, self.rig.now)

    def _catch_up(self, backlog):
        for at, action in backlog.in_order() if backlog else ():
            action(at)
