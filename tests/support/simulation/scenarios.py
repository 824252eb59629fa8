"""A whole scenario, drawn from a seed: sources, links, outputs, repair options, reloads and a slow processor."""

import copy
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise

import numpy as np

from c37118 import AnalogChannel, DigitalWord, Format
from pdc_filter.conditioning.plan import ConversionPlan, LinkPlan, Plan, PmuCorrection, RepairPlan, SourcePlan
from pdc_filter.recovery.effort import Effort
from tests.support.rig import Device, output, source
from tests.support.simulation import faults
from tests.support.simulation.faults import SECONDS, UP, Step

EXTRAS = {"analogs": (AnalogChannel("MW"),), "digitals": (DigitalWord(),)}
RATES = [(30,), (30,), (60,), (10,), (30, 60), (25, 50), (10, 30, 60), (30, 30, 30, 25)]  # a scenario draws from one
_WIDE = 100  # sources; with more, a scenario leaves out stand-ins and resent slots, which would take most of its time
LATE_STARTS_S = (2.0, 7.0)  # within a concentrator's wait for configurations, and after it


@dataclass
class Link:
    """`delay_s` is its steady delay. Unless it `is_sound`, its script has faults beyond loss, flags and jitter."""

    name: str
    script: list
    ordered: bool = True
    delay_s: float = 0.0
    is_sound: bool = True


@dataclass
class Source:
    """Its links come up at `up_at`. If it `is_remembered`, its configuration is known from the start."""

    name: str
    device: Device
    links: list
    up_at: float = 0.0
    is_remembered: bool = False

    def plan(self):
        links = tuple(LinkPlan(link.name, link.ordered) for link in self.links)
        return SourcePlan(self.name, links, idcode=self.device.idcode)


@dataclass
class Scenario:
    """What happens to one filter.

    Attributes:
        reloads: (time, plan).
        pauses: (start, end, effort): the filter cannot run, and then estimates with that effort.
        read_every_s: what comes between two reads is one batch.
        is_live: the devices' true time is the host's.
        faults: the names of those that were drawn.
    """

    sources: list
    plan: Plan
    reloads: list = field(default_factory=list)
    pauses: list = field(default_factory=list)
    read_every_s: float = 0.0
    is_live: bool = False
    faults: list = field(default_factory=list)

    @classmethod
    def of(cls, devices, scripts, outputs, pauses=(), method="hold"):
        """Sources on TCP that are all up at the start, with these scripts."""
        sources = [Source(name, devices[name], [Link(name, scripts[name], is_sound=False)]) for name in devices]
        plan = Plan(tuple(one.plan() for one in sources), tuple(outputs), RepairPlan(method))
        return cls(sources, plan, pauses=list(pauses))


def lossy_devices(rng, names, form=None):
    """Devices at one rate, and their scripts."""
    devices = {name: _device(k, form or int(rng.integers(16)), faults.RATE) for k, name in enumerate(names)}
    return devices, {name: faults.healthy(rng, device, lossy=True) for name, device in devices.items()}


def spoil(rng, script, kinds, most):
    """A copy of a script with some different faults, in the order of `kinds`, and their names."""
    script = [copy.copy(step) for step in script]
    chosen = sorted(rng.choice(len(kinds), rng.integers(1, most + 1), replace=False))
    for k in chosen:
        kinds[k](rng, script)
    return script, [kinds[k].__name__ for k in chosen]


def a_pause(rng):
    start_s = rng.uniform(2, 10)
    return [(start_s, start_s + rng.uniform(0.2, 4), Effort.FULL)] if rng.random() < 0.3 else []


def draw(seed, count=None):
    """Of `count` sources, or else 2 to 6 PMUs. At most one source misbehaves, or one twin of a source."""
    rng = np.random.default_rng([seed, count or 0])
    is_fleet = count is not None
    count = count or int(rng.integers(2, 5))
    names = [f"s{k}" for k in range(count)]
    culprit = int(rng.integers(count)) if rng.random() < 0.8 else None
    anchor = _pick(rng, [k for k in range(count) if k != culprit])  # sound, prompt and up from the start
    outputs = [_concentrator(rng, "all", names), output("mirror", [names[culprit or 0]])]
    if count > 2 and rng.random() < 0.4:
        outputs.append(_concentrator(rng, "some", [names[k] for k in sorted({anchor, *rng.choice(count, 2).tolist()})]))
    rates, sources, named = _pick(rng, RATES), [], []
    odds = min(1.0, 6 / count)  # in a fleet, only a few sources are unusual
    latest_s = max(4.5, outputs[0].longest_delay_s) - faults.LONGEST_DELAY_S  # or it would be taken for a wrong clock
    for k, name in enumerate(names):
        rate = _pick(rng, rates)
        device = _one_of_a_fleet(k, rate) if is_fleet else _device(k, int(rng.integers(16)), rate)
        delay_s = rng.uniform(0.3, latest_s) if k != anchor and rng.random() < 0.3 * odds else 0.0
        up_at = _pick(rng, LATE_STARTS_S) if k != anchor and rng.random() < 0.2 * odds else 0.0
        delays_s = [delay_s, *[delay_s + _pick(rng, [0, 0, 0.2])] * (rng.random() < 0.25 * odds)]
        links = []
        for link_name, link_delay_s in zip((name, f"{name} twin"), delays_s, strict=False):
            link = Link(link_name, faults.healthy(rng, device, lossy=rng.random() < odds), rng.random() < 0.7)
            link.delay_s = min(link_delay_s, latest_s)
            links.append(link)
        if k == culprit:
            link = _pick(rng, links)
            link.is_sound = False
            script, named = spoil(rng, link.script, faults.OF_A_TWIN if len(links) > 1 else faults.OF_A_SOURCE, 2)
            if named in (["backfill", "clock_step"], ["stall", "clock_step"]):  # the manual admits these two
                script, named = spoil(rng, link.script, [faults.clock_step], 1)
            link.script = script
        for link in links:
            link.script = _delayed(link, up_at)
        sources.append(Source(name, device, links, up_at, is_remembered=rng.random() < 0.5))
    # Only the host can tell which of two clocks is right.
    witnesses = [one for one in sources if not one.up_at and all(_is_prompt(link) for link in one.links)]
    is_live = len(witnesses) < 2 or len(outputs) > 2 or rng.random() < 0.5
    plan = Plan(tuple(one.plan() for one in sources), tuple(outputs), _repair(rng, sources))
    read_every_s = 0.02 if is_fleet else _pick(rng, [0, 0, 0.005])
    return Scenario(sources, plan, _reloads(rng, plan, sources), _slow_processor(rng), read_every_s, is_live, named)


def commissioned(scenario, seed):
    """The same scenario with corrections on most PMUs, and outputs that derive channels."""
    rng = np.random.default_rng(seed)
    tables = {
        one.name: tuple(
            PmuCorrection(
                block=block,
                station=f"{one.name} {block}",
                scale=(("*", _pick(rng, [1, -1, 0.6])),),
                rotate_deg=(("*", _pick(rng, [0, 30, -120])),),
            )
            for block in range(1, len(one.device.config.pmus) + 1)
            if rng.random() < 0.8
        )
        for one in scenario.sources
    }
    conversion = ConversionPlan(derive=_pick(rng, [("positive",), ("zero", "power")]))

    def changed(plan):
        sources = tuple(replace(one, corrections=tables.get(one.name, ())) for one in plan.sources)
        return replace(
            plan, sources=sources, outputs=tuple(replace(one, conversion=conversion) for one in plan.outputs)
        )

    return replace(
        scenario, plan=changed(scenario.plan), reloads=[(at, changed(plan)) for at, plan in scenario.reloads]
    )


@cache
def _device(k, form, rate):
    """Scenarios share their devices, and so the frames that those have encoded."""
    return Device(["VI", "V"][: 1 + k % 2], idcode=k + 1, form=Format(form), rate=rate, **EXTRAS)


@cache
def _one_of_a_fleet(k, rate):
    """It measures what its `model` does, one of a few in different formats."""
    form = (0, 5, 10, 15)[k % 4]
    device = copy.copy(_device(k, form, rate))
    device.model = _device(k % 4, form, rate)
    device.block_ends = device.layout.block_starts[1:].tolist()
    return device


def _pick(rng, choices):
    return choices[int(rng.integers(len(choices)))]


def _is_prompt(link):
    return link.is_sound and not link.delay_s


def _delayed(link, up_at):
    """What the link delivers once it is up. On TCP, jitter reorders nothing."""
    script = [step for step in link.script if step.at + link.delay_s >= up_at]
    latest_at = 0.0
    for step in script:
        step.at += link.delay_s
        if link.ordered and link.is_sound:
            step.at = latest_at = max(step.at, latest_at)
    return [Step(up_at, event=UP), *script]


def _concentrator(rng, name, names):
    wait_ms, max_delay_ms = _pick(rng, [None, None, None, 100, 300, 3000]), _pick(rng, [None, None, None, 2000, 10_000])
    rate = 5 if rng.random() < 0.1 else None
    forward_late = rng.random() < 0.1 and len(names) <= _WIDE
    return output(name, names, wait_ms=wait_ms, max_delay_ms=max_delay_ms, rate=rate, forward_late=forward_late)


def _repair(rng, sources):
    # The yardsticks work through a late source's whole delay again for each estimate, which is slow.
    is_cheap = len(sources) < 10 and not any(link.delay_s for one in sources for link in one.links)
    methods = ["osvt"] * 6 + ["hold", "hold", "paper", "hankel"] * is_cheap
    pmus = [pmu.idcode for one in sources for pmu in one.device.config.pmus]
    if len(sources) > _WIDE:
        return RepairPlan(max_gap_s=_pick(rng, [2.0, 0.5, 0.0]), max_tve=_pick(rng, [None, 1.0]))
    return RepairPlan(
        method=_pick(rng, methods),
        max_gap_s=_pick(rng, [2.0, 2.0, 2.0, 0.0, 0.5, 5.0]),
        max_outage_s=_pick(rng, [0.0, 0.0, 60.0]),
        max_tve=_pick(rng, [None, None, 1.0]),
        replace_suspect=len(sources) < 10 and rng.random() < 0.15,
        groups=(tuple(pmus[:2]),) if rng.random() < 0.15 else (),
        single_channel=rng.random() < 0.1,
    )


def _reloads(rng, plan, sources):
    """Each brings other repair options, and perhaps a source that never connects and one more output."""
    reloads = []
    for at in np.sort(rng.uniform(1, SECONDS, _pick(rng, [0, 0, 1, 2]))).tolist():
        more = rng.random() < 0.5
        outputs = plan.outputs + (output("extra", [sources[0].name, "spare"]),) * more
        reloads.append(
            (
                at,
                replace(
                    plan,
                    sources=plan.sources + (source("spare"),) * more,
                    outputs=outputs,
                    repair=_repair(rng, sources),
                ),
            )
        )
    return reloads


def _slow_processor(rng):
    """One long pause, or seconds in which the filter gets only a moment now and then, and sheds work."""
    if rng.random() < 0.75:
        return a_pause(rng)
    ends_s = rng.uniform(2, 6) + np.cumsum(rng.uniform(0.1, 0.6, 15))
    return [(start, end - 0.005, _pick(rng, list(Effort))) for start, end in pairwise(ends_s.tolist())]
