"""Plays scripts through an engine on a fake clock, as the service's driver would, and lists the blocks that went by."""

import itertools
import math
from collections import defaultdict
from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from c37118 import ConfigFrame
from c37118.framing import seal, time_of
from pdc_filter.conditioning.inputs import in_step
from pdc_filter.conditioning.plan import Plan
from pdc_filter.service.backlog import Backlog, Track
from tests.support.rig import START, Rig
from tests.support.simulation.faults import DOWN, UP, Step, in_order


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
    """A device keeps the frames that no fault has touched. One of a fleet only signs its model's, which is quicker."""
    device, stat = step.device, step.fields.get("stat")
    if len(step.fields) != 1 or not isinstance(stat, tuple):
        return _encoded(step)
    model = getattr(device, "model", device)
    kept = vars(model).setdefault("encoded", {})
    raw = kept.get((step.tick, stat)) or kept.setdefault((step.tick, stat), _encoded(replace(step, device=model)))
    if model is device:
        return raw
    frame, signature = bytearray(raw), device.idcode.to_bytes(2)
    frame[4:6] = signature
    for end in device.block_ends:  # where the digital word is
        frame[end - 2 : end] = signature
    return seal(frame)


def _encoded(step):
    """Its analogs and digitals tell the tick, and are zero in a flagged block."""
    pmus, usable = step.device.config.pmus, np.logical_not(step.fields.get("stat", 0))
    sound = np.broadcast_to(usable, len(pmus)) * (1 + step.tick % 1000)
    analogs = np.repeat(sound, [len(pmu.analogs) for pmu in pmus]).astype(float)
    digitals = np.repeat(sound, [len(pmu.digitals) for pmu in pmus])
    return step.device.data(step.tick, analogs=analogs, digitals=digitals, **step.fields)


class Run:
    """Plays a scenario. Call `finish` to end it.

    Attributes:
        came: by link, (step, frame) for each data frame that a wire would have delivered.
    """

    @mock.patch.object(in_step, "LEAST_BATCH", 1)  # so that a few sources take the way that hundreds would
    def __init__(self, scenario):
        self.scenario = scenario
        plan, utc = scenario.plan, (lambda now: START + now) if scenario.is_live else None
        self.rig = Rig(plan.sources, plan.outputs, utc=utc, **asdict(plan.repair))
        self.came = defaultdict(list)
        self._tracks = defaultdict(Track)
        self._configs = {}
        self._batch = []
        self._batch_at = 0.0
        self._pause = self._backlog = None
        steps = [(Step(at, event=plan), "") for at, plan in scenario.reloads]
        for source in scenario.sources:
            for link in source.links:
                self._tracks[link.name].time_base = source.device.config.time_base
                if source.is_remembered:
                    self.tell(link.name, source.device.frame, 0.0)
                steps += [(Step(source.up_at, event=event), link.name) for event in (UP, source.device.frame)]
                steps += [(step, link.name) for step in in_order(link.script)]
        pauses = list(scenario.pauses)
        for step, name in sorted(steps, key=lambda pair: pair[0].at):
            if self._pause and step.at >= self._pause[1]:
                self._catch_up()
            while pauses and step.at >= pauses[0][0]:
                self._pause = pauses.pop(0)
                self._backlog = Backlog(self._pause[0])
                if step.at >= self._pause[1]:
                    self._catch_up()
            self._take(step, name)
        self._catch_up()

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

    def tell(self, name, event, at):
        self._place()
        self.rig.advance(at)
        engine = self.rig.engine
        if isinstance(event, ConfigFrame):
            engine.configure(name, event, self.rig.now)
        elif isinstance(event, Plan):
            engine.replan(event, self.rig.now)
        else:
            {UP: engine.link_up, DOWN: engine.link_down}[event](name, self.rig.now)

    def _take(self, step, name):
        track = self._tracks[name]
        if step.event is None:
            if step.device.frame is not self._configs[name]:  # a device sends its configuration on every connection
                self._take(Step(step.at, event=step.device.frame), name)
            raw = encoded(step)
            self.came[name].append((step, raw))
            if self._pause:
                self._backlog.add_frame(track, raw, self._pause[1], partial(self._read, name, raw))
            else:
                track.frame, track.at = raw, step.at
                self._read(name, raw, step.at)
            return
        if isinstance(step.event, ConfigFrame):
            self._configs[name] = step.event
        if self._pause:
            self._backlog.add(track, partial(self.tell, name, step.event))
        else:
            self.tell(name, step.event, step.at)

    def _read(self, name, raw, at):
        every_s = self.scenario.read_every_s
        if at > self._batch_at or not (every_s and self._batch):
            self._place()
            self._batch_at = math.ceil(at / every_s) * every_s if every_s else at
        self._batch.append((name, raw))

    def _place(self):
        if self._batch:
            rig, (names, frames) = self.rig, zip(*self._batch, strict=True)
            self._batch = []
            rig.advance(self._batch_at)
            rig.engine.place(names, frames, rig.now)
            rig.engine.send_due(rig.now)
            rig.engine.housekeep(rig.now)

    def _catch_up(self):
        if self._pause:
            self.rig.engine.spend(self._pause[2])
            for at, action in self._backlog.due(everything=True):
                action(at)
        self._pause = None
        self._place()
