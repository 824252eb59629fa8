"""Seeded networks that lose, delay, reorder, repeat and corrupt frames, checked against the filter's promises.

Source c has a twin, and the outputs' waits change midway.
"""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from c37118 import ConfigFrame, Format, PhasorChannel, StreamParser
from pdc_filter.conditioning.notices import Late, Remark, Stray, Substitution
from tests.support.rig import BY_ARRIVAL, INVALID, MODIFIED, Device, Rig, output, source, tick_of

RATE, TICKS, MAX_GAP = 30, 300, 30


def clock(rng, jumps):
    """How many slots off a device's clock is, at each tick."""
    shifts = np.zeros(TICKS, int)
    for tick in np.flatnonzero(rng.random(TICKS) < 0.004 * jumps):
        shifts[max(tick, 6) :] = rng.choice([0, -(10**5), -45, 200, 10**5])
    return shifts.tolist()


def network(rng, device, ordered, shifts, changes):
    """Yields (time, what arrives): bytes, a ConfigFrame, or whether the link is up."""
    delay, loss, free_at, down_until = rng.uniform(0, 0.2), rng.choice([0, 0.05, 0.3]), 0.0, 0
    mishaps = rng.choice(["stall", "drop", "delay", "change", ""], TICKS, p=[0.005] * 4 + [0.98])
    mishaps[:6] = ""
    stats = rng.choice([0, 0x0800, INVALID], (TICKS, len(device.config.pmus)), p=[0.9, 0.05, 0.05])
    for tick, mishap in enumerate(mishaps.tolist()):
        at = tick / RATE + delay + rng.exponential(0.004 if ordered else 0.025)
        at = free_at = max(at, free_at) if ordered or mishap == "change" else at
        if mishap == "stall" and ordered:
            at = free_at = at + rng.uniform(0.1, 3)
        elif mishap == "delay":
            delay = rng.uniform(0, 0.2)
        elif mishap == "change" and ordered and changes:
            first, *rest = device.config.pmus
            device.change(pmus=(replace(first, phasors=(*first.phasors, PhasorChannel(f"N{tick}", scale=10))), *rest))
            yield at, device.frame
        elif mishap == "drop":
            down_until = tick + rng.integers(1, 90)
            yield at, False
        if tick and tick == down_until:
            yield at - 1e-6, True
        if tick < down_until or rng.random() < loss:
            continue
        raw = device.data(tick, stats[tick], shift=shifts[tick])
        if rng.random() < 0.01:
            hit = rng.integers(4, len(raw))
            raw = raw[:hit] + bytes([raw[hit] ^ 0x10]) + raw[hit + 1 :]
        for _ in range(1 + (rng.random() < 0.02)):
            yield at, raw


def simulate(seed, jumps):
    rng = np.random.default_rng(seed)
    ordered = {name: bool(rng.integers(2)) for name in "abc"}
    waits = [None, 30, 150, 3000]
    outputs = [output(name, name, wait_ms=rng.choice(waits)) for name in "abc"]
    outputs += [output("all", "abc", wait_ms=rng.choice(waits))]
    sources = [source(name, *["twin"] * (name == "c"), ordered=ordered[name]) for name in "abc"]
    rig = Rig(sources, outputs, max_gap_s=MAX_GAP / RATE, method="osvt" if seed % 8 == 0 else "hold")
    events, parsers, configs, delivered = [], {}, {}, {name: [] for name in "abc"}
    for k, name in enumerate("abc", 1):
        device = Device(["VI", "V"][:k], idcode=k, form=Format(int(rng.integers(16))), time_base=10**6 + k)
        shifts = clock(rng, jumps)
        for link in [link.name for link in sources[k - 1].links]:
            rig.connect(device, link)
            parsers[link], configs[link] = StreamParser(), device.config
            events += [(at, link, item) for at, item in network(rng, device, ordered[name], shifts, name != "c")]
    events.append((rng.uniform(2, 10), "", tuple(replace(plan, wait_ms=rng.choice(waits)) for plan in outputs)))
    for at, name, item in sorted(events, key=lambda event: event[0]):
        rig.advance(at)
        if isinstance(item, tuple):
            rig.replan(outputs=item)
        elif isinstance(item, bool):
            (rig.engine.link_up if item else rig.engine.link_down)(name, rig.now)
        elif isinstance(item, ConfigFrame):
            configs[name] = item.config
            rig.engine.configure(name, item, rig.now)
        else:
            for raw in parsers[name].feed(item) + parsers[name].flush():
                delivered["c" if name == "twin" else name].append((raw, configs[name]))
                rig.receive(raw, at, name)
    for link in parsers:
        rig.engine.link_down(link, rig.now)
    rig.advance(rig.now + 10)
    rig.engine.finish(rig.now)
    return rig, delivered


def blocks_of(raw, config):
    """(PMU, STAT, bytes after STAT) for each block."""
    ends = itertools.accumulate((pmu.block_size for pmu in config.pmus), initial=14)
    spans = zip(config.pmus, itertools.pairwise(ends), strict=True)
    return [(pmu.idcode, int.from_bytes(raw[a : a + 2]), raw[a + 2 : b]) for pmu, (a, b) in spans]


def check_blocks(rig, delivered, name):
    """No measurement is altered or silently lost, and no estimate is unmarked."""
    arrived = [item for origin in ("abc" if name == "all" else name) for item in delivered[origin]]
    came = {block for raw, config in arrived for block in blocks_of(raw, config)}
    reported = {
        (notice.frame, notice.stream.config.pmus[block].idcode)
        for notice in rig.of(Substitution)
        if notice.output == name
        for block in set(notice.stream.layout.pmu_of[notice.columns].tolist())
    }
    left = set()
    for _, _, raw, config in rig.timed(name):
        assert len(raw) == config.data_frame_size
        for pmu, stat, values in blocks_of(raw, config):
            left.add((pmu, stat & ~BY_ARRIVAL, values))
            if stat & MODIFIED:
                assert (stat & INVALID, (raw, pmu) in reported) == (0, True)
            elif not stat & INVALID:
                assert (pmu, stat & ~BY_ARRIVAL, values) in came
    strays = {stray.frame for stray in rig.of(Stray)}
    excused = [(late.frame, late.stream.config) for late in rig.of(Late) if late.output == name]
    excused += [(raw, config) for raw, config in arrived if raw in strays]
    reached = {(pmu, values) for pmu, _, values in left}  # a twin's copy may differ in STAT
    reached |= {(pmu, values) for raw, config in excused for pmu, _, values in blocks_of(raw, config)}
    for raw, config in arrived:
        assert all((pmu, values) in reached for pmu, stat, values in blocks_of(raw, config) if not stat & INVALID)


@pytest.mark.parametrize("seed", [*range(8), 17, 33])
def test_a_bad_network_breaks_no_rule(seed):
    rig, delivered = simulate(seed, jumps=False)
    assert not [remark for remark in rig.of(Remark) if remark.warning and "keeps changing" not in remark.message]
    assert len(rig.of(Stray)) <= 2  # only a frame overtaken by the very first can have no place
    for name in ("a", "b", "c", "all"):
        check_blocks(rig, delivered, name)
        forwarded = Counter(late.frame for late in rig.of(Late) if late.forwarded and late.output == name)
        ticks = [tick for tick, _, raw, _ in rig.timed(name) if not forwarded[raw]]
        assert ticks == sorted(set(ticks))
    for name in "abc":
        sent, frames = rig.by_tick(name), {raw for raw, _ in delivered[name]}
        frames -= {late.frame for late in rig.of(Late) if late.output == name}
        usable = [(t, raw, blocks_of(raw, c)) for t, _, raw, c in rig.timed(name) if raw in frames]
        whole = [t for t, _, blocks in usable if not any(stat & INVALID for _, stat, _ in blocks)]
        churned = any("keeps changing" in remark.message for remark in rig.of(Remark) if remark.subject == name)
        assert churned or {tick + k for tick in whole for k in range(MAX_GAP + 1)} <= set(sent)
        assert {tick_of(config, raw) for raw, config in delivered[name]} - set(sent) <= {*range(whole[0])}


@pytest.mark.parametrize("seed", [1000, 1001, 1002, 1010, 1012, 1018, 1024, 1073, 1086])
def test_jumping_clocks_alter_and_hide_nothing(seed):
    rig, delivered = simulate(seed, jumps=True)
    for name in ("a", "b", "c", "all"):
        check_blocks(rig, delivered, name)
    for name in "ab":  # a step back that a stall hides is taken for backfill, which never replaces a measurement
        stamps = {raw[6:14] for raw in rig.sent(name)}
        assert sum(stray.source == name and stray.frame[6:14] not in stamps for stray in rig.of(Stray)) <= 5
    assert len(rig.sent("all")) > 0.8 * TICKS
